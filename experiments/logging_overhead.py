"""Measure what TensorBoard and the store cost a run.

    python -m experiments.logging_overhead [--quick]

Both sides of a pair do the same attempts from the same seed. Each runs in a new process, so that
the time of `explore` includes the imports that logging needs, and the pictures at its end.
"""

import argparse
import multiprocessing
import statistics
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import torch
from sklearn.datasets import load_iris
from torch import nn

import ddcid_torch as dd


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


def timed(problem: str, **options: object) -> tuple[float, int, int]:
    """The seconds that a run takes, its attempts and its gradient count."""
    torch.set_num_threads(1)
    potential = PROBLEMS[problem]()
    started = time.perf_counter()
    stats = dd.explore(potential, patience=None, report=False, **options).stats
    return time.perf_counter() - started, stats.attempts, stats.gradients


def measure(pool: ProcessPoolExecutor, problem: str, seconds: float, seeds: int) -> list[str]:
    _, attempts, _ = pool.submit(timed, problem, max_seconds=seconds).result()
    Path("outputs").mkdir(exist_ok=True)
    pairs = []
    for seed in range(seeds):
        with tempfile.TemporaryDirectory(dir="outputs") as folder:
            # The sides take turns to go first, so that a drift in speed favours neither.
            sides = (None, folder) if seed % 2 else (folder, None)
            runs = {
                side: pool.submit(
                    timed, problem, max_attempts=attempts, seed=seed, output_dir=side
                ).result()
                for side in sides
            }
        if runs[None][1:] != runs[folder][1:]:
            raise RuntimeError(f"logging changed the work done on {problem}: {runs}")
        pairs.append((runs[None][0], runs[folder][0]))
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
    options = parser.parse_args()
    seconds, seeds = (1, 1) if options.quick else (options.seconds, options.seeds)
    print("| problem | attempts | off, s | on, s | median cost | range |")
    print("| --- " * 6 + "|")
    with ProcessPoolExecutor(
        1, multiprocessing.get_context("spawn"), max_tasks_per_child=1
    ) as pool:
        for problem in options.problems:
            print(f"| {' | '.join(measure(pool, problem, seconds, seeds))} |", flush=True)


if __name__ == "__main__":
    main()
