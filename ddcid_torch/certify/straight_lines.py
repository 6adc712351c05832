"""No straight line along the zero modes is flat in one part and not in another."""

import torch
from torch import Tensor

from ddcid_torch.certify import thresholds as limits
from ddcid_torch.certify.candidates import FlatPoint
from ddcid_torch.curvature.local_model import norm, unit
from ddcid_torch.search.outcomes import Failure


def plateau_on_lines(point: FlatPoint) -> Failure | None:
    """An analytic g that is constant on part of a line is constant on all of it.

    Stops the plain around the well −exp(−400x²), where the slope has merely underflowed.
    """
    if not point.may_have_faded:
        return None
    objective = point.context.objective
    sweeps = 1 + objective.batched * (limits.SWEPT_VARIABLES // objective.dim)
    return next(filter(None, (_sweep(point, sweep / sweeps) for sweep in range(sweeps))), None)


def _sweep(point: FlatPoint, phase: float) -> Failure | None:
    scales, smooth = point.context.scales, point.context.objective.potential.smooth
    distances, rises, pull = _survey(point, phase)
    strongest, stiffness = pull.amax(dim=2), point.spectrum.stiffness
    if stiffness <= scales.eps**limits.NO_WALLS_POWER * strongest.max():
        stiffness = strongest.max()
    elif not smooth:
        return None
    level = scales.eps**limits.LEVEL_POWER * stiffness
    weaker_side, stronger_side = strongest.aminmax(dim=1)
    if ((weaker_side <= level) & (stronger_side > limits.CLEAR_PULL * level)).any():
        return Failure.FLAT
    if not smooth:
        return None
    # A terrace ends on both sides. Unlike the floor of x¹⁰, it falls away on one of them.
    bent = rises.abs() > level * distances.clamp(min=scales.length) ** 2
    falls = (bent & (bent.cumsum(dim=2) == 1) & (rises < 0)).any(dim=2)
    # So does x³, but gradually.
    width = (distances * ((pull > level).cumsum(dim=2) == 0)).amax(dim=2).sum(dim=1)
    close = distances <= limits.ABRUPT_WIDTHS * width[:, None, None]
    abrupt = ((pull > limits.ABRUPT_PULL * level) & close).any(dim=2)
    if (falls & abrupt).any():
        return Failure.FLAT
    return Failure.INFLECTION if point.index == 0 and falls.any() else None


def _survey(point: FlatPoint, phase: float) -> tuple[Tensor, Tensor, Tensor]:
    """Ascending distances along zero modes, and the rise and pull there, `(lines, 2, stops)`.

    The pull is the curvature that would explain the gradient or the rise. The rise shows a step
    that is narrow enough to lie between two stops. `phase`, in [0, 1), shifts the stops.
    """
    context, x, null = point.context, point.spectrum.x, point.null
    region, length = context.space.region, context.scales.length
    samples = context.space.sample(2 * limits.LINES, length, context.generator)
    aims = torch.cat([region.centre[None], region.anchors[:1], samples]) - x
    directions = unit(torch.cat([aims @ null.T @ null, null[: limits.LINES]]))
    directions = directions[norm(directions) > 0]
    far = max(2 * region.size, 2 * float(norm(x - region.centre)), limits.SHORTEST_LINE * length)
    # With one zero mode all the lines are one, so each has stops of its own.
    stagger = (torch.arange(len(directions), device=x.device).to(x) + phase) / len(directions)
    even = torch.arange(1, limits.STOPS + 1, device=x.device).to(x) - stagger[:, None]
    shares = torch.cat([limits.STOP_RATIO**even, even], dim=1).sort(dim=1).values
    distances = far / limits.STOPS * shares[:, None]

    both_ways = torch.cat([distances, -distances], dim=1)
    at_once = 1 + limits.LINE_NUMBERS // x.shape[1]
    values, slopes = [], []
    for stops, group in zip(both_ways.split(at_once), directions.split(at_once), strict=True):
        trials = x + stops[..., None] * group[:, None, None]
        value, gradient = context.objective.gradient(trials.flatten(0, 2))
        values.append(value.view_as(stops))
        slopes.append(norm(gradient).view_as(stops))
    rises = (torch.cat(values) - point.spectrum.value).nan_to_num_(0.0)
    rises = rises * (rises.abs() > point.noise)
    reach = distances.clamp(min=length)
    pull = torch.maximum(torch.cat(slopes).nan_to_num_(0.0), rises.abs() / reach) / reach
    return distances.expand_as(pull), rises, pull
