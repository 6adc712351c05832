"""A polyline that is lowered in stages, and gains corners where it is highest."""

import math
from collections.abc import Iterator
from itertools import islice

import torch
from torch import Tensor

from ddcid_torch.curvature.local_model import dot, norm, normal, unit
from ddcid_torch.problem.region import Region
from ddcid_torch.search.path_gradients import PathGradients
from ddcid_torch.search.polyline import Peaks, find_peaks
from ddcid_torch.search.relaxation import PathEnergy, relax

# The most steps in the first stages, and in all later ones. Few corners soon reach their limit,
# but each stage begins L-BFGS afresh, so later short ones are wasteful.
_STAGE_STEPS = (25, 40, 60)
# The temperature, as a share of the rise. It is cut by the factor whenever the band stalls.
_WARMEST, _COLDEST, _COOLING = 0.3, 0.01, 0.25
# A band has stalled if two stages lower its top by less than this share of the temperature.
_STALL = 0.05
# A tiny rise counts as this share of the band's depth, or only one sample would carry any weight.
_LEAST_RISE = 0.15
# In temperatures below the top: the segments that move, and those that may get a new corner.
_MOVING, _SPLITTING = 2.3, 1.0
# A segment gets one if it bulges above its corners by this many temperatures.
_BULGE = 0.07
# Too few corners settle outside a bent valley, as high as the segments between them, and nothing
# bulges. So after a stage that takes less than this share off the rise, high segments all get one.
_SLOW = 0.2
# A new corner is no nearer to an old one than this share of their segment.
_MARGIN = 0.25
# Between stages, the top is found to this share of the temperature.
_ROUGHLY = 0.05
# A band has at most this many corners, or as many as fit in this many numbers (32 MB).
_MOST_CORNERS, _FEWEST_CORNERS, _CORNER_NUMBERS = 200, 5, 2**22


