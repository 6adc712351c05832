"""Whole searches on kinks, from a start to what the register makes of their end."""

import math

from ddcid_torch.certify.kinks.verification import ways_back
from ddcid_torch.explorer.kinks.register import Finding, Register
from ddcid_torch.problem.kinks.route import Array
from ddcid_torch.search.kinks.balance import likely_held
from ddcid_torch.search.kinks.context import End, KinkContext, Search, Start, length_of, unit
from ddcid_torch.search.kinks.descent import Aim, descend
from ddcid_torch.search.kinks.newton import settle
from ddcid_torch.search.kinks.passes import pass_near, ways_across
from ddcid_torch.search.kinks.rounding import RoundedDescent
from ddcid_torch.search.kinks.watershed import down_the_watershed
from ddcid_torch.search.outcomes import Failure

# Points that are no minima, one below the other, through which a descent may pass.
_MOST_STOPS = 40
# Newton's method that has not arrived after this many steps is not near a point.
_NEWTON_STEPS = 30
# A descent is a long one once it is this many length scales from its start, or after these steps.
_FAR, _FIRST_STEPS = 0.05, 25
# Its kinks are then rounded over at most this share of the way that it has come.
_ROUNDED_SHARE = 0.2

STRIDE = 0.3
"""The longest first step from an arbitrary point, in length scales."""


def to_minimum(
    register: Register, start: Start, max_steps: int, or_pass: bool = False
) -> Search[Finding]:
    """Down to a minimum, through whatever hubs and saddles the descent comes to rest at.

    With `or_pass`, the first of those that is listed ends it.
    """
    graph, random = register.landscape.graph, register.context.random
    for _ in range(_MOST_STOPS):
        finding = register.look((yield from _down(register.context, start, max_steps)))
        point, exits = finding.point, finding.exits
        if finding.failure is Failure.STEP_LIMIT and (finding.x == 0).any() and not or_pass:
            # The narrower net creeps along a flat valley, which the wider one need not follow.
            exits = ways_back(register.context, finding.x)
        if point is not None and point.index > 0:
            if or_pass:
                return finding
            ends = (end for c in graph.connections_of(point) for end in c.minima)
            if below := [end for end in ends if end is not None]:
                graph.visit(point)
                minimum = below[random.integers(len(below))]
                return Finding(register.position(minimum), minimum.value, minimum)
            exits = register.exits(point)
        if not exits:
            stranded = point is not None and point.index > 0
            return (
                Finding(finding.x, finding.value, failure=Failure.UNDECIDED)
                if stranded
                else finding
            )
        start = exits[random.integers(len(exits))]
    return Finding(finding.x, finding.value, failure=Failure.STEP_LIMIT)


def to_nearest(register: Register, start: Start) -> Search[Finding]:
    """To a critical point of any index."""
    start = start._replace(held=likely_held(register.context, start.x))
    return register.look((yield from settle(register.context, start, _NEWTON_STEPS)))


def to_index(
    register: Register, x: Array, index: int | None, max_steps: int, across: Array | None = None
) -> Search[Finding]:
    """From a point that may be near or far. A pass is likely to be crossed along `across`."""
    context = register.context
    start = Start(x, STRIDE * context.length)
    if index == 0:
        return (yield from to_minimum(register, start, max_steps))
    if across is not None:
        search = pass_near(
            context, start._replace(stride=_FAR * context.length), unit(across), max_steps
        )
        return (yield from looked_at(register, search))
    if context.dear and not len(likely_held(context, x).kinks):
        return Finding(x, math.inf, failure=Failure.STALLED)
    finding = yield from to_nearest(register, start)
    if index != 1 or (finding.point is not None and finding.point.index == 1):
        return finding
    for heading in ways_across(context, x):
        other = yield from to_index(register, x, index, max_steps, heading)
        if other.point is not None and other.point.index == 1:
            return other
    return finding


def to_pass_below(register: Register, x: Array, across: Array, max_steps: int) -> Search[Finding]:
    """From the top of a path that runs along `across`, to a pass that may be far down its side."""
    x, across = yield from down_the_watershed(register.context, x, unit(across))
    return (yield from to_index(register, x, 1, max_steps, across))


def looked_at(register: Register, search: Search[End]) -> Search[Finding]:
    return register.look((yield from search))


def _down(context: KinkContext, start: Start, max_steps: int) -> Search[End]:
    """The first steps are exact, as rounding could move the start to another basin."""
    if not context.large:
        return (yield from descend(context, start, Aim(max_steps)))
    end = yield from descend(context, start, Aim(_FIRST_STEPS, horizon=_FAR))
    if end.failure not in (Failure.STEP_LIMIT, Failure.DIVERGED):
        return end
    widest = _ROUNDED_SHARE * length_of(end.piece.x - start.x)
    rounded = RoundedDescent(context, STRIDE * context.length)
    start = yield from rounded.narrowing(end.piece.x, widest, end.piece.value)
    return (yield from descend(context, start, Aim(max_steps)))
