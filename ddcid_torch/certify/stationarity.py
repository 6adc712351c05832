"""The gradient vanishes at a point of the region, and is not merely small."""

from torch import Tensor

from ddcid_torch.certify.candidates import Candidates
from ddcid_torch.certify.polish import Polished
from ddcid_torch.certify.thresholds import REGION_MARGIN
from ddcid_torch.search.context import SearchContext
from ddcid_torch.search.scales import newton_within


def is_finite(context: SearchContext, polished: Polished) -> Tensor:
    """g, ∇g and H are finite. Stops the edge of a domain."""
    return polished.finite


def in_region(context: SearchContext, polished: Polished) -> Tensor:
    """x is within the bounds, and the potential admits it. Stops a system that has come apart."""
    return context.space.admits(polished.x, REGION_MARGIN * context.scales.acceptance)


def has_converged(context: SearchContext, polished: Polished) -> Tensor:
    """|vᵀ∇g/λ| ≤ √ε L/10 for each mode. Stops a stall of Newton's method, as at x³ + x's origin."""
    return polished.converged


def no_faded_gradient(context: SearchContext, polished: Polished) -> Tensor:
    """The same, where ‖∇g‖ ≤ ∛ε L ‖H‖. Stops the tail of exp(−x), which passes a test on ‖∇g‖."""
    # Under weight decay nothing fades, and `has_converged` names the cause instead.
    return polished.converged | ~polished.faint | bool(context.objective.potential._unfading)


def spectrum_is_finite(context: SearchContext, candidates: Candidates) -> Tensor:
    """The Hessian is finite in every direction. Stops a singularity that polishing never met."""
    return candidates.spectrum.finite


def no_hidden_slope(context: SearchContext, candidates: Candidates) -> Tensor:
    """|vᵀ∇g/λ| ≤ ∛ε L for each eigenpair. Stops a gentle slope that a Krylov space missed."""
    spectrum, scales = candidates.spectrum, context.scales
    return newton_within(spectrum, scales.slopes(spectrum) * spectrum.exact, scales.resolution)
