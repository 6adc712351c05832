"""The methods, as settings. Lengths are in units of the problem's own length scale."""

import dataclasses
import math
from dataclasses import dataclass

from ddcid_torch.search.paper.rules import Rules

__all__ = ["Adaptive", "Annealing", "MonteCarlo", "Paper", "WhiteDiffusion"]


@dataclass(frozen=True, kw_only=True)
class Method:
    max_steps: int = 400
    """Steps allowed to one local search."""

    edges: bool = True
    """Whether to go down from each new saddle, which gives the connections."""

    flow_tolerance: float = 0.1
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
class Paper(Rules, Method):
    """The rules of Dieci, Manetta and Zhou. Lengths are absolute, as published."""

    max_steps: int = 1000
    """Steps allowed to one local search."""

    def __post_init__(self) -> None:
        super().__post_init__()
        self.check()


@dataclass(frozen=True, kw_only=True)
class Baseline(Method):
    max_steps: int = 3000
    """Trial steps allowed to one gradient descent."""

    tolerance: float = 1e-5
    """A gradient step this short ends the descent, and its end is verified."""


@dataclass(frozen=True, kw_only=True)
class WhiteDiffusion(Baseline):
    """Baseline: gradient descent, with white noise switched on and off at random."""

    noise: float = 0.5
    """The most that √h σ can be. Each spell of noise draws its own, uniformly."""

    diffusion_steps: int = 20
    """The longest spell of noise. Each draws its own length, uniformly."""

    time_step: float = 0.5
    """h while the noise is on, as a share of 1/λ₁ at the minimum that is being left."""


@dataclass(frozen=True, kw_only=True)
class Annealing(Baseline):
    """Baseline: simulated annealing, with each cooling finished by gradient descent."""

    cooling_steps: int = 1000
    """Metropolis steps in one cooling."""

    heat: float = 0.2
    """The first temperature, as a share of the change in g over one length at the start."""

    cooling: float = 0.01
    """The last temperature, as a share of the first."""


@dataclass(frozen=True, kw_only=True)
class MonteCarlo(Baseline):
    """Baseline: gradient descent from random starts."""


METHODS: dict[str, type[Method]] = {
    "adaptive": Adaptive,
    "paper": Paper,
    "white_diffusion": WhiteDiffusion,
    "annealing": Annealing,
    "monte_carlo": MonteCarlo,
}
