"""Clusters in plain NumPy: what SciPy minimises, and the check on every side's points.

Nothing here uses ddcid_torch, so that the check is independent of its verifier.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import null_space
from scipy.sparse.csgraph import connected_components
from scipy.spatial.distance import pdist, squareform

# The lowest known energies, from the Cambridge Cluster Database.
LENNARD_JONES = {
    **{2: -1.0, 3: -3.0, 4: -6.0, 5: -9.103852, 6: -12.712062, 7: -16.505384, 8: -19.821489},
    **{9: -24.113360, 10: -28.422532, 11: -32.765970, 12: -37.967600, 13: -44.326801},
    **{14: -47.845157, 19: -72.659782, 26: -108.315616, 38: -173.928427},
}
MORSE_11 = {3: -37.930817, 6: -31.521880, 10: -30.265230, 14: -29.596054}

# Newton's method may move a claimed point this far, so that a looser tolerance costs no side.
_POLISH_REACH = 0.02
# Atoms further apart than this do not hold a cluster together.
_BOND = 2.25
# Rounding could give a smaller eigenvalue than this. A nearly free rotation in LJ7 has 3e-7.
_SOFTEST = 1e-8


class Checked(NamedTuple):
    energy: float
    index: int
    distances: np.ndarray  # between all pairs of atoms, sorted


@dataclass(frozen=True)
class Cluster:
    """Lennard-Jones atoms, or Morse atoms if there is a `rho`."""

    atoms: int
    rho: float | None = None

    @property
    def name(self):
        return f"LJ{self.atoms}" if self.rho is None else f"Morse-{self.atoms}, ρ = {self.rho}"

    @property
    def target(self):
        """An energy that only the global minimum is below."""
        return (LENNARD_JONES[self.atoms] if self.rho is None else MORSE_11[self.rho]) + 1e-4

    def pair(self, r):
        """u and u′/r."""
        if self.rho is None:
            inverse = 1 / (r * r)
            sixth = inverse * inverse * inverse
            return 4 * sixth * (sixth - 1), 48 * sixth * (0.5 - sixth) * inverse
        decay = np.exp(self.rho * (1 - r))
        return decay * (decay - 2), 2 * self.rho * decay * (1 - decay) / r

    def pair_curvature(self, r):
        """u″."""
        if self.rho is None:
            return 624 * r**-14 - 168 * r**-8
        decay = np.exp(self.rho * (1 - r))
        return 2 * self.rho**2 * decay * (2 * decay - 1)

    def energy_and_gradient(self, x):
        positions = x.reshape(-1, 3)
        energies, slopes = self.pair(pdist(positions))
        slopes = squareform(slopes, checks=False)
        gradient = slopes.sum(axis=1)[:, None] * positions - slopes @ positions
        return energies.sum(), gradient.ravel()

    def hessian(self, x):
        positions = x.reshape(-1, 3)
        r = pdist(positions)
        _, slopes = self.pair(r)
        offsets = positions[:, None] - positions
        radial = squareform((self.pair_curvature(r) - slopes) / r**2)
        blocks = -np.einsum("ij,ija,ijb->ijab", radial, offsets, offsets)
        blocks -= squareform(slopes)[:, :, None, None] * np.eye(3)
        blocks[np.diag_indices(self.atoms)] = -blocks.sum(axis=1)
        return blocks.transpose(0, 2, 1, 3).reshape(len(x), len(x))

    def check(self, claimed):
        """The non-degenerate critical point of an unbroken cluster at `claimed`, or `None`."""
        x = np.array(claimed, dtype=float)
        for _ in range(12):
            if not np.linalg.norm(x - claimed) <= _POLISH_REACH:
                return None
            energy, gradient = self.energy_and_gradient(x)
            shapes = _changes_of_shape(x)
            eigenvalues, modes = np.linalg.eigh(shapes.T @ self.hessian(x) @ shapes)
            if np.abs(eigenvalues).min() < _SOFTEST:
                return None
            step = shapes @ modes @ (gradient @ shapes @ modes / eigenvalues)
            # What is left of the gradient must be too small to decide an eigenvalue's sign.
            settled = np.linalg.norm(gradient) < np.abs(eigenvalues).min() / 100
            if settled and np.linalg.norm(step) < 1e-6:
                distances = pdist(x.reshape(-1, 3))
                if connected_components(squareform(distances < _BOND))[0] > 1:
                    return None
                return Checked(energy, int((eigenvalues < 0).sum()), np.sort(distances))
            x -= step
        return None

    def is_global_minimum(self, x):
        point = None if x is None else self.check(x)
        return point is not None and point.index == 0 and point.energy <= self.target


def distinct(points):
    """One of each, up to rotation, reflection and renumbering."""
    kept = []
    for point in sorted(points, key=lambda point: point.energy):
        for other in reversed(kept):
            if point.energy - other.energy > 1e-8:
                kept.append(point)
                break
            # LJ7's hexagon has all the distances of two tetrahedra that share a corner.
            alike = np.abs(point.distances - other.distances).max() < 1e-4
            if alike and point.index == other.index:
                break
        else:
            kept.append(point)
    return kept


def _changes_of_shape(x):
    """An orthonormal basis of the motions that are not rigid."""
    positions = x.reshape(-1, 3)
    shifts = np.tile(np.eye(3), len(positions))
    turns = np.cross(np.eye(3)[:, None], positions - positions.mean(axis=0)).reshape(3, -1)
    return null_space(np.vstack([shifts, turns]), rcond=1e-8)
