"""When a run should start nothing new, and when it must end."""

import math
import time

from ddcid_torch.explorer.options import Options
from ddcid_torch.explorer.pieces import Pieces
from ddcid_torch.landscape.landscape import Landscape
from ddcid_torch.landscape.points import CriticalPoint
from ddcid_torch.landscape.records import StopReason

# Discoveries have dried up if, after a drought, at most this share of the points of each index was
# reached only once; or regardless after a drought that is several times as long.
_SINGLETON_SHARE = 0.005
_LONG_DROUGHT = 3
# The more points a map has, the rarer its rarest. So a drought is at least this many attempts for
# each, up to so many in all.
_DROUGHT_PER_POINT, _AMPLE_DROUGHT = 12, 600
# Attempts stop this many ticks before the time is up, so that the last saddles get their edges.
_CLOSING_TICKS = 60
_CLOSING_SHARE = 0.2


class Stopping:
    """`drought` is the fewest fruitless attempts that `patience="auto"` waits for."""

    def __init__(self, options: Options, landscape: Landscape, began: float, drought: int) -> None:
        self._options, self._landscape, self._drought = options, landscape, drought
        self._seconds = math.inf if options.max_seconds is None else options.max_seconds
        self._deadline = began + self._seconds
        self._first = self._latest = landscape.stats.attempts
        self._finds: list[tuple[int, CriticalPoint]] = []
        self._pieces = Pieces(landscape.graph)
        self._next_estimate = 0
        self._resting = False

    def found(self, point: CriticalPoint) -> None:
        best = self._landscape.best
        if self._options.goal == "minimum" and point is not best:
            return
        if point.index <= self._options.max_index:
            self._latest, self._resting = self._landscape.stats.attempts, False
            self._finds.append((self._latest, point))

    def has_room(self, point: CriticalPoint) -> bool:
        """Whether to list one more point. Placing a flat one is slow, so it needs time too."""
        limit = self._options.max_points
        late = point.identity.flat and time.perf_counter() > self._deadline
        return not late and (limit is None or self._landscape.count() < limit)

    def allowance(self, launched: int, tick_seconds: float) -> float:
        """How many more attempts may start."""
        closing = min(_CLOSING_TICKS * tick_seconds, _CLOSING_SHARE * self._seconds)
        if self._resting or time.perf_counter() > self._deadline - closing:
            return 0
        limit = self._options.max_attempts
        return math.inf if limit is None else limit - launched

    def spent(self, launched: int) -> StopReason:
        """Why there is no allowance."""
        limit = self._options.max_attempts
        out = limit is not None and launched >= limit
        return StopReason.MAX_ATTEMPTS if out else StopReason.MAX_SECONDS

    def reason(self, edges_idle: bool) -> StopReason | None:
        options, best = self._options, self._landscape.best
        if options.target is not None and best is not None and best.value <= options.target:
            return StopReason.TARGET
        if options.max_points is not None and self._landscape.count() >= options.max_points:
            return StopReason.MAX_POINTS
        if time.perf_counter() >= self._deadline:
            return StopReason.MAX_SECONDS
        if not edges_idle:
            # A long descent from a saddle ends sooner if no fruitless attempts run beside it.
            self._resting = self._resting or self._dried_up()
            return None
        if self._resting:
            self._resting, self._next_estimate = False, 0
        return StopReason.PATIENCE if self._dried_up() else None

    def _dried_up(self) -> bool:
        patience, attempts = self._options.patience, self._landscape.stats.attempts
        fruitless = attempts - self._latest
        if isinstance(patience, int):
            return fruitless >= patience
        if patience is None or self._options.target is not None:
            return False
        shortest = min(_DROUGHT_PER_POINT * self._landscape.count(), _AMPLE_DROUGHT)
        if fruitless < max(self._drought, shortest):
            return False
        # The longer the last point took to find, the longer the next may take. Loops do not count
        # here: they change no barrier, and ever higher and rarer ones can keep turning up.
        while self._finds and self._is_loop(self._finds[-1][1]):
            self._finds.pop()
        latest = self._finds[-1][0] if self._finds else self._first
        drought = max(self._drought, latest - self._first)
        if attempts - latest >= _LONG_DROUGHT * drought:
            return True
        if attempts < max(latest + drought, self._next_estimate) or self._options.goal != "map":
            return False
        self._next_estimate = attempts + drought // 20
        graph = self._landscape.graph
        # A map in several pieces is usually missing the passes between them.
        if graph.connections and self._pieces.strays():
            return False
        sought = (ps for index, ps in graph.by_index.items() if index <= self._options.max_index)
        return all(
            sum(p.visits == 1 and not self._is_loop(p) for p in points)
            <= _SINGLETON_SHARE * len(points)
            for points in sought
        )

    def _is_loop(self, point: CriticalPoint) -> bool:
        """Whether it is a saddle whose sides lead to one minimum, up to symmetry."""
        ends = {end for way in self._landscape.graph.connections_of(point) for end in way.minima}
        return len(ends) == 1 and None not in ends
