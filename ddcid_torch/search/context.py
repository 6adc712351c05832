"""What searches and the verifier need to know of a problem."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import torch
from torch import Tensor

from ddcid_torch.curvature.local_model import Curvature, LocalModel, normal, unit
from ddcid_torch.problem.objective import Objective
from ddcid_torch.problem.space import Space
from ddcid_torch.search.inverse_hessian import KeptInverses
from ddcid_torch.search.scales import Scales
from ddcid_torch.search.tasks import SearchTask
from ddcid_torch.search.walkers import State, Walkers

# A search's first trust radius, in length scales: well within a basin.
_FIRST_RADIUS = 0.25


@dataclass(frozen=True)
class SearchContext:
    """Each walker tracks its `tracked` lowest modes from step to step."""

    objective: Objective
    curvature: Curvature
    scales: Scales
    generator: torch.Generator
    tracked: int = 1
    inverses: KeptInverses = field(default_factory=KeptInverses)

    @property
    def space(self) -> Space:
        return self.objective.space

    def most_precise(self) -> "SearchContext":
        """Walkers may move in float32, but that is too coarse to place a soft minimum."""
        if (precise := self.objective.precise) is None:
            return self
        curvature = self.curvature.for_verifying(precise)
        scales = Scales(self.scales.length, precise.eps)
        return SearchContext(precise, curvature, scales, self.generator, self.tracked)

    def walkers(
        self, tasks: Sequence[SearchTask], x: Tensor, near: LocalModel | None = None
    ) -> Walkers:
        """Walkers that stand at `(B, n)` points, tracking the modes of a model `near` them."""
        count, dim = x.shape
        if near is None:
            modes = unit(normal(x.new_empty(count, self.tracked, dim), self.generator))
        else:
            modes = self.lowest_modes(near)
        zero = torch.zeros_like(x)
        index = torch.tensor([task.index or 0 for task in tasks], dtype=torch.long, device=x.device)
        return Walkers(
            tasks=np.fromiter(tasks, dtype=object),
            state=State(),
            x=x,
            value=x.new_full((count,), torch.inf),
            gradient=zero,
            step=zero,
            change=zero,
            radius=x.new_full((count,), _FIRST_RADIUS * self.scales.length),
            tracked_modes=modes,
            index=index,
            steps=torch.zeros_like(index),
        )

    def lowest_modes(self, model: LocalModel) -> Tensor:
        modes = model.modes[:, : self.tracked]
        missing = self.tracked - modes.shape[1]
        return torch.nn.functional.pad(modes, (0, 0, 0, missing)) if missing else modes
