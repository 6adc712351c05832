"""Leave a flat manifold of high saddles from near its middle, wherever it was found.

Each search from one such manifold to the next drifts outwards, as a linear net's layers do from
their balance. Far out the Hessian is badly conditioned, and searches are slow or fail.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from ddcid_torch.certify.walk import Walk
from ddcid_torch.curvature.local_model import LocalModel, norm
from ddcid_torch.explorer.strategy import RunContext
from ddcid_torch.landscape.points import CriticalPoint
from ddcid_torch.search.context import SearchContext

# A walk ends once the floor leads in by less than this share of the way to the region's centre.
_NEAR_MIDDLE = 0.2
# Each step takes this share of that part, so that it lands near the floor. This many are enough.
_STRIDE_SHARE, _STEPS = 0.5, 8


def origin_models(run: RunContext, points: Sequence[CriticalPoint]) -> LocalModel:
    """The models from which searches leave these points.

    Minima and their saddles stay where they are listed, as connections rest on those places.
    """
    modes = run.modes
    flat = [p for p in dict.fromkeys(points) if p.identity.flat and p.index > 1]
    due = [point for point in flat if not modes.is_moved(point)]
    if due and run.context.curvature.has_hessians:
        modes.move(due, _centred(run.context, modes.positions(due)))
    return modes.at(points)


def _centred(context: SearchContext, x: Tensor) -> Tensor:
    """Points `(B, n)` of the same manifolds and indices that lie nearer to the region's centre."""
    centre, walk, x = context.space.region.centre, Walk(context, x), x.clone()
    indices = _indices(walk)
    for _ in range(_STEPS):
        inward = centre - walk.x
        steps = walk.along(inward)
        going = norm(steps) > _NEAR_MIDDLE * norm(inward)
        if not going.any():
            break
        walk.keep(going)
        landing = walk.to_critical_points(_STRIDE_SHARE * steps[going])
        walk.accept(landing, landing.sound)
        held = landing.sound & (_indices(walk) == indices[walk.rows])
        held &= context.space.admits(walk.x)
        if not held.any():
            break
        walk.keep(held)
        x[walk.rows] = walk.x
    return x


def _indices(walk: Walk) -> Tensor:
    return torch.count_nonzero((walk.here.eigenvalues < 0) & ~walk.soft, dim=1)
