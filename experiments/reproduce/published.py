"""`paper` with the publication's own budgets, beside the figures that it reports."""

import statistics

from experiments.reproduce import problems
from experiments.tables import print_header, print_row
from experiments.whole_runs import explore

# The task, the points asked for, what was reported, and its diffusive and local steps.
RUNS = [
    (problems.WELL_MAP, 4, "2 minima", 3, 8.25),
    (problems.BIGGS_MAP, 2, "1 minimum", 2.5, 18),
    (problems.BOGGS, 20, "6 minima listed, 3 global", "–", "–"),
    (problems.SHUBERT, 100, "45 minima, 3 global", 1, 5.9),
    (problems.ROSENBROCK, 20, "16 minima, 9 global", 1.8, 136),
]


def report(plan):
    print("Means over seeds, with the published figure in brackets. Minima count repeats.\n")
    print_header(
        "task",
        "attempts",
        "solved",
        "minima",
        "global",
        "published",
        "diffusive steps",
        "local steps",
    )
    for task, attempts, reported, diffusive, local in RUNS[: 1 if plan.quick else None]:
        options = {"max_attempts": attempts, "patience": None, "walkers": problems.WALKERS}
        lands = [
            explore(task.potential, method=problems.PAPER, seed=seed, **options)
            for seed in plan.seeds
        ]
        lowest = 1e-4 if task.target is None else task.target
        counts = [
            (
                sum(point.visits for point in land.minima),
                sum(point.visits for point in land.minima if point.value <= lowest),
                land.stats.diffusive_steps / attempts,
                land.stats.local_steps / attempts,
            )
            for land in lands
        ]
        means = [f"{statistics.mean(column):.1f}" for column in zip(*counts, strict=True)]
        print_row(
            task.name,
            attempts,
            f"{sum(map(task.solved_by, lands))} of {len(lands)}",
            *means[:2],
            reported,
            f"{means[2]} ({diffusive})",
            f"{means[3]} ({local})",
        )
