"""The local quadratic model at a batch of points, and the interface that produces it."""

from dataclasses import dataclass, fields, replace
from typing import Any, Protocol, Self

import torch
from torch import Tensor

from ddcid_torch.problem.objective import Objective

DAMPING = 0.25
"""The damping that a model allows for, as a share of ‖∇g‖/radius: the most that a step can need."""


@dataclass
class LocalModel:
    """g, ∇g and m modes of the Hessian at B points.

    The modes are all the eigenpairs, or the Ritz pairs of a subspace that holds the gradient.
    A slot that holds no mode, such as a rigid motion's, has a zero vector and comes last.
    """

    x: Tensor  # (B, n)
    value: Tensor  # (B,)
    gradient: Tensor  # (B, n)
    eigenvalues: Tensor  # (B, m), ascending
    modes: Tensor  # (B, m, n), orthonormal rows
    finite: Tensor  # (B,); where False, the other fields mean nothing

    def along(self, vectors: Tensor) -> Tensor:
        """The components `(B, m)` of `(B, n)` vectors along the modes."""
        return (self.modes @ vectors[:, :, None])[:, :, 0]

    def combine(self, components: Tensor) -> Tensor:
        """The `(B, n)` vectors that have these `(B, m)` components."""
        return (components[:, None] @ self.modes)[:, 0]

    @property
    def stiffness(self) -> Tensor:
        """The largest |λ|, `(B,)`."""
        return torch.maximum(-self.eigenvalues[:, 0], self.eigenvalues[:, -1])

    @property
    def newton_steps(self) -> Tensor:
        """vᵀ∇g/λ for each mode, `(B, m)`. Newton's method subtracts these."""
        return self.along(self.gradient) / self.eigenvalues

    def __getitem__(self, rows: Any) -> Self:
        return replace(self, **{f.name: getattr(self, f.name)[rows] for f in fields(self)})

    def overwrite(self, rows: Tensor, newer: Self) -> Self:
        """Replace some rows, in place."""
        for field in fields(self):
            getattr(self, field.name)[rows] = getattr(newer, field.name)
        return self


@dataclass
class Spectrum(LocalModel):
    """Modes that are accurate enough to classify a point."""

    exact: Tensor  # (B, m): the slots that hold converged eigenpairs
    residuals: Tensor  # (B, m): ‖Hv − λv‖
    size: Tensor  # (B,): how many eigenvalues there are, rigid motions apart
    resolved: Tensor  # (B,): whether `exact` is sure to include every negative eigenvalue
    past_zero: Tensor  # (B,): whether it is sure to include every zero one too


class Curvature(Protocol):
    objective: Objective
    has_hessians: bool  # whether it forms the n × n matrices
    all_modes: bool  # whether `local_model` gives the whole spectrum
    mode_error: float  # the most that ‖Hv − λv‖ can be in a `spectrum`, as a share of ‖H‖
    numbers_per_walker: int  # held at the peak of a tick
    useful_walkers: int  # on a CPU; more gain nothing, and their searches only take longer

    def for_verifying(self, objective: Objective) -> "Curvature":
        """The same route to the spectra of another objective, such as a more precise one."""

    def local_model(self, x: Tensor, tracked: Tensor, radius: Tensor) -> LocalModel:
        """Modes that are good enough for a step.

        `tracked` `(B, k, n)` approximate the lowest modes, or are zero where those do not
        matter. The step will be no longer than `radius` `(B,)`.
        """

    def newton_model(self, x: Tensor, radius: Tensor) -> LocalModel:
        """Modes that are good enough for an accurate Newton step of any inertia."""

    def spectrum(self, x: Tensor) -> Spectrum: ...

    def images(self, x: Tensor, modes: Tensor) -> Tensor:
        """H(x)v for `(B, m, n)` vectors."""


def norm(vectors: Tensor) -> Tensor:
    """Lengths along the last axis."""
    lengths: Tensor = torch.linalg.vector_norm(vectors, dim=-1)
    return lengths


def dot(a: Tensor, b: Tensor) -> Tensor:
    return (a * b).sum(dim=-1)


def unit(vectors: Tensor) -> Tensor:
    """Scaled to length 1 along the last axis; zero stays zero."""
    return vectors / norm(vectors).clamp(min=torch.finfo(vectors.dtype).tiny)[..., None]


def normal(like: Tensor, generator: torch.Generator) -> Tensor:
    return torch.randn(like.shape, generator=generator, dtype=like.dtype, device=like.device)


def uniform(like: Tensor, generator: torch.Generator) -> Tensor:
    return torch.rand(like.shape, generator=generator, dtype=like.dtype, device=like.device)
