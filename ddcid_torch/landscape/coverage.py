"""An estimate, from how often points are found again, of how many are still unseen."""

from collections.abc import Iterable
from dataclasses import dataclass


@dataclass(frozen=True)
class Estimate:
    """`found` points of one index, and an estimate of how many more are `unseen`."""

    found: int
    unseen: float

    @property
    def fraction(self) -> float:
        """The estimated share that has been found; 1 if there is no sign of any point."""
        return self.found / (self.found + self.unseen) if self.found else 1.0


@dataclass(frozen=True)
class Coverage:
    """Estimates for minima and index-1 saddles. They cannot see what no search can reach."""

    minima: Estimate
    saddles: Estimate


def estimate(visits: Iterable[int]) -> Estimate:
    """The larger of Chao's bias-corrected f₁(f₁ − 1)/2(f₂ + 1) and the jackknife's f₁.

    fₖ is the number of points that were visited exactly k times.
    """
    counts = list(visits)
    once, twice = counts.count(1), counts.count(2)
    return Estimate(len(counts), max(once * (once - 1) / (2 * (twice + 1)), float(once)))
