"""The plan of `connect`: a low curve, then a chain of saddles, then any lower pass."""

import math
import time
from collections.abc import Iterator
from dataclasses import dataclass

import torch

from ddcid_torch.explorer.advice import runs_away
from ddcid_torch.explorer.bridges import Bridges
from ddcid_torch.explorer.gaps import Gaps
from ddcid_torch.explorer.mapping import Mapping
from ddcid_torch.explorer.routes import Route
from ddcid_torch.explorer.strategy import Outcome, RunContext, RunTask
from ddcid_torch.landscape.points import CriticalPoint
from ddcid_torch.landscape.records import StopReason
from ddcid_torch.search.outcomes import Failure

# With more variables than this, a climb in a random direction is dear and seldom leads the right
# way. Such climbs then start only once bands have failed.
FEW_VARIABLES = 250
# With fewer, they grow this many times as numerous after each band, and the run goes on for this
# many attempts for each walker without a lower pass.
_RANDOM_GROWTH, _ATTEMPTS_PER_WALKER = 4, 4
_FEWEST_ATTEMPTS = 12
_MOST_WALKERS = 64
# Before the run's end, the curve follows a new chain only if that takes this share off its rise.
_EARLY_GAIN = 0.25
# An end's descent that runs out of steps goes on, at most this many times.
_END_RESUMPTIONS = 8
# How a descent can end in a valley that is too level to settle in.
_CREEPING = (Failure.STALLED, Failure.FLAT, Failure.UNRESOLVED_INDEX)
# Seconds of work on bands after which the run gets to report progress, or to stop.
_SLICE = 0.1


@dataclass(eq=False, kw_only=True)
class EndTask(RunTask):
    """The descent from xa (0) or xb (1)."""

    end: int
    resumptions: int = 0


