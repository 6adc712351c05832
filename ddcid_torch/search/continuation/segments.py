"""What lies between two neighbouring solutions of one branch."""

from collections.abc import Callable
from dataclasses import dataclass

import scipy
from torch import Tensor

from ddcid_torch.curvature.local_model import unit
from ddcid_torch.search.continuation.corrector import Solution, correct
from ddcid_torch.search.continuation.family import Family

# Bisection narrows a crossing to this many of the verifier's resolutions. The secant then leaves
# about the square of that.
_BRACKET = 0.25
# On one smooth branch, halving a segment leaves no part longer than this share of it.
_LONGEST_HALF = 0.75
# A segment is far from any fold if ds along it falls to no less than this share.
_EVEN = 0.8
# A cubic's error falls with the fourth power of its length, here as a share of a step.
_CLOSER = 1 / 32


class BranchLost(Exception):
    """The corrector found no branch between two solutions, so they may not lie on one."""


@dataclass(frozen=True)
class Crossing:
    """Where eigenvalues pass through zero, and the index goes from `before` to `after`."""

    solution: Solution
    beside: Solution  # within the verifier's resolution of it, and not singular
    before: int
    after: int
    fold: bool
    modes: Tensor  # (k, n): those that cross
    tangent: Tensor  # (n + 1,): the branch's, which cannot be computed at the crossing itself

    @staticmethod
    def on_kinks(solution: Solution, before: int, after: int, fold: bool) -> "Crossing":
        """A change of index that no eigenvalue makes."""
        no_modes = solution.soft_modes[:0]
        return Crossing(solution, solution, before, after, fold, no_modes, solution.tangent)


def between(family: Family, a: Solution, b: Solution, share: float) -> Solution:
    """The solution nearest to the place at `share` of the chord."""
    if share in (0, 1):
        return b if share else a
    reach = max(a.distance(b) / 2, family.scales.resolution)
    solution = correct(family, a.equations, a.y.lerp(b.y, share), reach)
    if solution is None:
        raise BranchLost
    return solution


def at_position(family: Family, a: Solution, b: Solution, s: float) -> Solution:
    """The solution at `s`, which lies between those of `a` and `b`.

    Holding s will do on most segments, but not on one that ends in a fold or a branch point.
    """
    steepness = [abs(float(end.tangent[-1])) for end in (a, b)]
    if a.s != b.s and min(steepness) > _EVEN * max(steepness):
        guess = a.y.lerp(b.y, (s - a.s) / (b.s - a.s))
        guess[-1], reach = s, max((1 - _EVEN) * a.distance(b), family.scales.resolution)
        if solution := correct(family, a.equations, guess, reach, hold=True):
            return solution
    share = scipy.optimize.brentq(
        lambda u: between(family, a, b, u).s - s, 0, 1, xtol=1e3 * family.scales.eps
    )
    return between(family, a, b, share)


def value_bounds(a: Solution, b: Solution, s: float) -> tuple[float, float]:
    """A range that holds g at `s`, from the values and slopes at the ends."""
    width, rise = b.s - a.s, b.value - a.value
    guess = a.value + (rise * (s - a.s) / width if width else 0.0)
    doubt = max(abs(end.rate * width - rise) + 100 * end.value_noise for end in (a, b))
    return guess - doubt, guess + doubt


def crossings(family: Family, a: Solution, b: Solution) -> list[Crossing]:
    """Every change of index from `a` to `b`, in order, by bisection on the index."""
    nullity = min(a.nullity, b.nullity)

    def index(solution: Solution) -> int:
        return int((solution.moving_eigenvalues(nullity) < 0).sum())

    def within(low: Solution, high: Solution) -> list[Crossing]:
        if index(low) == index(high):
            return []
        width = low.distance(high)
        if width <= _BRACKET * family.scales.resolution:
            return [located(low, high)]
        middle = between(family, low, high, 0.5)
        if max(middle.distance(low), middle.distance(high)) > _LONGEST_HALF * width:
            raise BranchLost
        return within(low, middle) + within(middle, high)

    def located(low: Solution, high: Solution) -> Crossing:
        before, after = index(low), index(high)
        first, last = (
            float(e.moving_eigenvalues(nullity)[min(before, after)]) for e in (low, high)
        )
        root = between(family, low, high, first / (first - last))
        # At the root itself, the modes that cross are mixed with those that are always zero.
        clear = low if abs(first) > abs(last) else high
        modes = clear.soft_modes[nullity : nullity + abs(after - before)]
        before, after = before + a.kinked_index, after + a.kinked_index
        return Crossing(root, clear, before, after, turns(a, b), modes, unit(b.y - a.y))

    return within(a, b)


def turns(a: Solution, b: Solution) -> bool:
    """Whether the parameter reverses from `a` to `b`."""
    return float(a.tangent[-1] * b.tangent[-1] * (a.tangent @ b.tangent)) <= 0


def turning_point(a: Solution, b: Solution) -> tuple[float, Callable[[float], Tensor]]:
    """The cubic through `a` and `b` with their tangents, after the share at which it reverses in s.

    At a branch point the corrector cannot tell the branches apart, but the cubic is of one.
    """
    chord = b.y - a.y
    ta, tb = (e.tangent * (e.tangent @ chord).sign() * a.distance(b) for e in (a, b))
    square, cube = 3 * chord - 2 * ta - tb, ta + tb - 2 * chord
    if not ta[-1] * tb[-1] <= 0:
        raise BranchLost
    share = scipy.optimize.brentq(
        lambda u: float((ta + 2 * u * square + 3 * u**2 * cube)[-1]), 0, 1
    )
    return share, lambda u: a.y + u * ta + u**2 * square + u**3 * cube


def junction(family: Family, a: Solution, b: Solution) -> Tensor:
    """The turning point `(n + 1,)`, from two solutions that are much nearer to it than these."""
    share, cubic = turning_point(a, b)
    reach = _CLOSER * a.distance(b) / 2
    before, after = (
        correct(family, a.equations, cubic(share + side), reach) for side in (-_CLOSER, _CLOSER)
    )
    if before is not None and after is not None and turns(before, after):
        share, cubic = turning_point(before, after)
    return cubic(share)
