"""The paper's problems, and what counts as solving each."""

import math
from dataclasses import dataclass
from pathlib import Path

import numpy as np

import ddcid_torch as dd
from ddcid_torch.potentials import Biggs, Boggs, Camel, DoubleWell, Rosenbrock, Shubert
from experiments.peers.clusters import potential_of
from experiments.reference import MORSE_11, Cluster

# Few, because a wide batch would spend a budget of evaluations before its first search ended.
WALKERS = 8
# Without the descents from saddles, every point is found by the paper's own moves.
PAPER = dd.methods.Paper(edges=False)


@dataclass(frozen=True)
class Plan:
    quick: bool
    seeds: range
    evaluations: int
    only: str
    output: Path
    methods: list[str] | None = None


@dataclass(frozen=True)
class Task:
    """To find all of `places`, or else a minimum no higher than `target`."""

    name: str
    potential: dd.Potential
    places: tuple = ()
    target: float | None = None
    saddles: bool = False  # whether some of the places are not minima
    cluster: Cluster | None = None

    def reached(self, x):
        """Which of the places `x` is at."""
        return {place for place in self.places if math.dist(place, x) < 1e-3}

    def solved_by(self, land):
        if self.target is not None:
            return land.best is not None and land.best.value <= self.target
        return set(self.places) == set().union(*(self.reached(p.x.tolist()) for p in land.points))


def _mirrored(*places):
    return (*places, *(tuple(-np.array(place)) for place in places))


WELLS = _mirrored((1, 0))
CAMEL_MINIMA = _mirrored((0.0898, -0.7127), (1.6071, 0.5687), (1.7036, -0.7961))
CAMEL_OTHERS = _mirrored((1.2302, 0.1623), (1.1092, -0.7683), (1.2961, 0.6051), (1.6381, 0.2287))

WELL_MAP = Task("double well, all 3 points", DoubleWell(), (*WELLS, (0, 1)), saddles=True)
CAMEL_MAP = Task(
    "camel, all 15 points", Camel(), (*CAMEL_MINIMA, *CAMEL_OTHERS, (0, 0)), saddles=True
)
BIGGS_MAP = Task("Biggs, both points", Biggs(), ((1, 10), (16.7047, 16.7047)), saddles=True)
BOGGS = Task("Boggs, 3 roots", Boggs(), ((0, 1), (-1, 2), (-(0.5**0.5), 1.5)))
SHUBERT = Task("Shubert", Shubert(), target=-186.7308)
ROSENBROCK = Task("Rosenbrock-50", Rosenbrock(50), target=1e-4)


def cluster_task(cluster):
    return Task(cluster.name, potential_of(cluster), target=cluster.target, cluster=cluster)


TASKS = [
    WELL_MAP,
    CAMEL_MAP,
    BIGGS_MAP,
    Task("double well, 2 minima", DoubleWell(), WELLS),
    Task("camel, 6 minima", Camel(), CAMEL_MINIMA),
    Task("Biggs, the minimum", Biggs(), ((1, 10),)),
    BOGGS,
    SHUBERT,
    ROSENBROCK,
    *(cluster_task(Cluster(atoms)) for atoms in range(2, 15)),
    *(cluster_task(Cluster(11, rho)) for rho in MORSE_11),
]


def until(condition):
    """A callback that ends a run once `condition(landscape)` holds."""
    return lambda event: isinstance(event, dd.events.Progress) and bool(condition(event.landscape))
