"""What the tests look at, and what a point that passes them is given."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import torch
from torch import Tensor

from ddcid_torch.certify.floor import Floor
from ddcid_torch.certify.neighbourhood import Neighbourhood, neighbourhood
from ddcid_torch.certify.thresholds import CLEAR_CURVATURE, CLEAR_RISE
from ddcid_torch.certify.zero_modes import rounding_level, settle
from ddcid_torch.curvature.inertia import Inertia
from ddcid_torch.curvature.local_model import Spectrum, norm
from ddcid_torch.search.context import SearchContext


@dataclass
class Candidates:
    """B polished points."""

    spectrum: Spectrum
    nearby: Neighbourhood
    zero: Tensor  # (B, m): the modes whose sign is not established

    @classmethod
    def examined(cls, context: SearchContext, spectrum: Spectrum) -> Self:
        nearby = neighbourhood(context, spectrum)
        zero = settle(context, spectrum, nearby.curved & nearby.smooth)
        return cls(spectrum, nearby, zero | (~nearby.curved[:, None] & spectrum.exact))


@dataclass
class Certificate:
    """The spectra of B verified points."""

    spectrum: Spectrum
    zero: Tensor  # (B, m): the modes whose sign is not established

    def select(self, rows: list[int]) -> "Certificate":
        return Certificate(self.spectrum[rows], self.zero[rows])

    def inertias(self) -> list[Inertia]:
        spectrum = self.spectrum
        # A negative Ritz value proves a negative eigenvalue, even before it has converged.
        negative = (spectrum.eigenvalues < 0) & ~self.zero & (norm(spectrum.modes) > 0)
        counts = torch.stack(
            [spectrum.size, self.zero.sum(dim=1), negative.sum(dim=1), spectrum.past_zero]
        )
        return [
            Inertia(size - zero - below, zero, below) if complete else Inertia(None, None, below)
            for size, zero, below, complete in counts.T.tolist()
        ]


class FlatPoint:
    """One verified point that has zero modes. `stiffest` is the largest |λ| that it may have."""

    def __init__(self, context: SearchContext, certificate: Certificate, stiffest: float) -> None:
        self.context, self.spectrum, self.stiffest = context, certificate.spectrum, stiffest
        self.index = certificate.inertias()[0].negative
        self.zero = certificate.zero[0]  # (m,)
        self.null = self.spectrum.modes[0, self.zero]  # (nullity, n)
        self.noise = CLEAR_RISE * context.scales.value_noise(self.spectrum)
        """A change in g below this may be rounding."""

    @property
    def may_have_faded(self) -> bool:
        """Whether g could be flat here by underflow."""
        scales, potential = self.context.scales, self.context.objective.potential
        of_slope = float(scales.gradient_noise(self.spectrum)) / scales.length
        rounding = max(of_slope, float(rounding_level(self.context, self.spectrum)))
        return not (potential.smooth and potential._unfading > CLEAR_CURVATURE * rounding)

    @cached_property
    def floor(self) -> Floor:
        return Floor(self.context, self.spectrum, self.zero)
