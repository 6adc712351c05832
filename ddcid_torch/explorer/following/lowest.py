"""Where one minimum overtakes another as the lowest."""

import itertools
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field

import scipy

from ddcid_torch.explorer.following.tracing import Trace
from ddcid_torch.search.continuation import segments
from ddcid_torch.search.continuation.corrector import Solution
from ddcid_torch.search.continuation.family import Family

# Values closer than this many times their rounding are a tie, as between mirror images.
_TIE = 100


@dataclass(eq=False)
class Arc:
    """A stretch of minima on one `branch`, ascending in s. It ends at any fold."""

    branch: int
    segments: list[tuple[Solution, Solution]]
    known: dict[float, Solution] = field(default_factory=dict)

    @property
    def ends(self) -> tuple[float, float]:
        return self.segments[0][0].s, self.segments[-1][1].s

    def covers(self, s: float) -> bool:
        return self.ends[0] <= s <= self.ends[1]

    def segment(self, s: float) -> tuple[Solution, Solution]:
        return next((a, b) for a, b in self.segments if s <= b.s)

    def at(self, family: Family, s: float) -> Solution:
        if s not in self.known:
            self.known[s] = segments.at_position(family, *self.segment(s), s)
        return self.known[s]


def overtakings(family: Family, traces: list[Trace]) -> Iterator[tuple[int, Solution]]:
    """The branch that becomes lowest as s rises, and its solution there, for each such place.

    A minimum that hands over to one born from it overtakes nothing: that is a change of index.
    """
    arcs = [arc for number, trace in enumerate(traces) for arc in _arcs(number, trace)]
    ends = (end for arc in arcs for end in arc.ends)
    leader: Arc | None = None
    for low, high in itertools.pairwise(sorted({*family.axis.nodes, *ends})):
        rivals = [arc for arc in arcs if arc.covers(low) and arc.covers(high)]
        # A corrector that fails on a segment it has passed before is beside a singular point.
        with suppress(segments.BranchLost):
            if rivals and (leader is None or leader not in rivals):
                leader = _lowest(family, rivals, low, rivals[0])
            while leader in rivals and (rival := _lowest(family, rivals, high, leader)) != leader:
                low, rival = _first_to_pass(family, rivals, leader, rival, low, high)
                if _steeper(rival.at(family, low), leader.at(family, low), family):
                    yield rival.branch, rival.at(family, low)
                leader = rival


def _first_to_pass(
    family: Family, rivals: list[Arc], leader: Arc, rival: Arc, low: float, high: float
) -> tuple[float, Arc]:
    """Where `leader` stops being lowest, and to whom, given that `rival` is lower at `high`."""

    def lead(s: float) -> float:
        return rival.at(family, s).value - leader.at(family, s).value

    while lead(low) > 0:
        high = scipy.optimize.brentq(lead, low, high, xtol=1e3 * family.scales.eps)
        third = _lowest(family, rivals, high, rival)
        if third is rival or third is leader:
            return high, rival
        rival = third
    return low, rival


def _steeper(rival: Solution, leader: Solution, family: Family) -> bool:
    """Whether the two cross, and do not merely touch as at a branch point or at the range's end."""
    inside = 0 < rival.s < family.axis.span
    return inside and rival.distance(leader) > family.scales.arrival and rival.rate < leader.rate


def _lowest(family: Family, arcs: list[Arc], s: float, holder: Arc) -> Arc:
    """The lowest arc at `s`. The `holder` wins a tie."""
    bounds = {arc: segments.value_bounds(*arc.segment(s), s) for arc in arcs}
    ceiling = min(high for _, high in bounds.values())
    candidates = [arc for arc in arcs if bounds[arc][0] <= ceiling]
    if len(candidates) == 1:
        return candidates[0]
    best = min(candidates, key=lambda arc: arc.at(family, s).value)
    held = holder.at(family, s)
    return best if best.at(family, s).value < held.value - _TIE * held.value_noise else holder


def _arcs(number: int, trace: Trace) -> Iterator[Arc]:
    def kind(segment: tuple[Solution, Solution]) -> tuple[bool, bool]:
        a, b = segment
        return a.index == b.index == 0, a.s < b.s

    # A corner is there twice, once for the equations on each side.
    moving = ((a, b) for a, b in itertools.pairwise(trace.solutions) if a.s != b.s)
    for (minima, rising), group in itertools.groupby(moving, kind):
        if minima:
            yield Arc(number, list(group) if rising else [(b, a) for a, b in group][::-1])
