"""Landscapes whose critical points are known, and checks that owe nothing to the explorer."""

from collections import Counter
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import torch
from scipy.spatial import KDTree
from torch.func import grad, jacrev, vmap

from ddcid_torch import potentials
from experiments.reference import Cluster, distinct

_SAME_PLACE = 1e-5


def grid_points(function, box, side):
    """Places and indices of the regular critical points that Newton's method finds from a grid."""
    low, high = torch.tensor(box, dtype=torch.float64).T
    shares = (torch.arange(side, dtype=torch.float64) + 0.5) / side
    x = low + (high - low) * torch.cartesian_prod(*[shares] * len(box))
    gradient, hessian = vmap(grad(function)), vmap(jacrev(grad(function)))
    for _ in range(40):
        step = torch.linalg.solve_ex(hessian(x), gradient(x)).result
        x = x - step
    x = x[(step.norm(dim=1) < 1e-9) & ((low <= x) & (x <= high)).all(dim=1)]
    x = x[np.unique(x.numpy().round(7), axis=0, return_index=True)[1]]
    repeats = {later for _, later in KDTree(x).query_pairs(_SAME_PLACE)}
    x = x[[row for row in range(len(x)) if row not in repeats]]
    return x, (torch.linalg.eigvalsh(hessian(x)) < 0).sum(dim=1)


@dataclass(frozen=True)
class PlaneMap:
    """A function of two variables, and how many points of index 0, 1 and 2 it has in `box`."""

    name: str
    potential: object
    counts: tuple
    box: tuple
    options: dict = field(default_factory=dict)
    grid: int = 40

    @cached_property
    def truth(self):
        places, indices = grid_points(self.potential, self.box, self.grid)
        if tuple(indices.bincount(minlength=3).tolist()) != self.counts:
            raise RuntimeError(f"the grid search on {self.name} gives {indices.bincount()}")
        return KDTree(places), indices

    def confirmed(self, points):
        """How many distinct true points there are among `points`, by index."""
        tree, indices = self.truth
        nearest = [(*tree.query(point.x), point.index) for point in points]
        true = {(row, k) for far, row, k in nearest if far < _SAME_PLACE and indices[row] == k}
        return Counter(index for _, index in true)


@dataclass(frozen=True)
class ClusterMap:
    """Lennard-Jones atoms. Of the saddles of LJ9 only a lower bound is known."""

    atoms: int
    counts: tuple
    options: dict = field(default_factory=dict)

    @property
    def name(self):
        return f"LJ{self.atoms}"

    @property
    def potential(self):
        return potentials.LennardJones(self.atoms)

    def confirmed(self, points):
        """How many distinct true points there are among `points`, by index."""
        checked = [(Cluster(self.atoms).check(point.x.numpy()), point.index) for point in points]
        true = [point for point, index in checked if point is not None and point.index == index]
        return Counter(point.index for point in distinct(true))


def audit(known, land, max_index):
    """How many points up to `max_index` are missing, and how many are false or listed twice."""
    sought = [point for point in land.points if point.index <= max_index]
    true = known.confirmed(sought)
    missing = sum(max(known.counts[k] - true[k], 0) for k in range(max_index + 1))
    return missing, len(sought) - true.total()


def footnote(x):
    """From a footnote of Dieci, Manetta and Zhou: two minima, and no saddle between them."""
    return (x[0] ** 2 * x[1] - x[0] - 1) ** 2 + (x[0] ** 2 - 1) ** 2


def trap(x):
    """One critical point, (−3, 0). Newton's method stalls at (√2, 0). From Frye's thesis."""
    return x[0] ** 4 / 4 - 3 * x[0] ** 2 + 9 * x[0] + 0.9 * x[1] ** 4 + 5 * x[1] ** 2 + 40


def _classic(name, potential, counts, **more):
    return PlaneMap(name, potential, counts, potential.bounds, **more)


_FOOTNOTE_BOX = ((-3, 3), (-3, 4))

DOUBLE_WELL = _classic("double well", potentials.DoubleWell(), (2, 1, 0))
CAMEL = _classic("camel", potentials.Camel(), (6, 7, 2))
BIGGS = _classic("Biggs", potentials.Biggs(), (1, 1, 0))
BOGGS = _classic("Boggs", potentials.Boggs(), (6, 5, 0))
SHUBERT = _classic("Shubert", potentials.Shubert(), (722, 1444, 722), grid=200)
FOOTNOTE = PlaneMap("footnote", footnote, (2, 0, 0), _FOOTNOTE_BOX, {"bounds": _FOOTNOTE_BOX})
TRAP = PlaneMap("stall trap", trap, (1, 0, 0), ((-9, 9), (-9, 9)), {"x0": [1.0, 1.0]})
SMALL_MAPS = (DOUBLE_WELL, CAMEL, BIGGS, BOGGS, FOOTNOTE, TRAP)
# Doye and Wales (2002) have 168 of index 4. One more lies only 6e-9 below a point of index 5, a
# twelfth of a turn away along a nearly free rotation.
LJ7 = ClusterMap(7, (4, 12, 44, 98, 169, 190, 168, 101, 45, 11, 1))
# The most that long runs list and `confirmed` accepts. Nothing proves that there is no other.
LJ9 = ClusterMap(9, (21, 165))