class Band:
    """Corners `x` `(K, n)` with fixed ends, of which the higher has the value `floor`.

    A stage adds corners to the segments that bulge most, as in AutoNEB (Kolsbjerg et al. 2016),
    and relaxes the high part. No path can be lower than `floor`, so the rest is left alone.
    """

    def __init__(self, gradients: PathGradients, x: Tensor, floor: float) -> None:
        self._gradients, self.floor = gradients, floor
        self._warmth = _WARMEST
        self._earlier_top = self._earlier_rise = math.inf
        self._refined_at = math.inf
        """The rise when all high segments were last split. That is repeated only if it paid."""
        self.stages = 0
        self.stalled = self.finished = False
        self.x, self.peaks = x, self._scan(x, math.inf)
        """The latest corners at the end of a stage, and their peaks, found roughly."""
        self.lowest, self.top = x, self.peaks.top
        """The lowest corners at the end of any stage."""
        self.measured = False
        """Whether `top` comes from a close look."""
        self._moving: Tensor | None = None

    @property
    def rise(self) -> float:
        return self.top - self.floor

    def stage(self) -> Iterator[None]:
        """One stage, which may be left after any step."""
        rise = self.peaks.top - self.floor
        if not 0 < rise < math.inf:
            self.stalled = self.finished = True
            return
        focus = self._warmth * rise
        depth = self.peaks.top - float(self.peaks.values.min())
        temperature = self._warmth * max(rise, _LEAST_RISE * depth)
        x, values, heights = self._with_more_corners(focus)
        high = heights > self.peaks.top - _MOVING * focus
        free = torch.nn.functional.pad(high[1:] | high[:-1], (1, 1))
        energy = PathEnergy(self._gradients.resolving(temperature), x, values, free, temperature)
        self._moving = x
        steps = _STAGE_STEPS[min(self.stages, len(_STAGE_STEPS) - 1)]
        for moved in islice(relax(energy, x, self._gradients.objective.space.region), steps):
            self._moving = moved
            yield
        self.settle()

    def until_stalled(self, most_stages: int) -> Iterator[None]:
        while self.stages < most_stages and not self.stalled:
            yield from self.stage()

    def correct(self, top: float) -> bool:
        """Take in the `top` of a close look at `lowest`, and say whether a spike was missed."""
        missed = top - self.top > _WARMEST * self.rise
        self.top, self.measured = top, True
        return missed and math.isfinite(top)

    def go_round_spikes(self, peaks: Peaks) -> None:
        """Go on from `lowest`, with a corner on each of the spikes among its `peaks`."""
        spikes = peaks.heights > peaks.top - _WARMEST * self.rise
        self.x = _split(self.lowest, spikes & (peaks.shares % 1 > 0), peaks.shares)
        self.peaks = self._scan(self.x, self.rise)
        self._warmth, self.stalled, self.finished = _WARMEST, False, False

    def settle(self) -> None:
        """End the stage that is under way, if any."""
        if (x := self._moving) is None:
            return
        focus = self._warmth * (self.peaks.top - self.floor)
        peaks = self._scan(x, focus)
        # A new corner often costs one stage before it pays.
        stalled = min(self.top, peaks.top) > self._earlier_top - _STALL * focus
        self._earlier_top = self.top
        self.x, self.peaks, self._moving = x, peaks, None
        if peaks.top < self.top:
            self.lowest, self.top, self.measured = x, peaks.top, False
        self.stages += 1
        self.stalled = stalled
        if stalled:
            self._warmth *= _COOLING
            self._earlier_top = math.inf
        self.finished = self._warmth < _COLDEST or self.rise <= 0

    def _scan(self, x: Tensor, scale: float) -> Peaks:
        eps, share = self._gradients.objective.eps, _ROUGHLY * self._warmth
        return find_peaks(
            self._gradients.resolving(scale),
            x,
            torch.full((len(x) - 1,), 2, device=x.device),
            lambda top: share * abs(top - self.floor) + rounding(top, eps),
        )

    def _with_more_corners(self, focus: float) -> tuple[Tensor, Tensor, Tensor]:
        """Corners, guesses at their values, and the heights of the segments between them."""
        peaks = self.peaks
        bulges = peaks.heights - torch.maximum(peaks.values[1:], peaks.values[:-1])
        split = peaks.heights >= peaks.top - _SPLITTING * focus
        rise = peaks.top - self.floor
        if rise > (1 - _SLOW) * self._earlier_rise and rise < (1 - _SLOW) * self._refined_at:
            self._refined_at = rise
        else:
            split &= bulges > _BULGE * focus
        self._earlier_rise = rise
        most = min(max(_CORNER_NUMBERS // self.x.shape[1], _FEWEST_CORNERS), _MOST_CORNERS)
        split &= split.cumsum(dim=0) <= most - len(self.x)
        if not self.stages and len(self.x) == 3:
            # One corner finds the general direction for a third of the price of three.
            split[:] = False
        x = _split(self.x, split, peaks.shares.clamp(_MARGIN, 1 - _MARGIN))
        values = _inserted(peaks.values, peaks.heights, split)
        return x, values, peaks.heights.repeat_interleave(1 + split)


def bent_line(a: Tensor, b: Tensor, bend: Tensor, region: Region, corners: int = 3) -> Tensor:
    """Corners on a parabola from `a` to `b`, whose middle is `bend` `(n,)` off the line."""
    t = torch.linspace(0, 1, corners, dtype=a.dtype, device=a.device)[1:-1, None]
    inner = (a.lerp(b, t) + 4 * t * (1 - t) * bend).clamp(region.low, region.high)
    return torch.cat([a[None], inner, b[None]])


def sideways(line: Tensor, generator: torch.Generator) -> Tensor:
    """A random vector at right angles to `line` `(n,)`, and as long."""
    noise, along = normal(line, generator), unit(line)
    return norm(line) * unit(noise - along * dot(noise, along))


def rounding(value: float, eps: float) -> float:
    """What rounding may do to a value that is a sum of many terms."""
    return 16 * eps * abs(value)


def _split(x: Tensor, split: Tensor, shares: Tensor) -> Tensor:
    return _inserted(x, x[:-1].lerp(x[1:], shares[:, None]), split)


def _inserted(rows: Tensor, between: Tensor, chosen: Tensor) -> Tensor:
    """K `rows`, with the `chosen` of the K − 1 rows `between` them put in their places."""
    both = torch.stack([rows[:-1], between], dim=1)
    kept = torch.stack([torch.ones_like(chosen), chosen], dim=1)
    return torch.cat([both[kept], rows[-1:]])
