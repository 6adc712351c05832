"""What is explored: value, derivatives, region and symmetries."""

from ddcid_torch.potentials.classic import (
    Biggs,
    Boggs,
    Camel,
    DoubleWell,
    NonlinearSystem,
    Rosenbrock,
    Shubert,
)
from ddcid_torch.potentials.clusters import LennardJones, Morse

__all__ = [
    "Biggs",
    "Boggs",
    "Camel",
    "DoubleWell",
    "LennardJones",
    "Morse",
    "NonlinearSystem",
    "Rosenbrock",
    "Shubert",
]
