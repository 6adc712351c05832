"""A rough map between two minima, made without Hessians. Nothing in it is verified."""

from collections import Counter
from dataclasses import dataclass

import networkx as nx
import torch
from torch import Tensor

from ddcid_torch.curvature.local_model import norm, normal, unit
from ddcid_torch.explorer.gaps import gap_cost, widest_gap
from ddcid_torch.landscape.curve import along
from ddcid_torch.search.bfgs import BfgsWalker, Steps
from ddcid_torch.search.context import SearchContext
from ddcid_torch.search.dragging import Drag, climb, descend_from
from ddcid_torch.search.inverse_hessian import InverseHessian

# Two sightings are of one point if they are this many length scales apart, and their values differ
# no more than a move of that many along a typical mode would make them.
_SAME_PLACE, _SAME_VALUE = 0.1, 0.02
# Aligning is dear, so a minimum's gaps lead only to the ends and to this many likely neighbours.
_NEIGHBOURS = 10
# Once a gap has been tried from each side, drags aim off by this share of its width.
_DETOUR = 0.5
# A drag gets this many humps. After those it is mostly high on a wall, where climbs fail.
_MOST_HUMPS = 4
# Descents start along a low path this many length scales apart, and at most this many of them.
_SPACING, _MOST_DESCENTS = 1.5, 24
# Places on the line between the ends at which its rise is measured.
_LINE_SAMPLES = 8


@dataclass(eq=False)
class Sighting:
    """A point `x` `(n,)` that seems to be critical."""

    x: Tensor
    value: float


Gap = tuple[Sighting, Sighting]


@dataclass(eq=False)
class Crossing:
    """A saddle, its mode, the points at which its descents ended, and the minima that those are."""

    saddle: Sighting
    mode: Tensor
    stops: list[Tensor]
    minima: list[Sighting]


