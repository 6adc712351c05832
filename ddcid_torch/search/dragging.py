"""From a minimum towards a goal, over a saddle and down both its sides, without Hessians."""

import math

from torch import Tensor

from ddcid_torch.curvature.local_model import norm, unit
from ddcid_torch.search.bfgs import BfgsWalker, Steps

# A stride is at most this many length scales, and this share of the whole way.
_STRIDE, _STRIDE_SHARE = 0.5, 1 / 8
# After a stride, and after a step of a climb, at most this many steps lead back to the valley's
# floor. They stop within this share of that move.
_DRAG_STEPS, _CLIMB_STEPS, _NEAR_FLOOR = 25, 12, 0.1
# Up a stiff wall, a short way is still high, and its slope hides the floor's. So what is left to
# fall must also be below this share of the move's own sᵀHs.
_ABOVE_FLOOR = 0.1
# A drag ends once its strides add up to this many times the way.
_WINDING = 4
# However the valley turns, a stride gains this share of its length on the goal.
_LEAST_GAIN = 0.3
# A walker that relaxes by this many strides is slipping over the valley's side.
_SLIP = 2
# A climb that meets no negative curvature this many times in a row has fallen into a basin.
_MOST_CONVEX = 3
# A climb that has not arrived after this many steps along its mode rarely will.
_MOST_CLIMBS = 40
# Their first, least and greatest length in length scales, and its change after an overshoot or not.
_REACH, _LEAST_REACH, _MOST_REACH, _SHRINKAGE, _GROWTH = 0.3, 0.03, 0.5, 0.6, 1.2
# Steps below this many length scales end a climb, and a descent.
_AT_SADDLE, _AT_MINIMUM = 3e-3, 3e-4
# A descent that is not over after this many steps is creeping along a valley.
_DESCENT_STEPS = 2000
FIRST_STEP = 0.1
"""A descent starts this many length scales from its saddle."""


class Drag:
    """Pulls `walker` towards `goal` `(n,)`, and lets it relax across the pull after each stride.

    Where it comes over a hump without a jump, the pull vanishes, so it is beside a saddle of
    index 1. That saddle usually borders the basin in which the drag began.
    """

    def __init__(self, walker: BfgsWalker, goal: Tensor) -> None:
        self._walker, self._goal = walker, goal
        way = float(norm(goal - walker.x))
        self._stride = min(_STRIDE * walker.scales.length, _STRIDE_SHARE * way)
        self._strides_left = math.ceil(_WINDING * way / self._stride) if way else 0
        self._rising = True

    def next_hump(self) -> Steps[tuple[BfgsWalker, Tensor] | None]:
        """A walker of its own by the next hump, and the way `(n,)` over it; `None` at the goal."""
        walker, stride = self._walker, self._stride
        while self._strides_left and norm(self._goal - walker.x) > stride:
            self._strides_left -= 1
            start, pull = walker.x, unit(self._goal - walker.x)
            # The valley's floor runs along H⁻¹u, for the pull u.
            floor = walker.inverse @ pull
            step, stiffness = stride * unit(floor), float(floor @ pull / (floor @ floor))
            walker.place(start + step + (_LEAST_GAIN * stride - step @ pull).clamp(min=0) * pull)
            aim, reach = walker.x, _SLIP * stride if self._rising else math.inf
            fall = _ABOVE_FLOOR * stiffness * stride**2
            yield from walker.descend(_DRAG_STEPS, _NEAR_FLOOR * stride, pull, reach, fall)
            if not math.isfinite(walker.value):
                break
            slipped = norm(walker.x - aim) > reach
            rising = not slipped and bool(walker.gradient @ (walker.inverse @ pull) > 0)
            was_rising, self._rising = self._rising, rising
            if was_rising and not rising:
                return walker.copy(), unit(walker.x - start)
        return None


def climb(
    walker: BfgsWalker, mode: Tensor, floor: float, arrival: float = _AT_SADDLE
) -> Steps[Tensor | None]:
    """Uphill along the lowest mode and downhill across it, in turn (Munro and Wales 1999).

    `mode` `(n,)` is a guess. Returns the mode at the saddle, or `None` if none is above `floor`.
    A step below `arrival` length scales ends it.
    """
    length = walker.scales.length
    reach, step, on_floor, convex = _REACH * length, 0.0, False, 0
    for _ in range(_MOST_CLIMBS):
        curvature, mode = yield from walker.lowest_mode(mode)
        slope = float(walker.gradient @ mode)
        convex = 0 if curvature < 0 else convex + 1
        if convex == _MOST_CONVEX or not floor < walker.value < math.inf:
            break
        wanted = step_to_top(slope, curvature)
        if on_floor and max(abs(wanted), _NEAR_FLOOR * abs(step)) < arrival * length:
            return mode
        reach = next_reach(reach, wanted, step)
        reach = min(max(reach, _LEAST_REACH * length), _MOST_REACH * length)
        step = min(max(wanted, -reach), reach)
        walker.place(walker.x + step * mode)
        tolerance = max(_NEAR_FLOOR * abs(step), arrival * length / 3)
        fall = _ABOVE_FLOOR * abs(curvature) * (tolerance / _NEAR_FLOOR) ** 2
        on_floor = yield from walker.descend(
            _CLIMB_STEPS, tolerance, mode, _MOST_REACH * length, fall
        )
    return None


def step_to_top(slope: float, curvature: float) -> float:
    """Newton's step along a mode, or an endless one uphill where the mode is convex."""
    return -slope / curvature if curvature < 0 else math.copysign(math.inf, slope)


def next_reach(reach: float, wanted: float, last: float) -> float:
    """It shrinks if the `last` step along the mode overshot by more than it, and else grows."""
    return reach * (_SHRINKAGE if wanted * last < 0 and abs(wanted) > reach else _GROWTH)


def descend_from(walker: BfgsWalker, heading: Tensor) -> Steps[bool]:
    """One step along the unit `heading` `(n,)`, then downhill. Returns whether it came to rest."""
    length = walker.scales.length
    walker.place(walker.x + FIRST_STEP * length * heading)
    return (yield from walker.descend(_DESCENT_STEPS, _AT_MINIMUM * length))
