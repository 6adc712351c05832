"""What each of the adaptive method's switches buys: points found for the same work."""

import math
import statistics

import ddcid_torch as dd
from ddcid_torch.app.nets import mlp
from experiments.reproduce.problems import until
from experiments.tables import print_header, print_row
from experiments.whole_runs import explore

SWITCHES = ("colours", "learn", "climb", "quasi_newton")
# Work is counted in gradients. A Hessian with its factorisation costs about this many.
HESSIAN_COST = 10
WORK = 60_000
PROBLEMS = {
    "Shubert": dd.potentials.Shubert,
    "LJ9": lambda: dd.potentials.LennardJones(9),
    "Morse-11, ρ = 14": lambda: dd.potentials.Morse(11, 14),
    "XOR 2-3-2": lambda: mlp("xor", [3], weight_decay=2e-3),
    "iris 4-4-3": lambda: mlp("iris", [4], weight_decay=2e-3),
}


def points_found(potential, switch, seed, work):
    # Descents from saddles are the same whatever the switches, and would only use up the work.
    method = dd.methods.Adaptive(edges=False, **({switch: False} if switch else {}))
    spent = until(lambda land: land.stats.gradients + HESSIAN_COST * land.stats.hessians >= work)
    options = {"max_attempts": work, "patience": None, "walkers": 64, "callbacks": [spent]}
    land = explore(potential, method=method, seed=seed, **options)
    return land.count(0) + land.count(1)


def mean_and_error(counts):
    if len(counts) == 1:
        return str(counts[0])
    error = statistics.stdev(counts) / math.sqrt(len(counts))
    return f"{statistics.mean(counts):.0f} ± {error:.1f}"


def report(plan):
    names, work = (["LJ9"], 2000) if plan.quick else (list(PROBLEMS), WORK)
    print(f"Minima and saddles found for the work of {work:,} gradients: mean ± standard error.\n")
    print_header("problem", "adaptive", *(f"{switch}=False" for switch in SWITCHES))
    for name in names:
        potential = PROBLEMS[name]()
        counts = (
            [points_found(potential, switch, seed, work) for seed in plan.seeds]
            for switch in (None, *SWITCHES)
        )
        print_row(name, *map(mean_and_error, counts))
