"""The adaptive method's plan for a map: try what still yields points that are rarely seen."""

import bisect
import itertools
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from torch import Tensor

from ddcid_torch.explorer.bandit import Bandit, NestedBandit
from ddcid_torch.explorer.known_minima import AttemptTask, KnownMinima
from ddcid_torch.explorer.methods import Adaptive
from ddcid_torch.explorer.moves import Moves
from ddcid_torch.explorer.neighbours import Neighbours
from ddcid_torch.explorer.pieces import Pieces
from ddcid_torch.explorer.routes import Route, Start, routes
from ddcid_torch.explorer.soft_modes import SoftModes
from ddcid_torch.explorer.strategy import Outcome, RunContext, RunTask, Strategy
from ddcid_torch.landscape.points import CriticalPoint
from ddcid_torch.problem.potential import Jump
from ddcid_torch.search.diffusion import Colour

# How far an escape goes before its inertia counts, in length scales; each is blurred twofold.
_REACHES = (0.1, 0.35, 1.2)
# A route's reaches grow by this factor when a kick falls back, and shrink by it when one does not,
# between their own size and this multiple of it.
_STRETCH, _MOST_STRETCH = 1.04, 8
# An origin is the most promising of this many drawn at random.
_RIVALS = 6
# This share of escapes begins low down, where users look first and the global minimum is.
_LOW_SHARE = 0.2
# Low means among this many of the lowest minima, or this fraction of them if that is more.
_LOW_POINTS, _LOW_FRACTION = 16, 0.1
# Descents that may run before any has ended; more would mostly find the same minimum.
_FIRST_WAVE = 32
# Where walkers move one after another, more would only put off the finds that later searches start
# from. The two flows from a saddle still share their steps.
_UNBATCHED_WALKERS = 2
# This share of descents runs to the end regardless, so that a minimum's close twin is still found.
_THOROUGH_SHARE = 0.2
# A map that grows quickly is in pieces anyway, and aligning minima to join them is dear. So that
# waits until there have been this many attempts for each point.
_ATTEMPTS_PER_POINT = 4
# A point counts as a find by this power of its visits, so that common ones count for little.
_RARITY_POWER = -1.5


@dataclass(eq=False, kw_only=True)
class RouteTask(AttemptTask):
    """An attempt, with the numbers of the route, and the kick or jump, that get the credit."""

    route: int
    kick: int | None = None


