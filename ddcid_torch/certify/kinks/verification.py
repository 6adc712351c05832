"""The tests that every reported point of a function with kinks has passed."""

from typing import Literal, NamedTuple

import numpy as np

from ddcid_torch.certify.kinks.findings import (
    FIRST_ORDER_EXIT,
    SECOND_ORDER_EXIT,
    Candidate,
    KinkCertificate,
    Refusal,
)
from ddcid_torch.certify.kinks.firm import candidate_at, falls_on_one_side, ridges_are_plain
from ddcid_torch.certify.kinks.flat import check_no_fall, check_no_plateau
from ddcid_torch.certify.kinks.loose import Block, cone_spectra, loose_blocks
from ddcid_torch.certify.kinks.nearby import check_nothing_lower, check_smooth_between_kinks
from ddcid_torch.curvature.inertia import Inertia
from ddcid_torch.problem.kinks.route import Array
from ddcid_torch.search.kinks.balance import balance
from ddcid_torch.search.kinks.context import EPS, KinkContext, Start, finish, length_of
from ddcid_torch.search.kinks.newton import settle
from ddcid_torch.search.outcomes import Failure

# The longest Newton step that a verified point may have left, in length scales.
_ACCEPTANCE = EPS**0.5 / 10
_VANISHED = 1e-12
# Newton's method may polish a candidate by this many steps, each this long.
_POLISH_STEPS, _POLISH_STRIDE = 8, 1e-3
# Eigenvalues as shares of the stiffness. Below the first, one is only rounding. Below the second it
# counts as zero, as it may be all that is left of one. Below the third, descents must confirm it.
_ROUNDED, _ZERO, _SOFT = 1e-11, 1e-8, 1e-6


def verify_on_kinks(context: KinkContext, x: Array, one_way: bool = False) -> KinkCertificate:
    """The certificate of the critical point at `x`. Raises `Refusal` if there is none.

    A unit that is off and has only one way back makes no pass. `one_way` accepts it, as a saddle.
    """
    candidate = _polished(context, x)
    if not context.function.admits(candidate.x, 10 * _ACCEPTANCE * context.length):
        raise Refusal(Failure.LEFT_REGION)
    check_smooth_between_kinks(candidate)
    blocks = loose_blocks(candidate)
    eigenvalues, exits = _curvatures_and_exits(candidate, blocks)
    if not ridges_are_plain(candidate):
        raise Refusal(Failure.UNDECIDED, exits)
    if not one_way and any(len(block.ways) == 1 for block in blocks):
        raise Refusal(Failure.FALLS_AWAY, exits)
    if (
        eigenvalues[np.abs(eigenvalues) <= _ZERO * candidate.stiffness]
        < -_ROUNDED * candidate.stiffness
    ).any():
        raise Refusal(Failure.UNRESOLVED_INDEX, exits)
    inertia = _inertia(candidate, eigenvalues)
    sizes = np.abs(candidate.eigenvalues) / (candidate.stiffness or 1.0)
    if (sizes <= _ZERO).any():
        check_no_plateau(candidate, candidate.modes[sizes <= _ZERO])
    proof = None
    if not inertia.negative:
        check_nothing_lower(candidate)
        if (sizes <= _SOFT).any():
            check_no_fall(candidate, candidate.modes[sizes <= _SOFT])
        proof = _global_minimum(candidate, blocks)
    firm = candidate.balance.firm
    return KinkCertificate(
        candidate.x,
        candidate.value,
        float(np.linalg.norm(candidate.balance.piece.gradient)),
        inertia,
        eigenvalues,
        _kinks_under(candidate, blocks),
        candidate.stiffness,
        float(np.abs(firm.jumps).sum()),
        exits,
        proof,
    )


class Description(NamedTuple):
    """What g is like at a point on kinks, which need not be critical."""

    value: float
    grad_norm: float
    inertia: Inertia
    eigenvalues: Array
    kinks: int
    index_is_exact: bool


def describe_on_kinks(context: KinkContext, x: Array) -> Description | None:
    """`None` if g is smooth at `x`, or not finite."""
    there = balance(context, x)
    if not (there.piece.finite and (len(there.firm) or len(there.loose))):
        return None
    candidate = _examine(context, x)
    blocks = loose_blocks(candidate)
    try:
        eigenvalues, exact = (
            _curvatures_and_exits(candidate, blocks)[0],
            ridges_are_plain(candidate),
        )
    except Refusal:
        eigenvalues, exact = candidate.eigenvalues, False
    return Description(
        candidate.value,
        length_of(candidate.balance.piece.gradient),
        _inertia(candidate, eigenvalues),
        eigenvalues,
        _kinks_under(candidate, blocks),
        # A search can show that a block falls, but not that it never does.
        exact and all(block.curvature < 0 for block in blocks),
    )


def ways_back(context: KinkContext, x: Array) -> list[Start]:
    """The ways down by which units that are off at `x` return. It need not be critical."""
    try:
        candidate = _examine(context, x)
    except Refusal:
        return []
    ways = (way for block in loose_blocks(candidate) for way in block.ways)
    return [candidate.exit(way, SECOND_ORDER_EXIT) for way in ways]


