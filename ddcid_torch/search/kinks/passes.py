"""Searches for passes: on a chosen ridge, between two points, and up a valley."""

from typing import NamedTuple

import numpy as np

from ddcid_torch.problem.kinks.piecewise import Piece
from ddcid_torch.problem.kinks.route import Array, Indices
from ddcid_torch.search.kinks.balance import Balance
from ddcid_torch.search.kinks.context import End, KinkContext, Search, Start, length_of, unit
from ddcid_torch.search.kinks.descent import Aim, descend
from ddcid_torch.search.kinks.newton import settle
from ddcid_torch.search.kinks.surfaces import NOTHING_HELD, Surfaces, tangents
from ddcid_torch.search.kinks.trajectory import follow
from ddcid_torch.search.outcomes import Failure

# Ridges whose promise is worked out, nearest first.
_RANKED = 48
# One with less promise than this is not tried.
_LEAST_PROMISE = 0.3
# Whether a ridge holds a pass is plain once steps are this short, in length scales.
_ROUGH_ARRIVAL = 1e-4
# A descent within a plane ends at this share of the distance to the next plane, or these steps.
_PLANE_ARRIVAL, _PLANE_STEPS = 0.05, 40
_PLANES = 30
# A point is put this many times as far as a ridge. So many steps, down to so short, settle it.
_BEYOND, _BEYOND_STEPS, _BEYOND_ARRIVAL = 1.3, 10, 1e-2
# A pass is sought within this many first strides of a guess, or length scales of a minimum.
_NEAR, _CLIMB = 20, 10
_GROWTH = 1.6
# A stride that passes fewer kinks than this is short enough to meet them one by one.
_FEW_KINKS = 4
_NEWTON_STEPS = 12
# Weights below this, in length scales, are on their way to zero.
_FADED = 1e-7
_LINE_SAMPLES = 15
# Steps along a Newton trajectory, as a share of those of a descent.
_TRAJECTORY_SHARE = 0.25


class Ridge(NamedTuple):
    kinks: Indices
    foot: Array
    """The move from a minimum to the lowest point on the ridge, by the quadratic model."""
    shortest: Array
    """The shortest move to it."""


def promising_ridges(context: KinkContext, minimum: Balance) -> list[Ridge]:
    """The ridges near a minimum that may hold a pass, lowest first.

    One does if its jump is a force strong enough to drag the minimum onto it. Its promise is the
    share of the way that it would, by the quadratic model along the held kinks.
    """
    piece = minimum.piece
    distances = np.abs(piece.z) / context.steepness_at(piece)
    free = np.isnan(minimum.slopes)
    nearest = np.unique(distances[free & (piece.pulls < 0)].astype(np.float32))[:_RANKED]
    kinks = np.flatnonzero(free & np.isin(distances.astype(np.float32), nearest))
    surfaces = Surfaces.of(piece, kinks, context.length)
    basis = tangents(minimum.firm.normals)
    eigenvalues, vectors = np.linalg.eigh(basis @ piece.hessian @ basis.T)
    softest = _ROUGH_ARRIVAL**2 * context.force / context.length
    modes = vectors.T @ basis
    drags = surfaces.normals @ modes.T / np.maximum(eigenvalues, softest) @ modes
    # A force beyond the creases' own also tears the minimum off them.
    torn = -surfaces.jumps > np.abs(minimum.firm.jumps).min(initial=np.inf) / 2
    stiffness = max(np.abs(piece.hessian).max(), context.force / context.length)
    drags += torn[:, None] * surfaces.normals / stiffness
    mobility = np.einsum("ij,ij->i", drags, surfaces.normals)
    (chosen,) = np.nonzero(-surfaces.jumps * mobility > _LEAST_PROMISE * np.abs(surfaces.offsets))
    forces = surfaces.offsets[chosen] / mobility[chosen]
    ridges = [
        Ridge(
            surfaces.kinks[surfaces.surface == j],
            -force * drags[j],
            -surfaces.offsets[j] * surfaces.normals[j],
        )
        for j, force in zip(chosen, forces, strict=True)
    ]
    return [ridges[j] for j in np.argsort(forces * surfaces.offsets[chosen])]


def pass_on(context: KinkContext, minimum: Start, ridge: Ridge, max_steps: int) -> Search[End]:
    """With its kinks flipped a ridge is a crease with the same gradients, and a pass a minimum.

    A search that gets below the `minimum` beside it has lost the ridge.
    """
    kinks, stride = ridge.kinks, minimum.stride
    flipped = np.zeros(max(len(context.steepness), kinks.max() + 1), dtype=bool)
    flipped[kinks] = True
    aim = Aim(max_steps, flipped=flipped, floor=context.function.at(minimum.x).value)

    def found(end: End) -> bool:
        return bool(flipped[end.held.kinks].any() and end.piece.value > aim.floor)

    foot = ridge.foot * min(1.0, stride / length_of(ridge.foot))
    start = Start(minimum.x + foot, stride, minimum.held.joined(kinks, 0.5))
    end = yield from descend(context, start, aim._replace(arrival=_ROUGH_ARRIVAL))
    if end.failure is None and found(end):
        end = yield from descend(context, Start(end.piece.x, stride, end.held), aim)
    failure = end.failure or (None if found(end) else Failure.NO_PASS)
    # The value of a flipped piece is not g's.
    return End(context.function.at(end.piece.x), end.held, failure)