class Sketch:
    """Between two `ends`, which are `flat` if they lie on manifolds of minima."""

    def __init__(self, context: SearchContext, ends: Gap, flat: bool) -> None:
        self._context, self.ends, self._flat = context, ends, flat
        self._softness = _softness(context, *ends)
        self.crossings: list[Crossing] = []
        self._saddles: list[Sighting] = []
        self._prints: dict[Sighting, Tensor] = {}
        self._widths: dict[Gap, float] = {}
        self._tries: Counter[frozenset[Sighting]] = Counter()
        for end in ends:
            self.add_minimum(end)

    @property
    def minima(self) -> list[Sighting]:
        return list(self._prints)

    def add_minimum(self, minimum: Sighting) -> None:
        objective, known = self._context.objective, self.minima
        own = objective.potential.fingerprint(objective.space.embed(minimum.x[None]))
        likely = sorted(known[2:], key=lambda other: float(torch.dist(own, self._prints[other])))
        for other in known[:2] + likely[:_NEIGHBOURS]:
            self._widths[other, minimum] = self._distance(minimum, other)
        self._prints[minimum] = own

    def add_saddle(self, saddle: Sighting) -> None:
        self._saddles.append(saddle)

    def twin(self, new: Sighting, known: list[Sighting]) -> Sighting | None:
        length = self._context.scales.length
        for other in known:
            level = abs(new.value - other.value) < (_SAME_VALUE * length) ** 2 / self._softness
            if level and (self._flat or self._distance(new, other) < _SAME_PLACE * length):
                return other
        return None

    def descend_along(self, path: Tensor) -> Steps[None]:
        """Add the minima below a low path `(K, n)` across a gap, which split it.

        The straight way to the far end says little of where a bent valley leads.
        """
        length = float(norm(path.diff(dim=0)).sum()) / self._context.scales.length
        count = min(int(length / _SPACING), _MOST_DESCENTS)
        inverse = yield from self._inverse(path[0])
        for x in along(path, torch.linspace(0, 1, count + 2).to(path))[1:-1]:
            walker = self._walker(x, inverse.copy())
            if (yield from descend_from(walker, torch.zeros_like(x))):
                self._minimum_at(walker)
                inverse = walker.inverse

    def next_gap(self, joined: nx.Graph) -> Gap:
        """The one to work on, given which minima are `joined`."""
        costs = {gap: gap_cost(w, self._tries[frozenset(gap)]) for gap, w in self._widths.items()}
        return widest_gap(joined, self.ends, costs)

    def extend(self, gap: Gap) -> Steps[None]:
        """Look for one new saddle in the gap."""
        drag = yield from self._drag(gap, self._tries[frozenset(gap)])
        self._tries[frozenset(gap)] += 1
        floor = min(end.value for end in gap)
        for _ in range(_MOST_HUMPS):
            if (hump := (yield from drag.next_hump())) is None:
                return
            walker, mode = hump[0], (yield from climb(*hump, floor))
            saddle = Sighting(walker.x, walker.value)
            if mode is not None and self.twin(saddle, self._saddles) is None:
                self.add_saddle(saddle)
                yield from self._cross(saddle, walker, mode)
                return

    def _drag(self, gap: Gap, tries: int) -> Steps[Drag]:
        """From the higher minimum first, as it has the shorter way up."""
        context = self._context
        start, end = sorted(gap, key=lambda minimum: minimum.value, reverse=tries % 2 == 0)
        inverse = yield from self._inverse(start.x)
        goal = context.space.align(end.x, start.x)
        if tries >= 2:
            soft = inverse @ (inverse @ normal(goal, context.generator))
            goal = goal + _DETOUR * norm(goal - start.x) * unit(soft)
        return Drag(self._walker(start.x, inverse), goal)

    def _cross(self, saddle: Sighting, walker: BfgsWalker, mode: Tensor) -> Steps[None]:
        crossing = Crossing(saddle, mode, [], [])
        self._context.inverses.keep(walker.x, walker.inverse)
        for heading in (mode, -mode):
            below = walker.copy()
            if not (yield from descend_from(below, heading)) or below.value >= saddle.value:
                return
            crossing.stops.append(below.x)
            crossing.minima.append(self._minimum_at(below))
        self.crossings.append(crossing)

    def _minimum_at(self, walker: BfgsWalker) -> Sighting:
        """The known one, or else a new one."""
        minimum = Sighting(walker.x, walker.value)
        if (known := self.twin(minimum, self.minima)) is None:
            self.add_minimum(minimum)
            self._context.inverses.keep(walker.x, walker.inverse)
        return known or minimum

    def _inverse(self, x: Tensor) -> Steps[InverseHessian]:
        """An estimate of H⁻¹ at a minimum. If none is kept, a descent back to it gives one."""
        context = self._context
        if inverse := context.inverses.near(x, _SAME_PLACE * context.scales.length):
            return inverse
        walker = self._walker(x, InverseHessian.scalar(self._softness, x))
        yield from descend_from(walker, unit(normal(x, context.generator)))
        context.inverses.keep(x, walker.inverse)
        return walker.inverse

    def _walker(self, x: Tensor, inverse: InverseHessian) -> BfgsWalker:
        context = self._context
        return BfgsWalker.on(context.objective.coarse, context.scales.length, x, inverse)

    def _distance(self, a: Sighting, b: Sighting) -> float:
        return float(norm(self._context.space.align(a.x, b.x) - b.x))


def _softness(context: SearchContext, a: Sighting, b: Sighting) -> float:
    """A first guess at 1/λ for a typical mode: the line's squared length over its rise."""
    end = context.space.align(b.x, a.x)
    shares = torch.linspace(0, 1, _LINE_SAMPLES).to(end)
    values, _ = context.objective.gradient(a.x.lerp(end, shares[:, None]))
    finite = values[values.isfinite()]
    rise = float(finite.max() - finite.min())
    return float(norm(end - a.x)) ** 2 / rise if rise else 1.0
