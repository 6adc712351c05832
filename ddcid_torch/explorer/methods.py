"""The methods, as settings. Lengths are in units of the problem's own length scale."""

import dataclasses
import math
from dataclasses import dataclass


@dataclass(frozen=True, kw_only=True)
class Method:
    max_steps: int = 400
    """Steps allowed to one local search."""

    def __post_init__(self) -> None:
        for setting in dataclasses.fields(self):
            value = getattr(self, setting.name)
            if type(value) in (int, float) and not 0 < value < math.inf:
                raise ValueError(f"method setting {setting.name} must be positive, not {value}")


@dataclass(frozen=True, kw_only=True)
class Adaptive(Method):
    """The default: the paper's scheme with a learnt mix of colours and trust-region searches."""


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
