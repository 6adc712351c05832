"""From the top of a path to the saddle of the rounded function that lies below it.

A lowered path's top can still be far up a long, gentle divide between two valleys. Planes across
the path slip off that divide, and exact steps meet too many kinks to follow it.
"""

import torch
from torch import Tensor

from ddcid_torch.problem.kinks.piecewise import Piece
from ddcid_torch.problem.kinks.route import Array
from ddcid_torch.search.bfgs import BfgsWalker, Steps
from ddcid_torch.search.dragging import next_reach, step_to_top
from ddcid_torch.search.inverse_hessian import InverseHessian
from ddcid_torch.search.kinks.context import EPS, KinkContext, Search
from ddcid_torch.search.scales import Scales

# Kinks are rounded over this many length scales. With a quarter of it, single ridges still bend g
# more than the divide does, and the lowest mode jumps between them.
_WIDTH = 0.04
# The first guess at 1/λ, as a multiple of the function's typical length over its typical slope.
_SOFTER = 10
# Each turn takes so many steps down across the lowest mode, and one along it. Both go at most this
# many length scales, as the mode turns on the way.
_TURNS, _STEPS_ACROSS, _REACH = 100, 30, 0.1
# Steps across and along that are below these shares of the rounding's width have arrived.
_SETTLED, _ARRIVAL = 1 / 30, 1 / 10


def down_the_watershed(
    context: KinkContext, x: Array, across: Array
) -> Search[tuple[Array, Array]]:
    """Where the way down from `x` ends, and the unit vector that crosses the divide there."""
    widths = context.function.tensor(_WIDTH * context.length * context.steepness)
    latest: list[Piece] = []

    def gradient(points: Tensor) -> tuple[Tensor, Tensor]:
        latest[:] = [context.function.rounded(points[0].numpy(), widths)]
        return points.new_tensor([latest[0].value]), torch.from_numpy(latest[0].gradient)[None]

    start = torch.from_numpy(x)
    inverse = InverseHessian.scalar(_SOFTER * context.length / context.force, start)
    walker = BfgsWalker(gradient, Scales(context.length, EPS), start, inverse)
    mode = torch.from_numpy(across.copy())
    for _ in _follow(walker, mode):
        yield latest[0]
    return walker.x.numpy(), mode.numpy()


def _follow(walker: BfgsWalker, mode: Tensor) -> Steps[None]:
    """`mode` `(n,)` is kept up to date in place. Unlike a climb, this goes on over convex parts."""
    length = walker.scales.length
    reach, step, width = _REACH * length, 0.0, _WIDTH * length
    for _ in range(_TURNS):
        settled = yield from walker.descend(_STEPS_ACROSS, _SETTLED * width, mode, _REACH * length)
        curvature, mode[:] = yield from walker.lowest_mode(mode.clone())
        wanted = step_to_top(float(walker.gradient @ mode), curvature)
        if settled and abs(wanted) < _ARRIVAL * width:
            return
        reach = min(next_reach(reach, wanted, step), _REACH * length)
        step = min(max(wanted, -reach), reach)
        walker.place(walker.x + step * mode)
