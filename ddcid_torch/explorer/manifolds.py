"""What a run has learnt about flat critical points: which are one manifold, which are no point."""

import torch
from torch import Tensor

from ddcid_torch.landscape.identity import PointIndex
from ddcid_torch.landscape.points import CriticalPoint
from ddcid_torch.search import degenerate
from ddcid_torch.search.outcomes import Failure
from ddcid_torch.search.verification import Certificate
from ddcid_torch.search.walkers import Terrain

# Numbers kept, for each manifold, of the points that are known to lie on it.
_WAYPOINT_NUMBERS = 200_000


class Manifolds:
    def __init__(self, terrain: Terrain) -> None:
        self._terrain = terrain
        self._waypoints: dict[CriticalPoint, Tensor] = {}
        self._refused = PointIndex()
        self._reasons: dict[CriticalPoint, Failure] = {}

    def objection(self, point: CriticalPoint, certificate: Certificate) -> Failure | None:
        """Why a flat point that passed verification must still not be listed."""
        twin = self._refused.twin(point, None)
        if twin is not None and self._same_place(twin, point):
            return self._reasons[twin]
        spectrum, zero = certificate.spectrum, certificate.zero[0]
        reason = degenerate.objection(self._terrain, spectrum, zero, point.index)
        if reason is not None:
            self._refused.add(point)
            self._reasons[point] = reason
        return reason

    def same(self, point: CriticalPoint, known: CriticalPoint) -> bool:
        """Whether critical points lead all the way from `point` to an image of `known`."""
        objective = self._terrain.objective
        with torch.no_grad():
            pair = torch.stack([point.x, known.x]).to(objective.device, objective.dtype)
            x, reference = objective.restrict(pair)
            x = objective.align(x, reference)[None]
            passed = self._waypoints.get(known, reference[None])
            goal = passed[(passed - x).norm(dim=1).argmin()]
            arrived, way = degenerate.slide(self._terrain, x, goal[None])
            joined = bool(arrived)
            if not joined and known not in self._waypoints:
                # Once for each manifold, find out where it leads.
                joined, way = degenerate.trace(self._terrain, goal, x[0])
            elif not joined:
                return False
        self._waypoints[known] = torch.cat([passed, way])[: 1 + _WAYPOINT_NUMBERS // objective.dim]
        return joined

    def _same_place(self, a: CriticalPoint, b: CriticalPoint) -> bool:
        # Part of a manifold can be minima while the rest is not, and both share a fingerprint.
        return bool((a.x - b.x).norm() <= self._terrain.scales.length / 100)
