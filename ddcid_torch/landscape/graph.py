"""The points and their connections, as the explorer, the store and `merge` build them up."""

from collections.abc import Iterable
from itertools import combinations

from ddcid_torch.landscape.identity import PointIndex, SameManifold
from ddcid_torch.landscape.points import Connection, CriticalPoint


class PointGraph:
    """`points`, `connections` and `links` only ever grow, and a point's id is its position."""

    def __init__(self) -> None:
        self.points: list[CriticalPoint] = []
        # A pass's first connection is under its id, and a hub's further ones under (id, number).
        # Those along curves are under (id, −place), apart from what the pass's descents reach.
        self.connections: dict[int | tuple[int, int], Connection] = {}
        self._connections_of: dict[int, list[Connection]] = {}
        self.links: dict[tuple[int, int], None] = {}
        self.by_index: dict[int, list[CriticalPoint]] = {}
        self.best: CriticalPoint | None = None
        self.lookup = PointIndex()
        # Ids whose visits have changed since the store last emptied this set.
        self.revisited: set[int] = set()
        # Needs the potential, so a loaded landscape has none.
        self.same_manifold: SameManifold | None = None

    def add(self, point: CriticalPoint) -> CriticalPoint:
        """Take in `point`, or add its visits to its twin. Returns the one that is listed."""
        twin = self.lookup.twin(point, self.same_manifold)
        if twin is None:
            return self.append(point)
        self.visit(twin, point.visits)
        return twin

    def append(self, point: CriticalPoint) -> CriticalPoint:
        """Take in a point that is known to be new, and give it its id."""
        point.id = len(self.points)
        self.points.append(point)
        self.by_index.setdefault(point.index, []).append(point)
        self.lookup.add(point)
        if point.index == 0 and (self.best is None or point.value < self.best.value):
            self.best = point
        return point

    def visit(self, point: CriticalPoint, times: int = 1) -> None:
        point.visits += times
        self.revisited.add(point.id)

    def connect(self, saddle: CriticalPoint, *minima: CriticalPoint | None) -> None:
        """Give an ordinary saddle its one connection, unless it has it already."""
        a, b = minima
        if saddle.id not in self.connections:
            self.append_connection(Connection(saddle, (a, b)))

    def connect_hub(self, hub: CriticalPoint, minima: Iterable[CriticalPoint | None]) -> None:
        """Join every pair of the minima below `hub`: these, and those of its earlier connections.

        With fewer than two minima it gets one connection, as an ordinary saddle would.
        """
        known = [connection.minima for connection in self.connections_of(hub)]
        ends = [*(end for pair in known for end in pair), *minima]
        reached = [end for end in dict.fromkeys(ends) if end is not None]
        joined = set(known)
        for a, b in combinations(reached, 2):
            if (a, b) not in joined and (b, a) not in joined:
                self.append_connection(Connection(hub, (a, b)))
        if ends:
            only = reached[0] if reached else None
            self.connect(hub, only, None if None in ends else only)

    def connect_along_curve(
        self, saddle: CriticalPoint, minima: tuple[CriticalPoint | None, CriticalPoint | None]
    ) -> None:
        known = (c for c in self.connections.values() if c.saddle is saddle)
        if all(set(connection.minima) != set(minima) for connection in known):
            self.append_connection(Connection(saddle, minima, along_curve=True))

    def append_connection(self, connection: Connection) -> None:
        """Take in a connection that is known to be new."""
        saddle = connection.saddle.id
        if connection.along_curve:
            self.connections[saddle, -len(self.connections)] = connection
            return
        siblings = self._connections_of.setdefault(saddle, [])
        self.connections[(saddle, len(siblings)) if siblings else saddle] = connection
        siblings.append(connection)

    def connections_of(self, point: CriticalPoint) -> list[Connection]:
        """Where the descents from `point` end: none, one connection, or several at a hub."""
        return list(self._connections_of.get(point.id, ()))

    def link(self, higher: CriticalPoint, lower: CriticalPoint) -> None:
        self.links[higher.id, lower.id] = None
