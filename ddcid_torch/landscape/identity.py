"""Find a point among those already known, in time that barely grows with their number."""

from collections.abc import Callable, Iterator
from functools import cache

import numpy as np
from numpy.typing import NDArray
from sortedcontainers import SortedList

from ddcid_torch.landscape.points import CriticalPoint

SameManifold = Callable[[CriticalPoint, CriticalPoint], bool]


class PointIndex:
    """Points sorted along one projection of their fingerprints.

    Sorting by value would not do: all 1,444 saddles of the Shubert function have g = 0.
    """

    def __init__(self) -> None:
        self._keys = SortedList()
        self._points: list[CriticalPoint] = []
        self._flat: list[CriticalPoint] = []
        self._widest = 0.0

    def add(self, point: CriticalPoint) -> None:
        self._keys.add((_key(point.identity.fingerprint), len(self._points)))
        self._points.append(point)
        self._widest = max(self._widest, point.identity.tolerance)
        if point.identity.flat:
            self._flat.append(point)

    def near(
        self, value: float, fingerprint: NDArray[np.float64], tolerance: float = 0.0
    ) -> Iterator[CriticalPoint]:
        """The points that have this value and fingerprint, within their tolerances."""
        key, window = _key(fingerprint), max(self._widest, tolerance)
        for _, position in self._keys.irange((key - window, -1), (key + window, len(self._points))):
            point = self._points[position]
            known = point.identity
            if (
                abs(point.value - value) <= known.value_tolerance
                and known.fingerprint.shape == fingerprint.shape
                and np.abs(known.fingerprint - fingerprint).max() <= max(known.tolerance, tolerance)
            ):
                yield point

    def twin(
        self, point: CriticalPoint, same_manifold: SameManifold | None
    ) -> CriticalPoint | None:
        """The known point that `point` repeats, if any."""
        identity = point.identity
        for known in self.near(point.value, identity.fingerprint, identity.tolerance):
            if known.index == point.index:
                return known
        if identity.flat and same_manifold is not None:
            level = sorted(self.level_with(point), key=lambda k: float((k.x - point.x).norm()))
            return next((known for known in level if same_manifold(point, known)), None)
        return None

    def level_with(self, point: CriticalPoint) -> list[CriticalPoint]:
        """The flat points that have the value and index of `point`."""
        return [
            known
            for known in self._flat
            if known.index == point.index
            and abs(known.value - point.value)
            <= max(known.identity.value_tolerance, point.identity.value_tolerance)
        ]


def _key(fingerprint: NDArray[np.float64]) -> float:
    return float(fingerprint @ _weights(len(fingerprint)))


@cache
def _weights(size: int) -> NDArray[np.float64]:
    """Irregular weights that sum to 1, so that keys differ by no more than fingerprints do."""
    weights = np.random.default_rng(0).uniform(0.5, 1.5, size)
    return np.asarray(weights / weights.sum())
