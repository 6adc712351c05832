"""The plan of `connect` where Hessians are dear: sketch a chain first, and verify only that."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import networkx as nx
import torch
from torch import Tensor

from ddcid_torch.curvature.local_model import norm
from ddcid_torch.explorer.joining import FEW_VARIABLES, Joining
from ddcid_torch.explorer.methods import Adaptive
from ddcid_torch.explorer.sketch import Crossing, Gap, Sighting, Sketch
from ddcid_torch.explorer.strategy import Outcome, RunContext, RunTask
from ddcid_torch.landscape.points import CriticalPoint
from ddcid_torch.landscape.records import StopReason
from ddcid_torch.search.bfgs_phases import BfgsClimb, BfgsDescent
from ddcid_torch.search.dragging import FIRST_STEP
from ddcid_torch.search.inverse_hessian import MOST_VARIABLES
from ddcid_torch.search.phase import Phase

BFGS_EDGES = (
    "Saddles were joined to their minima by BFGS descents, as gradient flow is dear here. The "
    "barriers hold either way, but the flow may end in other minima. To follow it, turn off the "
    "method's quasi_newton."
)
_UNVERIFIED = (
    "Saddles are verified only as part of a whole chain, so {count} that were sketched on the way "
    "are not listed. A resumed run must find them again: one longer run is quicker."
)
# At first and after this many drags, which cost about as much, a band splits the widest gap.
_DRAGS = 8
# A gap of fewer length scales than this needs no band, as drags find their way across it.
_NARROW = 3.5


@dataclass(eq=False, kw_only=True)
class CheckTask(RunTask):
    """The search that verifies one point of a sketched crossing."""

    crossing: Crossing
    attempt: bool = False


class Scouting(Joining):
    """A sketched saddle costs about as many gradients as one Hessian, and most lead nowhere."""

    @staticmethod
    def suits(run: RunContext) -> bool:
        """For a smooth net without a closed form. Elsewhere gradient flow is affordable."""
        objective, method = run.context.objective, run.options.method
        return (
            FEW_VARIABLES < objective.dim <= MOST_VARIABLES
            and objective.prices.numbers > 0
            and objective.potential.smooth
            and not objective.closed_form
            and objective.space.region.open
            and objective.space.constraints is None
            and objective.eps == torch.finfo(torch.float64).eps
            and isinstance(method, Adaptive)
            and method.quasi_newton
        )

    def __init__(self, run: RunContext) -> None:
        super().__init__(run)
        steps = run.options.method.max_steps
        self._descent = BfgsDescent(self.context, steps)
        self._climb = BfgsClimb(self.context, steps)
        self._sketch: Sketch | None = None
        self._drags_left = 0
        self._sightings: dict[CriticalPoint, Sighting] = {}
        self._sides: list[CriticalPoint] = []
        """The verified minima of the crossing that is being checked."""
        limit = run.options.max_attempts
        self._last_attempt = math.inf if limit is None else self.landscape.stats.attempts + limit

    def learn(self, outcome: Outcome) -> None:
        task, point = outcome.task, outcome.point
        if not isinstance(task, CheckTask):
            super().learn(outcome)
        elif point is None or point.index != task.index:
            self._drop(task.crossing)
        elif point.index == 0:
            self._sides.append(point)
            self._check(task.crossing)
        else:
            self._join(point, outcome.x, task.crossing)
            self._drop(task.crossing)

    def close(self) -> None:
        super().close()
        if self._sketch is not None and self._sketch.crossings and self._pass == math.inf:
            self.landscape.notes.append(_UNVERIFIED.format(count=len(self._sketch.crossings)))

    def finished(self) -> StopReason | None:
        joined = self._pass < math.inf
        if joined and (self.run.options.patience is not None or self._ends[0] is self._ends[1]):
            return StopReason.CONNECTED
        idle = self._gaps is not None and not len(self.engine)
        spent = idle and self.landscape.stats.attempts >= self._last_attempt
        return StopReason.MAX_ATTEMPTS if spent else None

    def _narrow(self, edges_idle: bool, may_launch: bool) -> Iterator[None] | None:
        if self._gaps is None or len(self.engine) or self.finished() is StopReason.CONNECTED:
            return None
        sketch = self._updated_sketch()
        joined = self._joined(sketch)
        a, b = sketch.ends
        if nx.has_path(joined, a, b):
            steps = nx.utils.pairwise(nx.shortest_path(joined, a, b, weight="unverified"))
            self._check(next(filter(None, (joined.edges[step]["crossing"] for step in steps))))
            return None
        if not may_launch or self.landscape.stats.attempts >= self._last_attempt:
            return None
        gap = sketch.next_gap(joined)
        if self._drags_left == 0:
            self._drags_left = _DRAGS
            return self._split(sketch, gap)
        self._drags_left -= 1
        self.landscape.stats.attempts += 1
        return sketch.extend(gap)

    def _split(self, sketch: Sketch, gap: Gap) -> Iterator[None]:
        """The curve itself will not do, as it need be no lower than the points that were given."""
        a, b = gap
        corners = torch.stack([a.x, self.context.space.align(b.x, a.x)])
        if torch.dist(*corners) < _NARROW * self.context.scales.length:
            return
        if gap == sketch.ends:
            corners = self._bridges.between(*self.landscape.ends)
        path = yield from self._bridges.lowered(corners, max(a.value, b.value))
        yield from sketch.descend_along(path)

    def _check(self, crossing: Crossing) -> None:
        """Its minima come first, so that the saddle is joined to them as soon as it is listed."""
        phase: Phase = self._climb
        x, index = crossing.saddle.x, 1
        if len(self._sides) < 2:
            phase, x, index = self._descent, crossing.stops[len(self._sides)], 0
        task = CheckTask(crossing=crossing, index=index)
        walkers = self.context.walkers([task], x[None])
        walkers.tracked_modes[:, 0] = crossing.mode
        self.engine.launch(phase, walkers)

    def _join(self, saddle: CriticalPoint, x: Tensor, crossing: Crossing) -> None:
        """The sketched descents count only if they began on either side of the saddle, at `x`."""
        near = norm(x - crossing.saddle.x) < FIRST_STEP / 2 * self.context.scales.length
        if near and all(minimum.value <= saddle.value for minimum in self._sides):
            self.landscape.graph.connect(saddle, *self._sides)
            if BFGS_EDGES not in self.landscape.notes:
                self.landscape.notes.append(BFGS_EDGES)

    def _drop(self, crossing: Crossing) -> None:
        """Once it has been checked, the landscape has the crossing or there is none."""
        assert self._sketch is not None
        self._sketch.crossings.remove(crossing)
        self._sides = []

    def _joined(self, sketch: Sketch) -> nx.Graph:
        """The minima, with an edge for each pass below that of the lowest verified chain."""
        joined = nx.Graph()
        joined.add_nodes_from(sketch.minima)
        for crossing in sketch.crossings:
            if crossing.saddle.value < self._pass:
                joined.add_edge(*crossing.minima, crossing=crossing, unverified=1)
        for connection in self.landscape.graph.connections.values():
            saddle = connection.saddle
            if saddle.value + saddle.identity.value_tolerance < self._pass and all(
                connection.minima
            ):
                ends = (self._sightings[end] for end in connection.minima if end)
                joined.add_edge(*ends, crossing=None, unverified=0)
        return joined

    def _updated_sketch(self) -> Sketch:
        """The sketch, with every verified point in it."""
        sketch = self._sketch = self._sketch or self._new_sketch()
        for point in self.landscape.graph.points:
            if point in self._sightings:
                continue
            sighting = self._sighting(point)
            if point.index:
                sketch.add_saddle(sighting)
            else:
                # Verification may tell apart minima that the sketch took for one.
                free = [m for m in sketch.minima if m not in self._sightings.values()]
                if (twin := sketch.twin(sighting, free)) is None:
                    sketch.add_minimum(sighting)
                sighting = twin or sighting
            self._sightings[point] = sighting
        return sketch

    def _new_sketch(self) -> Sketch:
        a, b = self.landscape.ends
        self._sightings = {end: self._sighting(end) for end in (a, b)}
        ends = self._sightings[a], self._sightings[b]
        return Sketch(self.context, ends, flat=a.identity.flat or b.identity.flat)

    def _sighting(self, point: CriticalPoint) -> Sighting:
        return Sighting(self.run.modes.positions([point])[0], point.value)
