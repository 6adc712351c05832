"""Maps, minima and saddles of nets with 354 to 85,002 weights, beside another version's.

python -m experiments.large_nets [TASK ...] [--against CHECKOUT] [--seeds N] [--quick]

Each side of a task runs alone, in a fresh process on one core. This version's points are then
confirmed, which is left out of the time and memory, and takes minutes for the largest net.
"""

import argparse
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import torch
from scipy.sparse.linalg import LinearOperator, eigsh

from experiments import net_tasks
from experiments.net_tasks import TASKS, make_loss, mapped
from experiments.tables import print_header, print_row

HERE = Path(__file__).parents[1]
# Up to this many weights, the index is confirmed by a dense Hessian.
DENSE = 1000
# A zero mode's eigenvalue has either sign, within this share of the largest.
ROUNDING = 1e-13


def is_confirmed(loss, index, x):
    """The gradient by plain autograd, and the index from products that autograd agrees with."""
    leaf = x.clone().requires_grad_()
    (gradient,) = torch.autograd.grad(loss(leaf), leaf, create_graph=True)
    vector = np.random.default_rng(0).normal(size=loss.dim)
    (image,) = torch.autograd.grad(gradient, leaf, torch.from_numpy(vector))
    if loss.dim <= DENSE:
        hessian = loss.batch_hessian(x[None])[2][0].numpy()
        product, lowest = hessian.dot, np.linalg.eigvalsh(hessian)
        lowest = lowest + ROUNDING * lowest[-1]
    else:
        hessian = as_matrix(loss.hessian_operator(x[None]), loss.dim)
        metric = as_matrix(loss._preconditioner(x[None], x.new_zeros(1)), loss.dim)
        product, lowest = hessian.dot, lowest_scaled(hessian, metric, index + 1, vector)
    np.testing.assert_allclose(product(vector), image, rtol=0, atol=1e-10)
    return bool(gradient.norm() < 1e-8 and (lowest < 0).sum() == index)


def as_matrix(operator, dim):
    def product(v):
        return operator(torch.from_numpy(v.reshape(1, -1).copy()))[0].numpy()

    return LinearOperator((dim, dim), product, dtype=np.float64)


def lowest_scaled(hessian, metric, count, start):
    """The lowest eigenvalues of HP, which have the signs of H's for any positive definite P.

    H's own span seven decades, which `eigsh` is very slow to resolve. Its shift-invert
    mode iterates with OPinv·M, and returns the reciprocals. The tolerance is relative to each
    eigenvalue, so this one settles their signs.
    """
    options = {"which": "SA", "ncv": 150, "tol": 0.1, "v0": start, "return_eigenvectors": False}
    return 1 / eigsh(hessian, count, M=metric, sigma=0, OPinv=hessian, **options)


def run(checkout, name, seed, seconds):
    """The seconds, the most megabytes, and the points as (index, x)."""
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, "result.pt")
        path = os.pathsep.join(filter(None, [str(checkout), os.environ.get("PYTHONPATH")]))
        command = [sys.executable, net_tasks.__file__, name, str(seed), str(seconds), file]
        subprocess.run(command, env=os.environ | {"PYTHONPATH": path}, check=True)
        return torch.load(file)


def result(name, seconds, points):
    if TASKS[name].work is mapped:
        minima = sum(index == 0 for index, _ in points)
        return f"{minima} minima + {len(points) - minima} saddles"
    return f"{seconds:.1f} s" if points else f"not in {seconds:.0f} s"


def compare(name, seed, options):
    task = TASKS[name]
    seconds, megabytes, points = run(HERE, name, seed, task.seconds)
    cells = [name, seed, result(name, seconds, points), f"{megabytes:.0f}", "", ""]
    if options.against:
        limit = task.seconds if task.work is mapped else min(task.seconds, options.most * seconds)
        theirs, _, found = run(options.against, name, seed, limit)
        ratio = len(points) / max(len(found), 1) if task.work is mapped else theirs / seconds
        cells[-2:] = result(name, theirs, found), f"{'' if found else 'over '}{ratio:.1f}"
    if options.unconfirmed:
        return [*cells, "not checked"]
    print("confirming:", *cells, file=sys.stderr, flush=True)
    loss = make_loss(task._replace(adam_steps=0), seed)
    return [*cells, f"{sum(is_confirmed(loss, *point) for point in points)} of {len(points)}"]


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    names = [name for name in TASKS if name != "quick"]
    parser.add_argument("tasks", nargs="*", help=f"of {', '.join(names)}; by default all")
    parser.add_argument("--against", type=Path, help="a checkout of another version")
    parser.add_argument("--most", type=float, default=20, help="its time, as a multiple of ours")
    parser.add_argument("--seeds", type=int, default=1)
    parser.add_argument("--unconfirmed", action="store_true", help="only time the tasks")
    parser.add_argument("--quick", action="store_true", help="one small net instead")
    options = parser.parse_args(arguments)
    if unknown := set(options.tasks) - set(names):
        parser.error(f"no such task: {', '.join(sorted(unknown))}")
    if options.against and not (options.against / "ddcid_torch").is_dir():
        parser.error(f"{options.against} holds no ddcid_torch")
    print_header("task", "seed", "result", "most MB", "the other's", "ratio", "confirmed")
    for name in ["quick"] if options.quick else options.tasks or names:
        for seed in range(options.seeds):
            print_row(*compare(name, seed, options))


if __name__ == "__main__":
    torch.set_num_threads(1)
    main()
