"""Time and memory to the first saddles of nets with thousands of weights.

python -m experiments.digits [--quick] [--hidden 16|128] [--seed N]

64-16-10 runs until saddles join two minima, and 64-128-10 until it has a minimum and a saddle.
Those points are then checked against dense Hessians. That takes about 4 GB for the larger net,
and is left out of the time and memory.
"""

import argparse
import multiprocessing
import statistics
import time
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import psutil
import torch
from scipy.linalg import eigvalsh_tridiagonal, ldl

import ddcid_torch as dd
from ddcid_torch.app.nets import mlp

MOST_SECONDS = 3600


def two_joined_minima(land):
    for connection in land.connections:
        a, b = connection.minima
        if a is not None and b is not None and a is not b:
            return [a, connection.saddle, b]
    return []


def minimum_and_saddle(land):
    return [land.best, land.saddles[0]] if land.count(0) and land.count(1) else []


GOALS = {16: two_joined_minima, 128: minimum_and_saddle}


def is_confirmed(loss, point):
    """The gradient by autograd, and the index from a dense Hessian that autograd agrees with."""
    hessian = loss.batch_hessian(point.x[None])[2][0]
    vector = torch.from_numpy(np.random.default_rng(0).normal(size=loss.dim))
    _, product = torch.autograd.functional.vhp(loss, point.x, vector)
    torch.testing.assert_close(hessian @ vector, product, rtol=0, atol=1e-11)
    # By Sylvester's law, the middle factor of LDLᵀ has the Hessian's inertia.
    middle = ldl(hessian.numpy())[1]
    signs = eigvalsh_tridiagonal(middle.diagonal(), middle.diagonal(1))
    gradient = torch.autograd.functional.jacobian(loss, point.x)
    return bool(gradient.norm() < 1e-8 and (signs < 0).sum() == point.index)


def run(data, hidden, goal, seed):
    loss, process, memory = mlp(data, [hidden]), psutil.Process(), []

    def watch(event):
        memory.append(process.memory_info().rss / 1e6)
        return hasattr(event, "landscape") and bool(goal(event.landscape))

    start = time.perf_counter()
    land = dd.explore(loss, seed=seed, max_seconds=MOST_SECONDS, patience=None, callbacks=[watch])
    seconds, points = time.perf_counter() - start, goal(land)
    quarters = (statistics.median(part) for part in np.array_split(memory, 4))
    cells = [
        f"{data}, {hidden} hidden, {loss.dim:,} weights",
        goal.__name__.replace("_", " "),
        f"{seconds:.0f}" if points else f"not in {seconds:.0f}",
        f"{sum(is_confirmed(loss, point) for point in points)} of {len(points)}",
        f"{max(memory):.0f}",
        ", ".join(f"{size:.0f}" for size in quarters),
    ]
    return f"| {' | '.join(cells)} |"


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a small iris net instead")
    parser.add_argument("--hidden", type=int, choices=GOALS, help="only this net")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args(arguments)
    print("| net | goal | seconds | points confirmed | most MB | median MB in each quarter |")
    print("| --- " * 6 + "|")
    if options.quick:
        print(run("iris", 3, two_joined_minima, options.seed))
        return
    for hidden in [options.hidden] if options.hidden else GOALS:
        # A process for each, so that one net's memory is not counted against the other.
        context = multiprocessing.get_context("spawn")
        with ProcessPoolExecutor(1, context, torch.set_num_threads, (1,)) as pool:
            print(
                pool.submit(run, "digits", hidden, GOALS[hidden], options.seed).result(), flush=True
            )


if __name__ == "__main__":
    main()
