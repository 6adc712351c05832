"""Follow a Newton trajectory, the curve on which the gradient is f·v for a fixed direction v.

Wherever f = 0 it meets a critical point, and from a minimum the next is as a rule a pass (Quapp
et al. 1998). The curve goes on through kinks: at each it turns, and keeps to the kink while the
slope there runs from one side's to the other's, as in Lemke's pivoting method.
"""

import numpy as np

from ddcid_torch.problem.kinks.piecewise import Piece
from ddcid_torch.problem.kinks.route import Array
from ddcid_torch.search.kinks.context import End, KinkContext, Search, length_of
from ddcid_torch.search.kinks.derivatives import derivatives_for
from ddcid_torch.search.kinks.surfaces import NOTHING_HELD, Held, Surfaces, crossing_moments
from ddcid_torch.search.outcomes import Failure

# Keeps the equations solvable on flat manifolds and dependent kinks, as a share of the stiffness.
_REGULARISATION = 1e-10
# The stride grows while the way back to the curve is below the first share of it, and shrinks if
# that is above the second.
_STRAIGHT, _BENT = 0.05, 0.25
# A tangent that moves x by less than this share only shifts forces, as it does at a corner.
_CORNER = 1e-6
# Steps in a row that get nowhere, after which the curve is taken to be lost.
_IDLE_STEPS = 12


def follow(
    context: KinkContext, start: End, heading: Array, stride: float, max_steps: int
) -> Search[End]:
    """Uphill from `start`, the lowest point in a plane square to `heading`, until f = 0."""
    function, size, derivatives = context.function, len(heading), derivatives_for(context)
    piece, held, force, idle = start.piece, start.held, -start.reaction, 0
    bearing = _Bearing(heading if force >= 0 else -heading, 1.0 if force >= 0 else -1.0)
    sign, freed = bearing.force, NOTHING_HELD
    # Steps that kinks cut short look straight, and would let the stride grow without end.
    longest = max(stride, context.length)
    for _ in range(max_steps):
        hessian = derivatives.hessian(piece)
        normals = derivatives.normals(piece, held.kinks)
        surfaces = Surfaces.of(piece, held.kinks, context.length, normals=normals)
        surfaces = surfaces.only(surfaces.jumps != 0)
        if not (piece.finite and np.isfinite(hessian.sum())):
            return End(piece, held, Failure.NOT_FINITE)
        scale = max(np.abs(hessian).max(), context.force / context.length * _CORNER)
        back, tangent = _solve(piece, surfaces, hessian, heading, force, scale)
        tangent *= bearing.sign_of(tangent, surfaces, scale)
        miss = length_of(back[:size])
        stride *= 1.5 if miss < _STRAIGHT * stride else 0.5 if miss > _BENT * stride else 1
        stride = min(stride, longest)
        back *= min(1.0, stride / miss) if miss else 1.0

        # The first thing to happen: a whole stride, a slope at its bound, or f at zero.
        t, rates = (
            (surfaces.forces + back[size:-1]) / surfaces.jumps,
            tangent[size:-1] / surfaces.jumps,
        )
        with np.errstate(divide="ignore", invalid="ignore"):
            rooms = np.where(rates == 0, np.inf, np.maximum(((rates > 0) - t) / rates, 0))
            whole = stride / np.linalg.norm(tangent[:size])
            zero = max(-(force + back[-1]) / tangent[-1], 0) if sign * tangent[-1] < 0 else np.inf
        time = min(whole, rooms.min(initial=np.inf), zero)
        if not time < context.length / _CORNER:
            break
        change = back + time * tangent
        everything = np.ones(len(surfaces), dtype=bool)
        held = _clipped(surfaces.held(surfaces.forces + change[size:-1], everything))
        given = np.fmin(held.among(len(piece.z)), freed.among(len(piece.z)))
        trial = function.at(piece.x + change[:size], given)
        if len(trial.z) != len(piece.z):
            break
        (met,) = np.nonzero(
            ((piece.slopes > 0.5) != (trial.z > 0)) & np.isnan(given) & (piece.pulls != 0)
        )
        freed, bearing = NOTHING_HELD, _Bearing(tangent[:size], tangent[-1])
        if len(met):
            moments = crossing_moments(piece, trial, met).clip(0, 1)
            change *= moments.min()
            met = met[moments == moments.min()]
            held = _clipped(surfaces.held(surfaces.forces + change[size:-1], everything))
            held = held.joined(met, piece.slopes[met])
            trial = function.at(piece.x + change[:size], held.among(len(piece.z)))
            bearing.entered = met[0], piece.slopes[met[0]]
        elif time == zero:
            return End(trial, held)
        elif time < whole:
            leaving = int(rooms.argmin())
            members = surfaces.surface == leaving
            freed = Held(held.kinks[members], held.slopes[members].round())
            held = Held(held.kinks[~members], held.slopes[~members])
            bearing = _Bearing(np.sign(rates[leaving]) * surfaces.normals[leaving], 0.0)
        idle = idle + 1 if length_of(change) < context.on_kink(piece.x) else 0
        derivatives.moved(piece, trial)
        piece, force = trial, force + change[-1]
        yield piece
        # All the kinks of a unit meet where it is off, and the curve branches there.
        if (
            idle > _IDLE_STEPS
            or len(surfaces) > size
            or not function.admits(piece.x, context.length)
        ):
            break
    return End(piece, held, Failure.NO_PASS)


