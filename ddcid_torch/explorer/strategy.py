"""What a method must decide: where the next attempts start, and what to learn from their ends."""

import math
import time
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ddcid_torch.explorer.modes import ModeCache
from ddcid_torch.explorer.options import Options
from ddcid_torch.landscape.landscape import Landscape
from ddcid_torch.landscape.points import CriticalPoint
from ddcid_torch.landscape.records import StopReason
from ddcid_torch.search.context import SearchContext
from ddcid_torch.search.engine import Engine
from ddcid_torch.search.outcomes import Failure
from ddcid_torch.search.tasks import SearchTask


@dataclass(eq=False, kw_only=True)
class RunTask(SearchTask):
    """A search that belongs to a run. A strategy's subclass adds what it wants back."""

    origin: CriticalPoint | None = None
    attempt: bool = True
    """False for a search that only follows up another, and so is outside `max_attempts`."""
    verify: bool = True
    """False if the end is only a stepping stone, which must not be listed."""


class Outcome(NamedTuple):
    """How a search ended: at a listed `point`, in a `failure`, or unverified at `x`."""

    task: RunTask
    x: Tensor
    value: float
    point: CriticalPoint | None = None
    new: bool = False
    failure: Failure | None = None


@dataclass(frozen=True)
class RunContext:
    """The parts of a run that strategies share."""

    options: Options
    context: SearchContext
    engine: Engine[RunTask]
    landscape: Landscape
    modes: ModeCache
    random: np.random.Generator
    began: float
    """When the time budget started, by `time.perf_counter`."""

    @property
    def share_spent(self) -> float:
        """Of the time budget. It is 0 where attempts are the budget, so that a seed repeats."""
        seconds = self.options.max_seconds if self.options.max_attempts is None else None
        return (time.perf_counter() - self.began) / (seconds or math.inf)

    def sample(self, count: int) -> Tensor:
        """Random starts, `(count, n)`."""
        context = self.context
        return context.space.sample(count, context.scales.length, context.generator)

    def tensor(self, values: Any, dtype: torch.dtype | None = None) -> Tensor:
        objective = self.context.objective
        return torch.as_tensor(values, dtype=dtype or objective.dtype, device=objective.device)


class Strategy:
    all_modes: ClassVar[bool] = False
    """Whether steps need the Hessian's whole spectrum, and not only its lowest modes."""

    def __init__(self, run: RunContext) -> None:
        self.run = run
        self.context, self.engine = run.context, run.engine
        self.landscape, self.random = run.landscape, run.random

    def width(self, efficient: int) -> int:
        """How many walkers to run, given how many make good use of the machine."""
        return efficient

    def work(self, edges_idle: bool, may_launch: bool) -> bool:
        """Do a short spell of work that needs no walkers, and say whether there was any."""
        return False

    def launch(self, count: int) -> None:
        """Start at most `count` attempts, and at least one if the engine is empty."""
        raise NotImplementedError

    def learn(self, outcome: Outcome) -> None:
        """Take in the end of one of this strategy's searches."""

    def follow_up(self) -> None:
        """Act on all that ended in a tick. Searches launched here must not be attempts."""

    def unlisted_record(self) -> Tensor | None:
        """An unverified minimum `(n,)` below all listed ones, which a run must not end without."""
        return None

    def close(self) -> None:
        """Put into the landscape what is worth keeping of unfinished work."""

    def finished(self) -> StopReason | None:
        """A reason of the strategy's own to end the run."""
        return None