def _examine(context: KinkContext, x: Array) -> Candidate:
    """`x` with the slopes that suit it best, whether it is critical or not."""
    candidates = []
    for loose_slope in (0.0, 0.5):
        balanced = balance(context, x, loose_slope)
        if not balanced.piece.finite or not np.isfinite(balanced.piece.hessian).all():
            raise Refusal(Failure.NOT_FINITE)
        candidates.append(candidate_at(context, balanced))
        # One cone's Hessian can be negative outside that cone, as in |xy|.
        few = 0 < len(balanced.loose) <= len(x)
        if not (few and _negative(candidates[-1].eigenvalues, candidates[-1])):
            break
    return min(candidates, key=lambda candidate: _negative(candidate.eigenvalues, candidate))


def _inertia(candidate: Candidate, eigenvalues: Array) -> Inertia:
    zero = int(np.count_nonzero(np.abs(eigenvalues) <= _ZERO * candidate.stiffness))
    negative = _negative(eigenvalues, candidate)
    positive = len(eigenvalues) - zero - negative
    return Inertia(positive + candidate.creases, zero, negative + len(candidate.ridge_ways))


def _kinks_under(candidate: Candidate, blocks: list[Block]) -> int:
    return len(candidate.balance.firm.kinks) + len(candidate.balance.loose) * bool(blocks)


def _with_blocks(candidate: Candidate, blocks: list[Block]) -> Array:
    """The eigenvalues, with the least curvature of each block that falls in place of its lowest."""
    eigenvalues = candidate.eigenvalues.copy()
    unused = np.ones(len(eigenvalues), dtype=bool)
    for block in blocks:
        shares = (candidate.modes[:, block.coordinates] ** 2).sum(axis=1) * unused
        # Equal eigenvalues mix the modes of different blocks.
        lowest = int((shares >= shares.max() / 8).argmax())
        if block.curvature < 0:
            eigenvalues[lowest], unused[lowest] = block.curvature, False
    return np.sort(eigenvalues)


def _polished(context: KinkContext, x: Array) -> Candidate:
    # What is left of a unit that is off would give each of its kinks a side.
    x = np.where(np.abs(x) < _VANISHED * context.length, 0.0, x)
    candidate = _examine(context, x)
    if _why_not_critical(candidate) is None:
        return candidate
    start = Start(x, _POLISH_STRIDE * context.length, candidate.balance.held)
    candidate = _examine(context, finish(settle(context, start, _POLISH_STEPS)).piece.x)
    if (cause := _why_not_critical(candidate)) is not None:
        raise Refusal(cause)
    return candidate


def _why_not_critical(candidate: Candidate) -> Failure | None:
    """Judged by Newton's step, as the gradient is small all over a plateau."""
    context, gradient = candidate.context, candidate.balance.piece.gradient
    noise = context.gradient_noise(candidate.x, candidate.stiffness)
    reach = _ACCEPTANCE * context.length
    slopes = candidate.modes @ gradient
    if np.linalg.norm(gradient) > noise + reach * candidate.stiffness * len(gradient) ** 0.5:
        return Failure.STALLED
    return (
        None
        if (np.abs(slopes) <= noise + reach * np.abs(candidate.eigenvalues)).all()
        else Failure.FLAT
    )


def _curvatures_and_exits(candidate: Candidate, blocks: list[Block]) -> tuple[Array, list[Start]]:
    falling = candidate.modes[candidate.eigenvalues < -_ROUNDED * candidate.stiffness]
    exits = [
        candidate.exit(s * way, FIRST_ORDER_EXIT) for way in candidate.ridge_ways for s in (1, -1)
    ]
    exits += [candidate.exit(s * mode, SECOND_ORDER_EXIT) for mode in falling for s in (1, -1)]
    through = [candidate.exit(way, SECOND_ORDER_EXIT) for block in blocks for way in block.ways]
    if falls_on_one_side(candidate, falling):
        raise Refusal(Failure.UNDECIDED, exits + through)
    mixed = [block for block in blocks if (falling[:, block.coordinates] ** 2).sum() > _SOFT]
    if not mixed:
        return _with_blocks(candidate, blocks), exits + through
    # The negative modes differ from cone to cone. Their number is the index only if it does not.
    counts = {_negative(eigenvalues, candidate) for eigenvalues, _ in cone_spectra(candidate)}
    if counts != {len(falling)} or not all(block.curvature < 0 for block in mixed):
        raise Refusal(Failure.UNDECIDED, through or exits)
    return candidate.eigenvalues, exits


def _negative(eigenvalues: Array, candidate: Candidate) -> int:
    return int(np.count_nonzero(eigenvalues < -_ZERO * candidate.stiffness))


def _global_minimum(
    candidate: Candidate, blocks: list[Block]
) -> Literal["proved", "searched"] | None:
    widening = candidate.context.function.widening(candidate.x)
    if widening is None:
        return None
    if widening.helps and blocks:
        # A unit that is off could be the new one, though the search of its block missed the way.
        raise Refusal(Failure.UNDECIDED)
    return None if widening.helps else "proved" if widening.proved else "searched"