class Mapping(Strategy):
    def __init__(self, run: RunContext) -> None:
        super().__init__(run)
        method = run.options.method
        assert isinstance(method, Adaptive)
        self.moves = Moves(run, method)
        self.moves.end_descents_at(KnownMinima(run).reached)
        self._highest = min(run.options.max_index, self.context.objective.dim)
        self._routes = routes(self._highest)
        colours = list(Colour) if method.colours else [Colour.WHITE]
        self._kicks = list(itertools.product(colours, _REACHES))
        # A single mode has the most distinct directions to get through.
        self._kick_priors = [1 + (colour is Colour.ONE_MODE) for colour, _ in self._kicks]
        families = [route.family for route in self._routes]
        self._by_route = NestedBandit(families, self.random, method.learn)
        self._by_kick: dict[Route, Bandit] = {}
        self._stretches: dict[Route, float] = defaultdict(lambda: 1.0)
        self._soft_modes = SoftModes(run, self.moves.climb)
        self._pieces = Pieces(self.landscape.graph)
        self._neighbours = Neighbours(run, self._pieces)
        self._learns = method.learn
        self._tries: dict[int, int] = defaultdict(int)
        self._yields: dict[int, float] = defaultdict(float)
        self._ranking: list[CriticalPoint] = []
        starts = range(len(self.context.objective.starts))
        # A start may lie beside a minimum or a saddle, and the user means whichever it is.
        self._first = [(row, index) for index in (0, None)[: 1 + self._highest] for row in starts]

    def width(self, efficient: int) -> int:
        return efficient if self.moves.descent.batched else _UNBATCHED_WALKERS

    def launch(self, count: int) -> None:
        count -= self._soft_modes.launch(count)
        if self._soft_modes.dear and self._beginning():
            # The user's own starts, one at a time, until there is a minimum to climb from.
            count = int(not len(self.engine))
        first, self._first = self._first[:count], self._first[count:]
        if first:
            x = self.context.objective.starts[[row for row, _ in first]]
            self.moves.search([RunTask(index=index) for _, index in first], x)
        room = min(count, _FIRST_WAVE - len(self.engine)) if self._beginning() else count
        self.explore(max(0, min(room, count - len(first))))

    def explore(self, count: int) -> None:
        if not count:
            return
        priors = [route.prior * self.allows(route) for route in self._routes]
        shares = np.bincount(self._by_route.draw(count, priors), minlength=len(priors))
        fresh, escapes, jumps, falls = [], [], [], []
        for number in np.flatnonzero(shares).tolist():
            route = self._routes[number]
            tasks = self._tasks(number, int(shares[number]))
            if route.start is Start.JUMP:
                jumps += tasks
            elif route.start is Start.FALL:
                falls += tasks
            elif route.start in (Start.BETWEEN, Start.ACROSS):
                origins = [task.origin for task in tasks if task.origin]
                across = route.start is Start.ACROSS
                self.moves.place(tasks, self._neighbours.midway(origins, across))
            elif route.start is Start.SYMMETRIC:
                self.moves.place(tasks, self._symmetric_starts(len(tasks)))
            elif route.source is None:
                fresh += tasks
            else:
                escapes += tasks
        if fresh:
            self.moves.search(fresh, self.run.sample(len(fresh)))
        if jumps:
            self._jump(jumps)
        if falls:
            self.moves.fall(falls)
        if escapes:
            colours, reaches = zip(*(self._kicks[t.kick or 0] for t in escapes), strict=True)
            blur = 2 ** self.random.uniform(-1, 1, len(escapes))
            taken = [self._routes[task.route].family for task in escapes]
            stretched = blur * reaches * [self._stretches[route] for route in taken]
            down = [route.start is Start.DOWN for route in taken]
            self.moves.escape(escapes, colours, stretched.tolist(), down)

    def allows(self, route: Route) -> bool:
        if route == Route(None, 0):
            return True
        if self._beginning() or (route.start is Start.JUMP and not self._jumps):
            return False
        if route.start is Start.SYMMETRIC:
            return self._has_symmetric_starts
        if route.start is Start.ACROSS:
            slow = self.landscape.stats.attempts >= _ATTEMPTS_PER_POINT * self.landscape.count()
            return slow and self.run.options.method.edges and bool(self._pieces.strays())
        fewest = 2 if route.start is Start.BETWEEN else 1
        return route.source is None or self.landscape.count(route.source) >= fewest

    def origins(self, index: int, count: int) -> list[CriticalPoint]:
        listed = self.landscape.graph.by_index[index]
        lowest = self._low_minima() if index == 0 else listed
        chosen = []
        for low, *lots in self.random.random((count, 1 + _RIVALS)).tolist():
            pool = lowest if low < _LOW_SHARE else listed
            rivals = [pool[int(lot * len(pool))] for lot in lots]
            chosen.append(max(rivals, key=self._promise) if self._learns else rivals[0])
            self._tries[chosen[-1].id] += 1
        return chosen

    def learn(self, outcome: Outcome) -> None:
        task, point = outcome.task, outcome.point
        if not isinstance(task, RouteTask):
            return
        # Reaching a point that few searches reach is evidence of a move that finds new ones.
        rarity = 0.0
        if point and point is not task.origin and point.index <= self._highest:
            rarity = point.visits**_RARITY_POWER
        route = self._routes[task.route].family
        cost = self.moves.cost(task, placed=route.start not in (Start.KICK, Start.DOWN))
        self._by_route.reward(task.route, rarity, cost)
        if task.kick is not None:
            self._by_kick[route].reward(task.kick, rarity, cost)
            stretch = self._stretches[route] * _STRETCH ** (1 if point is task.origin else -1)
            self._stretches[route] = min(max(stretch, 1.0), _MOST_STRETCH)
        if task.origin is not None:
            self._yields[task.origin.id] += rarity

    def _beginning(self) -> bool:
        """Escapes need a minimum, so descents come first, unless they prove to find none."""
        return not self.landscape.count() and not self.landscape.stats.failures

    @cached_property
    def _jumps(self) -> Sequence[Jump]:
        return self.context.objective.potential._jumps()

    @cached_property
    def _has_symmetric_starts(self) -> bool:
        context = self.context
        free = context.space.region.open and context.space.constraints is None
        sample = context.objective.potential._symmetric_sample
        return free and sample(1, context.generator) is not None

    def _symmetric_starts(self, count: int) -> Tensor:
        x = self.context.objective.potential._symmetric_sample(count, self.context.generator)
        assert x is not None
        return self.context.space.restrict(x)

    def _tasks(self, number: int, count: int) -> list[RouteTask]:
        route = self._routes[number]
        tasks = [
            RouteTask(route=number, index=route.target, may_end_early=lot > _THOROUGH_SHARE)
            for lot in self.random.random(count).tolist()
        ]
        if route.start is Start.ACROSS:
            strays = self._pieces.strays()
            for task in tasks:
                task.origin = strays[self.random.integers(len(strays))]
        elif route.source is not None:
            for task, origin in zip(tasks, self.origins(route.source, count), strict=True):
                task.origin = origin
        if route.start is Start.JUMP:
            priors = [1] * len(self._jumps)
        elif route.start in (Start.KICK, Start.DOWN) and route.source is not None:
            priors = self._kick_priors
        else:
            return tasks
        if route.family not in self._by_kick:
            self._by_kick[route.family] = Bandit(len(priors), self.random, self._learns)
        for task, kick in zip(tasks, self._by_kick[route.family].draw(count, priors), strict=True):
            task.kick = kick
        return tasks

    def _jump(self, tasks: list[RouteTask]) -> None:
        space = self.context.space
        x = self.run.sample(len(tasks))
        if rows := [row for row, task in enumerate(tasks) if task.origin]:
            x[rows] = self.run.modes.positions([task.origin for task in tasks if task.origin])
        for number, jump in enumerate(self._jumps):
            if rows := [row for row, task in enumerate(tasks) if task.kick == number]:
                x[rows] = space.restrict(jump(space.embed(x[rows]), self.context.generator))
        self.moves.place(tasks, space.region.reflect(x))

    def _promise(self, point: CriticalPoint) -> float:
        """An untried origin is presumed to yield a new point every time."""
        return (self._yields[point.id] + 1) / (self._tries[point.id] + 1)

    def _low_minima(self) -> list[CriticalPoint]:
        minima = self.landscape.graph.by_index[0]
        for point in minima[len(self._ranking) :]:
            bisect.insort(self._ranking, point, key=lambda point: point.value)
        return self._ranking[: max(_LOW_POINTS, int(_LOW_FRACTION * len(minima)))]
