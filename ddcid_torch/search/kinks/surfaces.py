"""Some of a function's kinks, to first order, with those that coincide made one surface."""

from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np

from ddcid_torch.problem.kinks.piecewise import Piece
from ddcid_torch.problem.kinks.route import Array, Indices, Mask

# Unit normals, and offsets in length scales, that differ by less than this are the same.
_COINCIDENT = 1e-11
# A normal this much shorter than the longest is only what rounding left of a zero.
_VANISHED = 1e-12
_MOMENT_DIGITS = 7

DEPENDENT = 1e-9
"""Unit normals with a singular value below this are linearly dependent."""


class Held(NamedTuple):
    """Kinks `(m,)` that are held at z = 0, and their slopes `(m,)`."""

    kinks: Indices
    slopes: Array

    def among(self, count: int) -> Array:
        """The slopes of all `count` kinks, NaN where a kink keeps its own."""
        slopes, within = np.full(count, np.nan), self.kinks < count
        slopes[self.kinks[within]] = self.slopes[within]
        return slopes

    def joined(self, kinks: Indices, slopes: Array | float) -> "Held":
        more = np.broadcast_to(slopes, kinks.shape)
        return Held(np.append(self.kinks, kinks), np.append(self.slopes, more))


NOTHING_HELD = Held(np.zeros(0, dtype=np.intp), np.zeros(0))


@dataclass
class Surfaces:
    """G surfaces, near which g(x + d) ≈ g + base·d + Σ jump · max(offset + normal·d, 0).

    A positive jump makes a crease, and a negative one a ridge. A surface with slope t adds the
    *force* t · jump along its normal to the gradient. Repeated examples share a surface, and only
    the sum of their jumps says which kind it is.
    """

    normals: Array  # (G, n), unit rows
    offsets: Array  # (G,): x's signed distance from each
    jumps: Array  # (G,)
    forces: Array  # (G,): those of the slopes that the piece has
    base: Array  # (n,): the gradient without them
    kinks: Indices  # (m,)
    surface: Indices  # (m,): the one that each kink lies in
    steepness: Array  # (m,): the change in each kink's z along that surface's normal
    rising: Mask  # (m,): whether each kink's slope is t, and not 1 − t
    first: Indices  # (G,): where in `kinks` each surface has one of its own

    @staticmethod
    def of(
        piece: Piece,
        kinks: Indices,
        length: float,
        flipped: Mask | None = None,
        normals: Array | None = None,
    ) -> "Surfaces":
        """Kinks whose z does not vary are left out. `normals` are ∇z, if those are known."""
        normals = piece.normals(kinks) if normals is None else normals
        sizes = np.sqrt(np.einsum("ij,ij->i", normals, normals))
        varies = sizes > _VANISHED * sizes.max(initial=0.0)
        if not varies.all():
            kinks, normals, sizes = kinks[varies], normals[varies], sizes[varies]
        keys = normals @ _irregular(normals.shape[1])
        steepness = np.copysign(sizes, keys)
        offsets = piece.z[kinks] / steepness
        surface, first = _groups(keys / steepness + offsets / length)
        jumps, rising = piece.pulls[kinks] * sizes, steepness > 0
        if flipped is not None:
            jumps, rising = np.where(flipped[kinks], -jumps, jumps), rising ^ flipped[kinks]
        slopes = piece.slopes[kinks]
        forces = np.bincount(surface, jumps * np.where(rising, slopes, 1 - slopes))
        units = normals[first] / steepness[first, None]
        return Surfaces(
            units,
            offsets[first],
            np.bincount(surface, jumps).astype(float),
            forces.astype(float),
            piece.gradient - forces @ units,
            kinks,
            surface,
            steepness,
            rising,
            first,
        )

    def __len__(self) -> int:
        return len(self.jumps)

    def held(self, forces: Array, chosen: Mask) -> Held:
        """The slopes that give the `chosen` surfaces these forces, each `(G,)`."""
        members = chosen[self.surface]
        surface = self.surface[members]
        t = np.divide(forces, self.jumps, out=np.zeros(len(self)), where=forces != 0)[surface]
        return Held(self.kinks[members], np.where(self.rising[members], t, 1 - t))

    def only(self, chosen: Mask) -> "Surfaces":
        """The `(G,)` chosen ones. The others keep their forces, as part of the base."""
        members = chosen[self.surface]
        return Surfaces(
            self.normals[chosen],
            self.offsets[chosen],
            self.jumps[chosen],
            self.forces[chosen],
            self.base + self.forces[~chosen] @ self.normals[~chosen],
            self.kinks[members],
            (chosen.cumsum() - 1)[self.surface[members]],
            self.steepness[members],
            self.rising[members],
            (members.cumsum() - 1)[self.first[chosen]],
        )

    def offsets_at(self, piece: Piece) -> Array:
        """The offsets of another point nearby."""
        return piece.z[self.kinks[self.first]] / self.steepness[self.first]


def crossing_moments(start: Piece, end: Piece, kinks: Indices) -> Array:
    """The share of the way at which each kink is met, rounded so that those that coincide agree."""
    before = start.z[kinks]
    change = before - end.z[kinks]
    moments: Array = np.divide(before, change, out=np.zeros_like(before), where=change != 0)
    return np.round(moments, _MOMENT_DIGITS)


def tangents(normals: Array) -> Array:
    """An orthonormal basis `(n − rank, n)` of the directions square to `(G, n)` unit normals."""
    if not len(normals):
        return np.eye(normals.shape[1])
    _, sizes, directions = np.linalg.svd(normals)
    return np.asarray(directions[np.count_nonzero(sizes > DEPENDENT) :])


def _groups(keys: Array) -> tuple[Indices, Indices]:
    """The group of each key, and a member of each group."""
    order = keys.argsort()
    ordered = keys[order]
    starts = np.ones(len(keys), dtype=bool)
    starts[1:] = ordered[1:] - ordered[:-1] > _COINCIDENT
    group = np.empty_like(order)
    group[order] = starts.cumsum() - 1
    return group, order[starts]


@cache
def _irregular(size: int) -> Array:
    return np.random.default_rng(0).standard_normal(size)
