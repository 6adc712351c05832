"""The work of `connect` that needs no walkers: its curve, and bands across gaps between minima."""

import math
import time
from collections.abc import Iterator
from itertools import islice, takewhile

from torch import Tensor

from ddcid_torch.explorer.curve_search import CurveSearch
from ddcid_torch.explorer.strategy import RunContext
from ddcid_torch.landscape.points import CriticalPoint
from ddcid_torch.search.band import Band, bent_line, sideways
from ddcid_torch.search.bfgs import Steps
from ddcid_torch.search.leads import Lead, leads

# Each job gets at most this many steps. The first curve also gets at most this share of the time.
_STEPS, _CURVE_SHARE = 300, 0.4
# With many variables, a job also ends at about the gradients that one climb takes.
_GRADIENTS = 1500
# A band across a gap gets at most this many stages, as a climb needs only a rough start.
_STAGES = 4
# Its top is then known to this share of its rise.
_ROUGHNESS = 0.02
# It starts with this many corners: enough to show several humps, where those are cheap.
_CHEAP_CORNERS, _DEAR_CORNERS = 9, 3
# A gap's first band is bent at random by this share of its width, and later ones by that.
_FIRST_BEND, _LATER_BEND = 0.01, 0.4
# A band that is to show a whole valley gets at most this many stages.
_VALLEY_STAGES = 7
# The curve is laid along another path only if that takes this share off its rise.
_LEAST_GAIN = 1e-3


class Bridges:
    """Each job is an iterator of short steps, and keeps `landscape.curve` up to date.

    `cheap` says whether the potential has few variables.
    """

    def __init__(self, run: RunContext, cheap: bool) -> None:
        self._run, self._cheap = run, cheap
        self._seconds = math.inf if run.options.max_seconds is None else run.options.max_seconds
        self._curves = CurveSearch(
            run.context.objective,
            align=True,
            generator=run.context.generator,
            began=run.began,
            seconds=self._seconds,
        )
        self._curves.recall(run.landscape.curve)
        self.update_curve()
        self.count = 0
        self.leads: list[Lead] = []
        """Starts from the latest band that have not been used."""
        self.bound = math.inf
        """There is a path between the ends' minima that is no higher than this."""

    def update_curve(self) -> None:
        # A polyline leaves the surface of any constraints, so there it only guides the bands.
        if self._run.context.space.constraints is None:
            self._run.landscape.curve = self._curves.finish()

    def first_curve(self) -> Iterator[None]:
        limit = self._run.began + _CURVE_SHARE * self._seconds
        steps = self._limited(self._curves.steps())
        yield from takewhile(lambda _: time.perf_counter() < limit, steps)
        self.update_curve()

    def would_gain(self, top: float, share: float = _LEAST_GAIN) -> bool:
        """Whether a path with this `top` would take `share` off the curve's rise."""
        curve = self._curves.curve
        return max(top - float(curve.values[[0, -1]].max()), 0.0) < (1 - share) * curve.rise

    def curve_along(self, path: Tensor, aligned: bool) -> Iterator[None]:
        """Lay the curve along `(K, n)` points from the minimum below xa to that below xb."""
        yield from self._limited(self._curves.steps(along=path, aligned=aligned))
        self.update_curve()

    def bridge(self, a: CriticalPoint, b: CriticalPoint, tries: int) -> Iterator[None]:
        """Lower a band from `a` to `b`, a gap that has had `tries` before, and take its `leads`."""
        whole = (a, b) == self._run.landscape.ends
        if whole and not self.count:
            guess = self.between(a, b)
        else:
            guess = self._guess(a, b, _LATER_BEND if tries else _FIRST_BEND)
        band = self.band(guess, max(a.value, b.value))
        yield from self._limited(band.until_stalled(_STAGES))
        band.settle()
        self.count += 1
        # A saddle's descents find the minima in the dips anyway.
        self.leads = [lead for lead in leads(band) if lead.index or self._cheap]
        if whole:
            yield from self.offer(band)

    def lowered(self, corners: Tensor, floor: float) -> Steps[Tensor]:
        """The corners of a band that follows the valley, and not just its pass."""
        band = self.band(corners, floor)
        for _ in range(_VALLEY_STAGES):
            if not band.finished:
                yield from self._limited(band.stage())
                band.settle()
        return band.lowest

    def offer(self, band: Band) -> Iterator[None]:
        """Take in a band between the ends' minima, and lay the curve along it if that is lower."""
        top = band.top + _ROUGHNESS * band.rise
        self.bound = min(self.bound, top)
        if self.would_gain(top):
            yield from self.curve_along(band.lowest, aligned=True)

    def between(self, a: CriticalPoint, b: CriticalPoint) -> Tensor:
        """The curve's corners `(K, n)`, with the minima below its ends in their place."""
        return self._curves.between(*self._run.modes.positions([a, b]))

    def band(self, corners: Tensor, floor: float) -> Band:
        if len(corners) == 2:
            bend = _FIRST_BEND * sideways(corners[1] - corners[0], self._run.context.generator)
            corners = bent_line(corners[0], corners[1], bend, self._curves.region)
        return Band(self._curves.gradients, corners, floor)

    def image(self, point: CriticalPoint, reference: Tensor) -> Tensor:
        return self._curves.nearest(self._run.modes.positions([point])[0], reference)

    def measure(self, band: Band, level: float) -> None:
        """Find its top by as close a look as a curve gets. At `level` or above, it must go on."""
        peaks = self._curves.peaks(band.lowest)
        band.correct(peaks.top)
        if level <= peaks.top < math.inf:
            band.go_round_spikes(peaks)

    def _guess(self, a: CriticalPoint, b: CriticalPoint, bend: float) -> Tensor:
        start = self._run.modes.positions([a])[0].double()
        end = self.image(b, start)
        detour = bend * sideways(end - start, self._run.context.generator)
        corners = _CHEAP_CORNERS if self._cheap else _DEAR_CORNERS
        return bent_line(start, end, detour, self._curves.region, corners)

    def _limited(self, steps: Iterator[None]) -> Iterator[None]:
        calls = self._run.context.objective.calls
        last = math.inf if self._cheap else calls.gradients + _GRADIENTS
        return takewhile(lambda _: calls.gradients < last, islice(steps, _STEPS))
