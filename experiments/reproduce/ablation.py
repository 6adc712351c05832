"""What each of the adaptive method's switches buys: points found for the same work."""

import math
import statistics

import ddcid_torch as dd
from ddcid_torch.app.nets import mlp
from experiments.completeness import until_found
from experiments.known_maps import CAMEL, LJ7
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
# Known maps, each with its highest index. A run that has not finished one stops at this work.
WHOLE_MAPS = ((LJ7, 1), (LJ7, 2))
MOST_WORK = 4_000_000


def work_of(land):
    return land.stats.gradients + HESSIAN_COST * land.stats.hessians


def run(potential, switch, seed, work, *callbacks, **options):
    # Descents from saddles are the same whatever the switches, and would only use up the work.
    method = dd.methods.Adaptive(edges=False, **({switch: False} if switch else {}))
    spent = until(lambda land: work_of(land) >= work)
    options |= {"max_attempts": work, "patience": None, "walkers": 64}
    return explore(potential, method=method, seed=seed, callbacks=[spent, *callbacks], **options)


def points_found(potential, switch, seed, work):
    land = run(potential, switch, seed, work)
    return land.count(0) + land.count(1)


def work_to_finish(known, index, switch, seed):
    whole = until_found(known.counts[: index + 1])
    return work_of(run(known.potential, switch, seed, MOST_WORK, whole, max_index=index))


def mean_and_error(counts):
    if len(counts) == 1:
        return str(counts[0])
    error = statistics.stdev(counts) / math.sqrt(len(counts))
    return f"{statistics.mean(counts):.0f} ± {error:.1f}"


def report(plan):
    report_rates(plan)
    report_whole_maps(plan)


def report_whole_maps(plan):
    """Colours are for the rarest points, which hardly count in a rate of discovery."""
    print(f"\nThousands of gradients' work until the map is whole, up to {MOST_WORK // 1000:,}.\n")
    print_header("problem", "highest index", "adaptive", "colours=False")
    for known, index in [(CAMEL, 1)] if plan.quick else WHOLE_MAPS:
        works = (
            [work_to_finish(known, index, switch, seed) // 1000 for seed in plan.seeds]
            for switch in (None, "colours")
        )
        print_row(known.name, index, *map(mean_and_error, works))


def report_rates(plan):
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