class _Bearing:
    """Which way is onward: into the range of a kink just `entered`, else along `x` or `force`."""

    def __init__(self, x: Array, force: float) -> None:
        self.x, self.force = x, force
        self.entered: tuple[int, float] | None = None

    def sign_of(self, tangent: Array, surfaces: Surfaces, scale: float) -> float:
        size = len(self.x)
        if self.entered is not None and self.entered[0] in surfaces.kinks:
            kink, slope = self.entered
            member = int(np.flatnonzero(surfaces.kinks == kink)[0])
            surface = surfaces.surface[member]
            rate = tangent[size + surface] / surfaces.jumps[surface]
            agreement = rate * (1 if surfaces.rising[member] else -1) * (0.5 - slope)
        elif length_of(tangent[:size]) > _CORNER * abs(tangent[-1]) / scale or not self.force:
            agreement = tangent[:size] @ self.x
        else:
            agreement = tangent[-1] * self.force
        return 1.0 if agreement >= 0 else -1.0


def _solve(
    piece: Piece, surfaces: Surfaces, hessian: Array, heading: Array, force: float, scale: float
) -> tuple[Array, Array]:
    """The way back to the curve and its tangent, each as changes in x, the forces and f."""
    size, count = len(heading), len(heading) + len(surfaces)
    # Forces are in units of `scale`, so that all the unknowns are lengths.
    matrix = np.zeros((count + 1, count + 1))
    matrix[:size, :size] = hessian / scale
    matrix[size:count, :size], matrix[:size, size:count] = surfaces.normals, surfaces.normals.T
    matrix.flat[:: count + 2] += np.where(np.arange(count + 1) < size, 1, -1) * _REGULARISATION
    matrix[:size, -1] = -heading
    # Any last row will do that is not square to the tangent.
    matrix[-1] = np.concatenate([heading, np.zeros(len(surfaces)), [np.pi]])
    sides = np.zeros((count + 1, 2))
    sides[:count, 0] = np.append((force * heading - piece.gradient) / scale, -surfaces.offsets)
    sides[-1, 1] = 1
    back, tangent = np.linalg.solve(matrix, sides).T
    tangent = tangent / length_of(tangent)
    back = back - (back @ tangent) * tangent
    units = np.where(np.arange(count + 1) < size, 1.0, scale)
    return back * units, tangent * units


def _clipped(held: Held) -> Held:
    return Held(held.kinks, held.slopes.clip(0, 1))
