"""Go down from every new saddle: to its two minima, or to the saddles of lower index."""

from collections import deque
from dataclasses import dataclass, field

import torch
from torch import Tensor

from ddcid_torch.explorer.strategy import Expedition, Outcome, Ticket
from ddcid_torch.landscape.points import CriticalPoint
from ddcid_torch.search.outcomes import Failure
from ddcid_torch.search.trust import Climb, Flow

# The first step off a saddle, in length scales. The flow shortens it if it is too long.
_FIRST_STEP = 0.04
# A search for a saddle of lower index begins at the lowest of these stops, in length scales.
_LINK_STOPS = (0.1, 0.15, 0.22, 0.33, 0.5, 0.75, 1.1, 1.7, 2.5)
# Flow is followed in shorter steps than other searches, and must not be lost for want of them.
_FLOW_STEPS = 3


@dataclass(eq=False)
class Way:
    """One side of one unstable mode. The ways from a saddle share their `ends`."""

    saddle: CriticalPoint
    mode: int
    sign: float
    ends: dict[float, CriticalPoint | None] = field(default_factory=dict)
    via: CriticalPoint | None = None
    """A lower saddle in which symmetry made the flow end. Any perturbed flow goes on from it."""


class Edges:
    def __init__(self, expedition: Expedition) -> None:
        self._expedition = expedition
        terrain, method = expedition.terrain, expedition.options.method
        self._flow = Flow(terrain, _FLOW_STEPS * method.max_steps, method.flow_tolerance)
        self._climb = Climb(terrain, method.max_steps)
        self._waiting: deque[Way] = deque()
        self._running = 0
        landscape = expedition.landscape
        linked = landscape._connections.keys() | {higher for higher, _ in landscape._links}
        for point in landscape.points:
            if point.id not in linked:
                self.add(point)

    @property
    def idle(self) -> bool:
        return not self._waiting and not self._running

    def add(self, point: CriticalPoint) -> None:
        options = self._expedition.options
        wanted = options.method.edges and options.goal == "map"
        if wanted and 0 < point.index <= max(options.max_index, 1):
            ends: dict[float, CriticalPoint | None] = {}
            modes = range(max(point.index - 2, 0), point.index)
            self._waiting.extend(Way(point, m, sign, ends) for m in modes for sign in (1.0, -1.0))

    def launch(self, room: int) -> int:
        """Start as many waiting searches as there is room for, and say how many that was."""
        ways = [self._waiting.popleft() for _ in range(min(room, len(self._waiting)))]
        for flowing in (True, False):
            if group := [way for way in ways if (way.saddle.index == 1) == flowing]:
                self._launch(group, flowing)
        self._running += len(ways)
        return len(ways)

    def learn(self, outcome: Outcome) -> None:
        self._running -= 1
        way: Way = outcome.ticket.plan
        landscape, point = self._expedition.landscape, outcome.point
        if way.saddle.index > 1:
            if point and point.index < way.saddle.index and point.value < way.saddle.value:
                landscape._link(way.saddle, point)
            return
        if point is not None and point.index > 0 and point.value < (way.via or way.saddle).value:
            way.via = point
            self._waiting.appendleft(way)
        elif point is not None and point.index == 0 and point.value <= way.saddle.value:
            way.ends[way.sign] = point
        elif outcome.failure in (Failure.LEFT_REGION, Failure.DIVERGED, Failure.FLAT):
            way.ends[way.sign] = None
        if len(way.ends) == 2:
            landscape._connect(way.saddle, way.ends[1.0], way.ends[-1.0])

    def _launch(self, ways: list[Way], flowing: bool) -> None:
        expedition = self._expedition
        length = expedition.terrain.scales.length
        probe = expedition.modes.at([way.via or way.saddle for way in ways])
        slots = (list(range(len(ways))), [way.mode for way in ways])
        stride = (_FIRST_STEP if flowing else _LINK_STOPS[0]) * length
        heading = expedition.tensor([way.sign for way in ways])[:, None] * probe.modes[slots]
        step = stride * heading if flowing else self._to_valley(probe.x, length * heading)
        indices = [way.saddle.index - 1 for way in ways]
        tickets = [
            Ticket(way.saddle, way, index, attempt=False)
            for way, index in zip(ways, indices, strict=True)
        ]
        walkers = expedition.terrain.walkers(tickets, probe.x, near=probe)
        walkers.step, walkers.radius = step, torch.full_like(walkers.radius, stride)
        if flowing:
            walkers.value, walkers.change = probe.value, probe.eigenvalues[slots][:, None] * step
        walkers.index = expedition.tensor(indices, torch.long)
        expedition.engine.launch(self._flow if flowing else self._climb, walkers)

    def _to_valley(self, x: Tensor, heading: Tensor) -> Tensor:
        """The step to where g first stops falling. From short of it, a climb only comes back."""
        steps = self._expedition.tensor(_LINK_STOPS)[:, None, None] * heading
        values = torch.stack([self._expedition.terrain.objective.gradient(x + s)[0] for s in steps])
        falls = (values[1:] < values[:-1]).cumprod(dim=0).sum(dim=0)
        return steps[falls, torch.arange(len(x), device=x.device)]
