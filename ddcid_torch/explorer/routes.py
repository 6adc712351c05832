"""The kinds of attempt among which a map's effort is shared."""

from enum import Enum, auto
from typing import NamedTuple


class Start(Enum):
    """How an attempt leaves its origin."""

    KICK = auto()  # along coloured noise
    DOWN = auto()  # the same, within the origin's unstable modes
    FALL = auto()  # down one unstable mode, without noise
    BETWEEN = auto()  # part of the way to a neighbouring minimum
    ACROSS = auto()  # the same, from a stray piece of the map to another piece
    JUMP = auto()  # by one of the potential's own moves
    SYMMETRIC = auto()  # not at all, but from a random start that has a symmetry


class Route(NamedTuple):
    """From a listed point of index `source` (`None`: a random start) to index `target` (or any)."""

    source: int | None
    target: int | None
    start: Start = Start.KICK

    @property
    def prior(self) -> float:
        """Every saddle lies above a point of lower index, so climbs are the surest way to it."""
        if self.start is Start.SYMMETRIC:
            return 4
        if self.start is Start.FALL:
            return 1
        if not self.target:
            # Most descents and searches for any index end at points that others reach anyway.
            return 1 if self.source is None and self.target == 0 else 0.5
        if self.start in (Start.DOWN, Start.JUMP):
            return 3
        if self.start is not Start.KICK or self.source == self.target:
            return 1
        # The more modes a climb from a random start must go up, the more often it flies apart.
        return 3 / self.target if self.source is None else 5

    @property
    def family(self) -> "Route":
        """The same route from index 2, or from a random start to it. Such routes fare alike."""
        if self.source is None:
            return self._replace(target=self.target and min(self.target, 2))
        excess = max(self.source - 2, 0)
        return Route(self.source - excess, self.target and self.target - excess, self.start)


def routes(highest: int) -> list[Route]:
    """All that lead to points of at most the index `highest`."""
    found = [Route(None, 0), Route(0, 0), Route(0, 0, Start.JUMP)]
    for index in range(1, highest + 1):
        found += [Route(None, index), Route(index - 1, index), Route(index, index)]
        found += [Route(index, None), Route(index + 1, index, Start.DOWN)]
        found += [Route(index + 1, None, Start.DOWN)]
    # For index 1 alone, falls only take effort from the routes that find the rarest saddles.
    if highest > 1:
        found += [Route(source, None, Start.FALL) for source in range(2, highest + 2)]
    if highest:
        found += [Route(None, None), Route(0, None), Route(None, None, Start.SYMMETRIC)]
        found += [Route(0, 1, Start.BETWEEN), Route(0, 1, Start.ACROSS)]
        found += [Route(source, None, Start.JUMP) for source in (None, 0, 1)]
        found += [Route(source, 1, Start.JUMP) for source in (0, 1)]
    return found
