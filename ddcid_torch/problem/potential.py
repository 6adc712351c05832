"""The `Potential` base class: a function, and what it knows about itself."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from ddcid_torch.problem.kinks.route import KinkFacts
from ddcid_torch.problem.prices import Prices

Function = Callable[[Tensor], Tensor]
Jump = Callable[[Tensor, torch.Generator], Tensor]
Bounds = Sequence[tuple[float, float]]


class Potential(nn.Module):
    """A function g from a flat `(n,)` tensor to a scalar.

    Only `forward` is required. Every other member is optional knowledge, and a method that
    returns `None` says "I don't know": the explorer then falls back on a general route.
    Keep tensors in buffers, so that a run can copy the potential to its device and dtype.
    """

    dim: int | None = None
    """The number of variables, n."""

    bounds: Bounds | None = None
    """The default region of interest, as `(low, high)` pairs."""

    length_scale: float | None = None
    """A typical distance between neighbouring critical points. Measured if `None`."""

    group_size: int = 1
    """How many consecutive coordinates belong together, such as the three of an atom."""

    smooth: bool = True
    """False if g has kinks. A run then warns once, unless it can hold them exactly."""

    closed_form: bool = False
    """True if `batch_hessian` is much cheaper than n Hessian-vector products."""

    runaway_advice: str = "Give bounds, or add a confining term."
    """What to tell a user whose searches run off to infinity."""

    cost_advice: str = "Fix some of the variables with bounds."
    """What to tell a user whose steps are too slow for the time allowed."""

    _autograd_free: bool = False
    """True if `batch_gradient` and `batch_hessian` always answer, and never use autograd."""

    _unfading: float = 0.0
    """The curvature that no underflow can take away: weight decay's, or all of a polynomial's."""

    def start(self) -> Tensor | None:
        """The first start, `(n,)`."""
        return None

    def sample(self, count: int, generator: torch.Generator) -> Tensor | None:
        """Random starts, `(count, n)`, drawn from `generator` on its device."""
        return None

    def admits(self, x: Tensor) -> Tensor | None:
        """Whether each of `(B, n)` points lies in the region, beyond what bounds can say."""
        return None

    def batch_gradient(self, x: Tensor) -> tuple[Tensor, Tensor] | None:
        """Values `(B,)` and gradients `(B, n)` at `(B, n)` points."""
        return None

    def batch_hessian(self, x: Tensor) -> tuple[Tensor, Tensor, Tensor] | None:
        """Values `(B,)`, gradients `(B, n)` and Hessians `(B, n, n)` at `(B, n)` points."""
        return None

    def hessian_operator(self, x: Tensor) -> Function | None:
        """The map v ↦ Hv, `(B, n)` to `(B, n)`, at `(B, n)` points. It is called many times."""
        return None

    def hessian_error(self, dtype: torch.dtype) -> float:
        """The error of `batch_hessian` beyond rounding, as a share of the Hessian's norm."""
        return 0.0

    def rigid_motions(self, x: Tensor) -> Tensor | None:
        """Directions `(B, n, r)` along which g is constant by symmetry.

        Columns are orthonormal, or zero where a motion is absent. They are left out of the
        spectrum and the inertia.
        """
        return None

    def fingerprint(self, x: Tensor) -> Tensor:
        """Continuous features `(B, k)` that are equal exactly when two points are the same."""
        return x

    def manifold_fingerprint(self, x: Tensor) -> Tensor | None:
        """Features `(B, k)` that stay constant along a flat manifold of critical points."""
        return None

    def align(self, x: Tensor, reference: Tensor) -> Tensor:
        """The symmetric image of `x`, `(n,)`, that lies nearest to `reference`."""
        return x

    def metrics(self, x: Tensor) -> dict[str, float]:
        """Extra figures to report for the point `x`, `(n,)`, such as accuracy."""
        return {}

    def describe(self) -> dict[str, Any]:
        """JSON-ready facts that define g. Landscapes that differ in one are never merged."""
        return {"name": type(self).__name__}

    def _preconditioner(self, x: Tensor, shift: Tensor) -> Function | None:
        """A cheap positive definite guess at v ↦ (|H| + shift)⁻¹v, for `(B,)` shifts."""
        return None

    def _prices(self) -> Prices | None:
        """What its own derivatives cost."""
        return None

    def _images(self, x: Tensor, reference: Tensor) -> Sequence[Tensor]:
        """Symmetric images of `x` at which a low path from `reference` may end, the best first."""
        return [self.align(x, reference)]

    def _kinks(self) -> KinkFacts | None:
        """What is known of g's kinks. Without this, g is watched as it runs."""
        return None

    def _own_constraints(self) -> Function | None:
        """The constraints that hold unless a run gives others."""
        return None

    def _jumps(self) -> Sequence[Jump]:
        """Extra moves for `goal="minimum"`, each from `(B, n)` minima to starts in other basins."""
        return ()

    def _symmetric_sample(self, count: int, generator: torch.Generator) -> Tensor | None:
        """Random starts that some symmetry of g leaves exactly as they are."""
        return None

    def _low_sample(self, count: int, generator: torch.Generator, varied: bool) -> Tensor | None:
        """Starts for `goal="minimum"` that are lower than those of `sample`.

        Unless `varied`, they may all share one bias, which suits only a first try.
        """
        return None


class PlainPotential(Potential):
    """Any callable or module, seen as a potential that knows nothing about itself."""

    def __init__(self, function: Function) -> None:
        super().__init__()
        self.function = function

    def forward(self, x: Tensor) -> Tensor:
        value = self.function(x)
        # A branch may return a plain number, as in `math.inf` outside a domain.
        return x.new_tensor(value) if isinstance(value, int | float) else value

    def describe(self) -> dict[str, Any]:
        return {"name": getattr(self.function, "__name__", type(self.function).__name__)}


def as_potential(potential: Function) -> Potential:
    if isinstance(potential, Potential):
        return potential
    if isinstance(potential, type):
        raise TypeError(f"potential is a class; pass an instance, as in {potential.__name__}()")
    if not callable(potential):
        raise TypeError(
            "potential must be a torch.nn.Module or a callable from a flat tensor to a scalar, "
            f"not {type(potential).__name__}"
        )
    return PlainPotential(potential)
