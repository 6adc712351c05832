"""A descent by BFGS with the whole inverse Hessian, for nets that are small enough to hold it.

Under a normalisation the stiffest mode can be 10⁹ times the softest, along valleys that bend.
Newton's steps only creep there, and L-BFGS forgets too soon.
"""

from collections.abc import Iterator
from itertools import islice
from weakref import WeakKeyDictionary

import torch
from torch import Tensor

from ddcid_torch.curvature.local_model import norm
from ddcid_torch.problem.objective import Objective
from ddcid_torch.search.bfgs import BfgsWalker
from ddcid_torch.search.context import SearchContext
from ddcid_torch.search.inverse_hessian import MOST_VARIABLES, InverseHessian
from ddcid_torch.search.phase import GradientPhase, Phase, Verdict, verdicts
from ddcid_torch.search.tasks import SearchTask
from ddcid_torch.search.walkers import Walkers

# A search may take this many of these steps for each that it is allowed with a Hessian.
_STEPS_FOR_ONE = 100
_STEPS_IN_A_TICK = 40


def suits(objective: Objective) -> bool:
    """Without decay there may be no minimum, and so many steps would only put off saying so."""
    potential = objective.potential
    small = objective.dim <= MOST_VARIABLES and not objective.closed_form
    return small and potential.smooth and potential._unfading > 0


class BfgsDescent(GradientPhase):
    """In float32 where that pays, and then in full precision. The end is not yet verified."""

    def __init__(self, context: SearchContext, max_steps: int, then: Phase) -> None:
        super().__init__(context, _STEPS_FOR_ONE * max_steps, then)
        self._searches: WeakKeyDictionary[SearchTask, Iterator[BfgsWalker]] = WeakKeyDictionary()

    def enter(self, walkers: Walkers) -> None:
        for task, x in zip(walkers.tasks, walkers.x + walkers.step, strict=True):
            self._searches[task] = self._search(x.double())

    def advance(self, walkers: Walkers) -> Tensor:
        rows = zip(walkers.tasks, walkers.x, walkers.value, walkers.gradient, strict=True)
        states, over = [], []
        for task, *state in rows:
            taken = list(islice(self._searches[task], _STEPS_IN_A_TICK))
            if taken:
                last = taken[-1]
                state = [last.x, last.x.new_tensor(last.value), last.gradient]
            states.append([part.to(walkers.x) for part in state])
            over.append(len(taken) < _STEPS_IN_A_TICK)
        walkers.x, walkers.value, walkers.gradient = map(torch.stack, zip(*states, strict=True))
        walkers.step = torch.zeros_like(walkers.x)
        walkers.steps = walkers.steps + _STEPS_IN_A_TICK
        return verdicts(
            (~walkers.value.isfinite(), Verdict.NOT_FINITE),
            (torch.tensor(over, device=walkers.x.device), Verdict.DONE),
        )

    def _search(self, x: Tensor) -> Iterator[BfgsWalker]:
        """The walker at its start, and after each step."""
        objective, length = self.context.objective, self.scales.length
        # The first step is a length scale long, unless the decay alone would make it shorter.
        slope = float(norm(objective.gradient(x[None].to(objective.dtype))[1]))
        softness = 1 / max(slope / length, objective.potential._unfading)
        inverse = InverseHessian(torch.full_like(x, softness).diag())
        walker = BfgsWalker.on(objective.coarse, length, x, inverse)
        yield walker
        for _ in walker.descend(self.max_steps // 2, self.scales.arrival):
            yield walker
        walker = BfgsWalker.on(objective, length, walker.x, walker.inverse)
        for _ in walker.descend(self.max_steps // 2, self.scales.acceptance):
            yield walker
