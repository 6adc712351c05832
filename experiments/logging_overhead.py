"""Measure what TensorBoard and the store cost a run.

    python -m experiments.logging_overhead [--quick]

Both sides of a pair do the same attempts from the same seed, taking turns on one core. Each has a
new process, so that the time of `explore` includes the imports that logging needs, and the pictures
at its end.
"""

import argparse
import statistics
import tempfile
from functools import partial
from pathlib import Path

import torch
from sklearn.datasets import load_iris
from torch import nn

import ddcid_torch as dd
from experiments.turns import race


def iris_net() -> dd.ModelLoss:
    inputs, targets = map(torch.tensor, load_iris(return_X_y=True))
    inputs = (inputs - inputs.mean(dim=0)) / inputs.std(dim=0)
    torch.manual_seed(0)
    model = nn.Sequential(nn.Linear(4, 4), nn.Tanh(), nn.Linear(4, 3))
    return dd.ModelLoss(model, nn.CrossEntropyLoss(), (inputs, targets), weight_decay=1e-3)


PROBLEMS = {
    "shubert": dd.potentials.Shubert,
    "lj13": lambda: dd.potentials.LennardJones(13),
    "iris": iris_net,
}


def job(problem, **options):
    """A run, which returns its attempts and its gradient count."""
    torch.set_num_threads(1)
    potential = PROBLEMS[problem]()

    def run():
        stats = dd.explore(potential, patience=None, report=False, **options).stats
        return stats.attempts, stats.gradients

    return run


def measure(problem: str, seconds: float, seeds: int, control: bool) -> list[str]:
    attempts, _ = job(problem, max_seconds=seconds)()
    Path("outputs").mkdir(exist_ok=True)
    pairs = []
    for seed in range(seeds):
        side = partial(job, problem, max_attempts=attempts, seed=seed)
        with tempfile.TemporaryDirectory(dir="outputs") as folder:
            logged = side if control else partial(side, output_dir=folder)
            (off, work), (on, logged_work) = race(side, logged)
        if work != logged_work:
            raise RuntimeError(f"logging changed the work on {problem}: {work} to {logged_work}")
        pairs.append((off, on))
    costs = [on / off - 1 for off, on in pairs]
    return [
        problem,
        f"{attempts:,}",
        *(f"{statistics.median(side):.1f}" for side in zip(*pairs, strict=True)),
        f"{statistics.median(costs):+.1%}",
        f"{min(costs):+.1%} to {max(costs):+.1%}",
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--problems", nargs="+", choices=PROBLEMS, default=["lj13"])
    parser.add_argument("--seconds", type=float, default=30, help="the length of one run")
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--quick", action="store_true", help="one short pair, as a check")
    parser.add_argument("--control", action="store_true", help="log on neither side: the noise")
    options = parser.parse_args()
    seconds, seeds = (1, 1) if options.quick else (options.seconds, options.seeds)
    print("| problem | attempts | off, s | on, s | median cost | range |")
    print("| --- " * 6 + "|")
    for problem in options.problems:
        print(f"| {' | '.join(measure(problem, seconds, seeds, options.control))} |", flush=True)


if __name__ == "__main__":
    main()
