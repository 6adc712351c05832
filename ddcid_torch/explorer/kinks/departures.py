"""Attempts that set out from listed minima, with a memory of what each has tried."""

import math
from collections import Counter
from collections.abc import Iterable
from itertools import islice

import networkx as nx
import numpy as np
import scipy

from ddcid_torch.explorer.kinks.moves import KinkMoves, Move
from ddcid_torch.explorer.kinks.recorder import Launcher
from ddcid_torch.explorer.strategy import RunTask
from ddcid_torch.landscape.points import Connection, CriticalPoint
from ddcid_torch.search.kinks.context import length_of

# An origin is the least tried of this many drawn at random.
_RIVALS = 4
# This many pairs of minima, whose sorted coordinates are most alike, are aligned and compared.
_PAIRS = 12
# Each search for a pass from one of a pair makes it count as this many times as far apart.
_DISCOURAGEMENT = 1.3
# Between nets further apart than this, in length scales, a straight line is no guide to a pass.
_NET_REACH = 2.5
# How often each way out of a single minimum is tried. Ridges are cheapest, and join minima that are
# a hair apart. In a net, many other passes are hubs.
_WAYS_OUT = {Move.RIDGE: 12.0, Move.THIN: 2.0, Move.CLIMB: 2.0, Move.BETWEEN: 2.0}

Pair = tuple[CriticalPoint, CriticalPoint]


class Departures:
    def __init__(self, launcher: Launcher) -> None:
        self.moves = KinkMoves(launcher)
        self._launcher, self._register = launcher, launcher.register
        self._random = launcher.run.random
        self._tries: Counter[tuple[Move, CriticalPoint]] = Counter()
        # Between aligned minima. A pair that has been tried is infinitely far apart.
        self._distances: dict[Pair, float] = {}

    def launch(
        self, task: RunTask, move: Move, origins: list[CriticalPoint], others: list[CriticalPoint]
    ) -> None:
        """One move from one of the `origins`. A pass is sought towards one of the `others`."""
        if move is Move.BETWEEN and (pair := self._nearest_pair(origins, others)):
            origin, search = pair[0], self.moves.between(*pair)
            self._distances[pair] = self._distances[pair[::-1]] = math.inf
            self._tries[move, pair[1]] += 1
        else:
            move = Move.CLIMB if move is Move.BETWEEN else move
            rivals = [origins[i] for i in self._random.integers(len(origins), size=_RIVALS)]
            origin = min(rivals, key=lambda minimum: self._tries[move, minimum])
            search = self.moves.away_from(origin, move)
        self._tries[move, origin] += 1
        task.origin, task.index = origin, move.index
        self._launcher.launch(task, self.moves.followed_up(origin, search))

    def cross(self, origins: list[CriticalPoint], others: list[CriticalPoint]) -> None:
        """One attempt at a pass that leads out of `origins`, towards the `others` if it can."""
        pools = {move: [m for m in origins if self.moves.is_open(m, move)] for move in _WAYS_OUT}
        weights = np.array([weight * bool(pools[move]) for move, weight in _WAYS_OUT.items()])
        # The more minima a piece has, the likelier that a ridge only leads to another of its own.
        weights[0] /= len(origins)
        move = list(pools)[self._random.choice(len(pools), p=weights / weights.sum())]
        self.launch(RunTask(), move, pools[move], others)

    def _nearest_pair(
        self, origins: list[CriticalPoint], others: list[CriticalPoint]
    ) -> Pair | None:
        """No reordering or change of signs brings points nearer than their sorted sizes are."""
        if not others:
            return None
        sizes, tries = [], []
        for side in (origins, others):
            sizes.append(np.sort(np.abs([minimum.x.numpy() for minimum in side])))
            tries.append([self._tries[Move.BETWEEN, minimum] for minimum in side])
        penalties = _DISCOURAGEMENT ** np.add.outer(*tries).clip(max=100)
        costs = scipy.spatial.distance.cdist(*sizes) * penalties
        ranked = (divmod(int(k), len(others)) for k in costs.argsort(None))
        pairs = (((origins[i], others[j]), penalties[i, j]) for i, j in ranked)
        untried = (p for p in pairs if p[0][0] is not p[0][1] and self._distance(p[0]) < math.inf)
        costs = {pair: self._distance(pair) * penalty for pair, penalty in islice(untried, _PAIRS)}
        context = self._register.context
        reach = _NET_REACH * context.length if context.function.units.layers else math.inf
        near = (pair for pair in costs if self._distance(pair) < reach)
        return min(near, key=costs.__getitem__, default=None)

    def _distance(self, pair: Pair) -> float:
        if pair not in self._distances:
            x = self._register.position(pair[0])
            self._distances[pair] = length_of(self._register.aligned(pair[1], x) - x)
        return self._distances[pair]


def pieces(
    minima: list[CriticalPoint], connections: Iterable[Connection]
) -> list[list[CriticalPoint]]:
    """The connected pieces of a map, largest first, each in the order of `minima`."""
    joined = nx.utils.UnionFind(minima)
    for connection in connections:
        if None not in connection.minima:
            joined.union(*connection.minima)
    groups: dict[CriticalPoint, list[CriticalPoint]] = {}
    for minimum in minima:
        groups.setdefault(joined[minimum], []).append(minimum)
    return sorted(groups.values(), key=len, reverse=True)
