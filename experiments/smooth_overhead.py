"""What looking for kinks and monkey saddles costs a run on a smooth potential.

python -m experiments.smooth_overhead [--quick]

Both sides make the same attempts from the same seed, taking turns on one core.
"""

import argparse
import statistics
from functools import partial

import torch

import ddcid_torch as dd
from ddcid_torch.app.nets import mlp
from ddcid_torch.explorer.kinks import parts
from experiments.tables import print_header, print_row
from experiments.turns import race
from experiments.whole_runs import explore


def himmelblau(x):
    return (x[0] ** 2 + x[1] - 11) ** 2 + (x[0] + x[1] ** 2 - 7) ** 2


# Each problem, and its options.
PROBLEMS = {
    "a plain function": (lambda: himmelblau, {"bounds": [(-5, 5)] * 2, "max_attempts": 10_000}),
    "LJ7": (lambda: dd.potentials.LennardJones(7), {"max_attempts": 4000}),
    "iris 4-3-3": (lambda: mlp("iris", [3], weight_decay=3e-4), {"max_attempts": 1500}),
}


def job(name, seed, share, looks):
    """A run, which returns its count of points."""
    torch.set_num_threads(1)
    if not looks:
        parts.survey, parts.MonkeyRecorder = lambda *_: None, parts.Recorder
    make, options = PROBLEMS[name]
    potential, attempts = make(), {"max_attempts": int(share * options["max_attempts"])}
    return lambda: explore(potential, seed=seed, patience=None, **options | attempts).count()


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--quick", action="store_true", help="one short pair")
    quick = parser.parse_args(arguments).quick
    print_header("problem", "seconds without", "median cost", "range", "same counts")
    for name in list(PROBLEMS)[: 1 if quick else None]:
        sides = [
            partial(job, name, seed, 0.01 if quick else 1) for seed in range(1 if quick else 3)
        ]
        pairs = [race(partial(side, False), partial(side, True)) for side in sides]
        costs = [on / off - 1 for (off, _), (on, _) in pairs]
        print_row(
            name,
            f"{statistics.median(off for (off, _), _ in pairs):.1f}",
            f"{statistics.median(costs):+.1%}",
            f"{min(costs):+.1%} to {max(costs):+.1%}",
            all(without == found for (_, without), (_, found) in pairs),
        )


if __name__ == "__main__":
    main()
