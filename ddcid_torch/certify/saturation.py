"""A potential that knows its flat manifolds is not flat here merely by saturation."""

import torch

from ddcid_torch.certify import thresholds as limits
from ddcid_torch.certify.candidates import FlatPoint
from ddcid_torch.certify.walk import Walk
from ddcid_torch.curvature.local_model import norm, normal, unit
from ddcid_torch.search.outcomes import Failure


def saturation(point: FlatPoint) -> Failure | None:
    """The critical set of an analytic function has no edge.

    Stops a point so far out on a tanh or a softmax that its slope has fallen below rounding.
    """
    if not point.may_have_faded:
        return None
    context, x = point.context, point.spectrum.x
    potential, scales = context.objective.potential, context.scales
    walk = Walk.at(context, point.spectrum, point.zero)
    inward = context.space.region.centre - x
    directions = unit(torch.cat([walk.along(inward), normal(inward, context.generator)]))
    nearby = torch.cat([x, x + scales.arrival * directions])
    features = potential.manifold_fingerprint(context.space.embed(nearby))
    if features is None:
        return None
    along, across = norm(features[1:] - features[0])
    features_move = bool(along > limits.FEATURES_MOVE * across)
    if point.spectrum.exact.sum() < point.spectrum.size:  # A walk needs every zero mode.
        saturated = features_move and bool(norm(inward) > limits.ORDINARY_REACH * scales.length)
    else:
        # Kinks give true flat regions edges too, but the features are constant all over those.
        saturated = (potential.smooth or features_move) and _has_edge(point, walk)
    return Failure.FLAT if saturated else None


def _has_edge(point: FlatPoint, walk: Walk) -> bool:
    """Whether a walk towards the centre is cut short, before the floor is square to the way in."""
    scales, centre = point.context.scales, point.context.space.region.centre
    share = 1.0
    for _ in range(limits.INWARD_STEPS):
        step, distance = walk.along(centre - walk.x), norm(centre - walk.x)
        if norm(step) <= limits.SQUARE * (distance + scales.length):
            return False
        landing = walk.to_critical_points(share * step)
        rise = point.context.objective.gradient(landing.x)[0] - walk.here.value
        if not landing.sound or rise.abs() > limits.CLEAR_RISE * scales.value_noise(walk.here):
            if share < limits.LEAST_SHARE:
                return True
            share /= 4
        elif norm(centre - landing.x) >= distance:
            share /= 2
        else:
            walk.accept(landing, landing.sound)
            share = min(1.0, 2 * share)
            # Saturation had shrunk a negative eigenvalue to nothing.
            index = ((walk.here.eigenvalues < 0) & ~walk.soft).sum()
            if walk.soft.sum() < len(point.null) and index > point.index:
                return True
    return bool(norm(centre - walk.x) > limits.ORDINARY_REACH * scales.length)
