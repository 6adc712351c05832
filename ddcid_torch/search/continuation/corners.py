"""Where a branch meets a kink or leaves one, and which way it goes on.

The curve of critical points has a corner there. It goes on in the direction that leads into the
range of the new equations, as in Lemke's pivoting method, and that can be back in the parameter.
"""

import dataclasses
import math

import scipy
import torch
from torch import Tensor

from ddcid_torch.search.continuation.active_set import ActiveSet
from ddcid_torch.search.continuation.corrector import Solution, correct
from ddcid_torch.search.continuation.family import Family
from ddcid_torch.search.continuation.segments import BranchLost, between

# Margins are differenced over this many length scales. Below the second figure, a rate is zero.
_PROBE, _NO_RATE = 1e-6, 1e-8
# Kinks that may change, one after another, at one corner.
_MOST_PIVOTS = 24
# Corners are placed to this share of a step.
_PRECISION = 1e-11
_MOST_CUTS = 60


def first_share(a: Solution, b: Solution) -> tuple[float, int]:
    """About what share of the way to `b` the equations of `a` hold for, and the margin to blame."""
    if b.valid:
        return math.inf, -1
    before = a.margins.clamp(min=0)
    shares = torch.where(b.margins < -b.margin_noise, before / (before - b.margins), math.inf)
    return float(shares.min()), int(shares.argmin())


def first_corner(family: Family, a: Solution, b: Solution) -> tuple[Solution, int]:
    """The last solution that is valid on the way to `b`, which is not, and its zero margin."""
    for _ in range(_MOST_CUTS):
        margin = first_share(a, b)[1]
        if a.margins[margin] > a.margin_noise:
            b = _root(family, a, b, margin)
            if b.valid:
                return b, margin
        elif a.distance(b) <= _PROBE * family.scales.length:
            return a, margin
        else:
            # A margin that starts at zero may rise before it falls.
            early = between(family, a, b, 0.25)
            a, b = (early, b) if early.valid else (a, early)
    raise BranchLost


def turn(
    family: Family, corner: Solution, margin: int, heading: Tensor
) -> tuple[Solution, Tensor] | None:
    """The `corner` as a solution of the equations beyond it, and the heading from there."""
    equations = corner.equations
    assert isinstance(equations, ActiveSet)
    for _ in range(_MOST_PIVOTS):
        equations, margin = equations.switched(corner.y, margin)
        beyond = correct(family, equations, corner.y, family.scales.resolution)
        if beyond is None or not beyond.valid:
            return None
        rates = _rates(family, beyond)
        onward = rates[margin] if abs(rates[margin]) > _NO_RATE else beyond.tangent @ heading
        sign = math.copysign(1, onward)
        (falling,) = torch.where(
            (beyond.margins <= beyond.margin_noise) & (sign * rates < -_NO_RATE)
        )
        heading = sign * beyond.tangent
        if not len(falling):
            return dataclasses.replace(beyond, y=corner.y), heading
        # Always the first, which is Bland's rule against cycling.
        margin = int(falling[0])
    return None


def _root(family: Family, a: Solution, b: Solution, margin: int) -> Solution:
    known = {0.0: a, 1.0: b}

    def at(share: float) -> Solution:
        if share not in known:
            # Between its nearest neighbours, a guess needs least correction.
            low, high = max(u for u in known if u < share), min(u for u in known if u > share)
            known[share] = between(family, known[low], known[high], (share - low) / (high - low))
        return known[share]

    return at(
        scipy.optimize.brentq(lambda share: float(at(share).margins[margin]), 0, 1, xtol=_PRECISION)
    )


def _rates(family: Family, solution: Solution) -> Tensor:
    """How fast the margins change along the tangent."""
    probe = _PROBE * family.scales.length
    # There may be no potential outside the range.
    probe *= 1 if (solution.s < family.axis.span / 2) == (solution.tangent[-1] > 0) else -1
    margins = solution.equations.linearise(solution.y + probe * solution.tangent).margins
    if len(margins) != len(solution.margins):
        return torch.zeros_like(solution.margins)
    return ((margins - solution.margins) / probe).nan_to_num(0.0)