def beyond(context: KinkContext, minimum: Start, ridge: Ridge) -> Search[Start]:
    """A low point just over the ridge. A basin there may be too small for chance to find."""
    start = minimum._replace(x=minimum.x + _BEYOND * ridge.shortest, held=NOTHING_HELD)
    aim = Aim(_BEYOND_STEPS, _BEYOND_ARRIVAL, plane=unit(ridge.shortest))
    end = yield from descend(context, start, aim)
    return Start(end.piece.x, minimum.stride, end.held)


def pass_between(context: KinkContext, a: Array, b: Array, max_steps: int) -> Search[End]:
    """A pass that parts two low points, from the top of the straight line between them."""
    line = a + np.linspace(0, 1, _LINE_SAMPLES + 2)[1:-1, None] * (b - a)
    top = line[np.nan_to_num(context.function.many(line)[0], nan=-np.inf).argmax()]
    start = Start(top, length_of(b - a) / _LINE_SAMPLES)
    return (yield from pass_near(context, start, unit(b - a), max_steps))


def pass_near(context: KinkContext, start: Start, across: Array, max_steps: int) -> Search[End]:
    """A pass near `start` that is crossed roughly along the unit vector `across`."""
    floor = yield from _floor(context, start, across)
    if floor.failure is not None:
        return floor
    if floor.reaction > 0:
        floor, across = floor._replace(reaction=-floor.reaction), -across
    return (
        yield from _uphill(context, floor, across, start.stride, _NEAR * start.stride, max_steps)
    )


def ways_across(context: KinkContext, x: Array) -> list[Array]:
    """Unit vectors along which a pass near `x` may be crossed: the softest mode, and a ridge."""
    piece = context.function.at(x)
    if not (piece.finite and np.isfinite(piece.hessian.sum())):
        return []
    distances = np.abs(piece.z) / context.steepness_at(piece)
    (ridges,) = np.nonzero(piece.pulls < 0)
    normals = unit(piece.normals(ridges[distances[ridges].argsort()[:2]]))
    return [np.linalg.eigh(piece.hessian)[1][:, 0], *normals[normals.any(axis=1)]]


def climb(context: KinkContext, start: Start, heading: Array, max_steps: int) -> Search[End]:
    """From a minimum, pushed along the unit vector `heading`, to the first pass."""
    piece = context.function.at(start.x, start.held.among(len(context.steepness)))
    reach = _CLIMB * context.length
    return _uphill(context, End(piece, start.held), heading, start.stride, reach, max_steps)


def _uphill(
    context: KinkContext, floor: End, heading: Array, stride: float, reach: float, max_steps: int
) -> Search[End]:
    """Go from the lowest point of one plane to that of the next, while the way still rises.

    Those points jump wherever a plane cuts a ridge, so a Newton trajectory does the rest. A valley
    that still rises after the distance `reach` is given up.
    """
    pace, growth, density, origin = heading, _GROWTH, 0.0, floor.piece.x
    for _ in range(_PLANES):
        x = floor.piece.x
        ahead = yield from _floor(context, Start(x + stride * pace, stride, floor.held), heading)
        if ahead.failure is None and ahead.reaction < 0 and ahead.piece.value > floor.piece.value:
            if not context.function.admits(ahead.piece.x):
                return ahead._replace(failure=Failure.LEFT_REGION)
            if (ahead.piece.x - origin) @ heading > reach:
                return ahead._replace(failure=Failure.NO_PASS)
            density = _kinks_between(floor.piece, ahead.piece) / stride
            went = (ahead.piece.x - x) / stride
            floor, pace = ahead, went if length_of(went) < _FEW_KINKS else heading
            stride *= growth
        else:
            line = context.function.at(x + stride * pace)
            density = max(density, _kinks_between(floor.piece, line) / stride)
            if stride * density < _FEW_KINKS:
                break
            stride, growth = stride / 2, 0.5
        if growth < 1 and stride * density < _FEW_KINKS / 2:
            break
    else:
        return floor._replace(failure=Failure.NO_PASS)
    steps = int(_TRAJECTORY_SHARE * max_steps) + len(heading)
    end = yield from follow(context, floor, heading, stride, steps)
    x = end.piece.x
    if (faded := np.abs(x) < _FADED * context.length).sum() > (floor.piece.x == 0).sum() + 1:
        # The way may lead through a unit being switched off, where all its kinks meet.
        x = np.where(faded, 0.0, x)
        if end.failure is not None:
            return (yield from descend(context, Start(x, stride), Aim(max_steps)))
    if end.failure is not None:
        return end
    return (yield from settle(context, Start(x, stride, end.held), _NEWTON_STEPS))


def _floor(context: KinkContext, start: Start, plane: Array) -> Search[End]:
    """The lowest point nearby in the plane through `start`, roughly."""
    aim = Aim(_PLANE_STEPS, _PLANE_ARRIVAL * start.stride / context.length, plane=plane)
    end = yield from descend(context, start, aim)
    return (
        end._replace(failure=None) if end.failure in (Failure.STEP_LIMIT, Failure.STALLED) else end
    )


def _kinks_between(a: Piece, b: Piece) -> int:
    if len(a.z) != len(b.z):
        return len(a.z)
    return int(np.count_nonzero((np.abs(a.slopes - b.slopes) == 1) & (a.pulls != 0)))
