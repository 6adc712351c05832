"""The methods, as settings. Lengths are in units of the problem's own length scale."""

import dataclasses
import math
from dataclasses import dataclass

__all__ = ["Adaptive", "Annealing", "MonteCarlo", "Paper", "WhiteDiffusion"]


@dataclass(frozen=True, kw_only=True)
class Method:
    max_steps: int = 400
    """Steps allowed to one local search."""

    edges: bool = True
    """Whether to go down from each new saddle, which gives the connections."""

    flow_tolerance: float = 0.15
    """The error allowed in a step of gradient flow, as a share of the step."""

    def __post_init__(self) -> None:
        for setting in dataclasses.fields(self):
            value = getattr(self, setting.name)
            if type(value) in (int, float) and not 0 < value < math.inf:
                raise ValueError(f"method setting {setting.name} must be positive, not {value}")


@dataclass(frozen=True, kw_only=True)
class Adaptive(Method):
    """The default: the paper's scheme with a learnt mix of colours and trust-region searches."""

    diffusion_steps: int = 12
    """Strides after which the noise goes off, even if the inertia has not changed."""

    colours: bool = True
    """Whether to mix colours of noise; if not, all noise is white."""

    learn: bool = True
    """Whether to favour the moves and starting points that still yield new points."""

    climb: bool = True
    """Whether to seek saddles uphill along the lowest modes; if not, by damped Newton."""

    quasi_newton: bool = True
    """Whether descents begin with L-BFGS steps, which need no Hessian."""


@dataclass(frozen=True, kw_only=True)
class Paper(Method):
    """The rules of Dieci, Manetta and Zhou. Lengths are absolute, as published."""


@dataclass(frozen=True, kw_only=True)
class WhiteDiffusion(Method):
    """Baseline: gradient descent, with white noise switched on and off at random."""


@dataclass(frozen=True, kw_only=True)
class Annealing(Method):
    """Baseline: simulated annealing."""


@dataclass(frozen=True, kw_only=True)
class MonteCarlo(Method):
    """Baseline: gradient descent from random starts."""


METHODS: dict[str, type[Method]] = {
    "adaptive": Adaptive,
    "paper": Paper,
    "white_diffusion": WhiteDiffusion,
    "annealing": Annealing,
    "monte_carlo": MonteCarlo,
}
