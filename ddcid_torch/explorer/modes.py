"""The Hessian's modes at listed points, which escapes and descents from those points need."""

from collections import OrderedDict
from collections.abc import Sequence

import torch
from torch import Tensor

from ddcid_torch.curvature.local_model import Curvature, LocalModel
from ddcid_torch.landscape.points import CriticalPoint

_BYTES = 100e6


class ModeCache:
    """Keeps the most recently used, and computes the others again."""

    def __init__(self, curvature: Curvature) -> None:
        self._curvature = curvature
        # For each id, x and then the modes as rows, with their eigenvalues in a last column.
        self._packed: OrderedDict[int, Tensor] = OrderedDict()
        self._places: dict[int, Tensor] = {}

    def move(self, points: Sequence[CriticalPoint], x: Tensor) -> None:
        """From now on, take the modes of these points at `x` `(B, n)` on their manifolds."""
        for point, place in zip(points, x, strict=True):
            self._places[point.id] = place
            self._packed.pop(point.id, None)

    def is_moved(self, point: CriticalPoint) -> bool:
        return point.id in self._places

    def keep(self, points: Sequence[CriticalPoint], model: LocalModel) -> list[Tensor]:
        rows = torch.cat([model.x[:, None], model.modes], dim=1)
        values = torch.cat([model.value[:, None], model.eigenvalues], dim=1)
        packed = torch.cat([rows, values[:, :, None]], dim=2).to(self._curvature.objective.dtype)
        packs = [pack.clone() for pack in packed]
        self._packed.update(zip((point.id for point in points), packs, strict=True))
        while len(self._packed) > max(2, _BYTES / packs[0].nbytes):
            self._packed.popitem(last=False)
        return packs

    def positions(self, points: Sequence[CriticalPoint]) -> Tensor:
        """The free coordinates `(B, n)`, on the run's device."""
        space = self._curvature.objective.space
        return space.restrict(torch.stack([point.x for point in points]))

    def at(self, points: Sequence[CriticalPoint]) -> LocalModel:
        found = {p.id: self._packed[p.id] for p in points if p.id in self._packed}
        for known in found:
            self._packed.move_to_end(known)
        missing = list({p.id: p for p in points if p.id not in found}.values())
        if missing:
            listed = zip(missing, self.positions(missing), strict=True)
            places = torch.stack([self._places.get(point.id, x) for point, x in listed])
            packs = self.keep(missing, self._curvature.spectrum(places))
            found.update(zip((point.id for point in missing), packs, strict=True))
        packed = torch.stack([found[point.id] for point in points])
        x, value = packed[:, 0, :-1], packed[:, 0, -1]
        eigenvalues, modes = packed[:, 1:, -1], packed[:, 1:, :-1]
        return LocalModel(x, value, torch.zeros_like(x), eigenvalues, modes, value.isfinite())