class Joining(Mapping):
    """Bands across the gaps between known minima show where to climb for saddles.

    The first band follows the curve from xa to xb. Once a chain exists, only the passes below its
    highest saddle count as known, so the same moves look for a way round that saddle.
    """

    def __init__(self, run: RunContext) -> None:
        super().__init__(run)
        self._cheap = self.context.objective.dim <= FEW_VARIABLES
        self._bridges = Bridges(run, self._cheap)
        self._job: Iterator[None] | None = self._bridges.first_curve()
        starts = self.context.objective.starts
        self._unstarted = [(EndTask(end=row), starts[row]) for row in (0, 1)]
        self._ends: dict[int, CriticalPoint] = {}
        self._gaps: Gaps | None = None
        self._seen = (-1, -1)
        self._pass = self._followed = math.inf
        """The top of the lowest chain, and of the last one that the curve was laid along."""
        self._improved_at = 0
        self._bridged_at = -1
        self._fruitless = 0
        """Bands since the last new point."""
        self._random_climbs = 0
        """How many more may start before the next band."""
        self._width = 1

    def width(self, efficient: int) -> int:
        self._width = min(efficient, _MOST_WALKERS)
        return self._width

    def work(self, edges_idle: bool, may_launch: bool) -> bool:
        self._job = self._job or self._next_job(edges_idle, may_launch)
        if self._job is None:
            return False
        until = time.perf_counter() + _SLICE
        if not any(time.perf_counter() > until for _ in self._job):
            self._job = None
        return True

    def close(self) -> None:
        self._bridges.update_curve()

    def launch(self, count: int) -> None:
        starts, bridges = self.context.objective.starts, self._bridges
        if self._unstarted:
            due, self._unstarted = self._unstarted[:count], self._unstarted[count:]
            self.moves.search([task for task, _ in due], torch.stack([x for _, x in due]))
        if not bridges.count:
            return
        leads, bridges.leads = bridges.leads[:count], bridges.leads[count:]
        if leads:
            x = torch.stack([lead.x for lead in leads]).to(starts)
            tangents = torch.stack([lead.tangent for lead in leads]).to(starts)
            self.moves.search([RunTask(index=lead.index) for lead in leads], x, tangents)
        # A band that gave no lead must not end the run.
        wanted = self._random_climbs if len(self.engine) else max(self._random_climbs, 1)
        climbs = min(wanted, count - len(leads))
        self._random_climbs = max(self._random_climbs - climbs, 0)
        self.explore(climbs)

    def allows(self, route: Route) -> bool:
        return route == Route(0, 1) or (route == Route(1, 1) and self.landscape.count(1) > 0)

    def origins(self, index: int, count: int) -> list[CriticalPoint]:
        if index > 0 or self._gaps is None:
            return super().origins(index, count)
        sides = (self._gaps.sides[side] for side in self.random.integers(2, size=count))
        return [side[int(self.random.random() ** 2 * len(side))] for side in sides]

    def learn(self, outcome: Outcome) -> None:
        super().learn(outcome)
        task, point = outcome.task, outcome.point
        if outcome.new:
            self._fruitless = 0
        if isinstance(task, EndTask):
            if point is not None and point.index == 0:
                self._ends[task.end] = point
            else:
                self._resume_or_refuse(task, outcome)

    def follow_up(self) -> None:
        landscape = self.landscape
        known = (len(landscape.graph.connections), landscape.count(0))
        if len(self._ends) < 2 or self._seen == known:
            return
        self._seen = known
        a, b = self._ends[0], self._ends[1]
        landscape.settings["ends"] = [a.id, b.id]
        height = a.value + landscape.barrier(a, b)
        if height < self._pass:
            self._pass, self._improved_at = height, landscape.stats.attempts
        self._gaps = self._gaps or Gaps(self.run, (a, b))
        self._gaps.flood(height)

    def finished(self) -> StopReason | None:
        if self._pass == math.inf:
            return None
        waited = self.landscape.stats.attempts - self._improved_at
        if self._cheap:
            done = waited >= max(_FEWEST_ATTEMPTS, _ATTEMPTS_PER_WALKER * self._width)
        else:
            # A chain that is as low as the band is all that the band promised.
            done = waited >= _FEWEST_ATTEMPTS or self._pass <= self._bridges.bound < math.inf
        done = done and self.run.options.patience is not None
        return StopReason.CONNECTED if done or self._ends[0] is self._ends[1] else None

    def _resume_or_refuse(self, task: EndTask, outcome: Outcome) -> None:
        objective = self.context.objective
        cause = outcome.failure.message if outcome.failure else "It ended at a saddle."
        # Under weight decay there is a minimum, however slowly a descent creeps towards it.
        creeps = outcome.failure in _CREEPING and objective.potential._unfading > 0
        unfinished = creeps or outcome.failure is Failure.STEP_LIMIT
        if runs_away(objective, outcome):
            cause += f" {objective.potential.runaway_advice}"
        elif unfinished and task.resumptions < _END_RESUMPTIONS:
            again = EndTask(end=task.end, resumptions=task.resumptions + 1, attempt=False)
            self._unstarted.append((again, outcome.x.to(objective.starts)))
            return
        raise ValueError(f"no minimum was found below x{'ab'[task.end]}. {cause}")

    def _next_job(self, edges_idle: bool, may_launch: bool) -> Iterator[None] | None:
        bridges, landscape = self._bridges, self.landscape
        closing = not may_launch or self.finished() is not None
        new_chain = self._pass < self._followed and bridges.would_gain(self._pass)
        if new_chain and (closing or bridges.would_gain(self._pass, _EARLY_GAIN)):
            self._followed = self._pass
            chain = landscape.path(*landscape.ends) or landscape.ends[:1]
            return bridges.curve_along(self.run.modes.positions(chain), aligned=False)
        return self._narrow(edges_idle, may_launch)

    def _narrow(self, edges_idle: bool, may_launch: bool) -> Iterator[None] | None:
        """The next piece of work on the gaps between the ends, if any is due."""
        bridges, landscape = self._bridges, self.landscape
        closing = not may_launch or self.finished() is not None
        # Searches that are under way may close the gap, or move it, so they end first.
        busy = bridges.leads or self._random_climbs or len(self.engine) or not edges_idle
        if closing or busy or self._gaps is None or landscape.stats.attempts == self._bridged_at:
            return None
        climbs = _RANDOM_GROWTH**bridges.count - 1 if self._cheap else self._fruitless
        self._random_climbs = min(climbs, _ATTEMPTS_PER_WALKER * self._width)
        self._bridged_at = landscape.stats.attempts
        self._fruitless += 1
        return bridges.bridge(*self._gaps.take())
