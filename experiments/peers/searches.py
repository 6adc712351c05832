"""Verified searches a second on small nets: the batch, against one walker on plain autograd."""

import time

import torch

from ddcid_torch.app.nets import mlp
from experiments.mlp_hessian import DECAY, plain_loss
from experiments.peers.contest import Row, ratio, summary, times
from experiments.whole_runs import explore

NETS = {"XOR 2-4-2": ("xor", 4), "iris 4-8-3": ("iris", 8)}
PEER = "one walker with torch.autograd.functional.hessian"


def is_true(loss, point):
    """Whether bare tensor operations agree that this is a critical point of its index."""
    eigenvalues = torch.linalg.eigvalsh(torch.func.jacrev(torch.func.grad(loss))(point.x))
    index = int((eigenvalues < -1e-10).sum())
    return bool(torch.func.grad(loss)(point.x).norm() < 1e-7) and index == point.index


def rate(data, hidden, seed, seconds, **options):
    net, loss = mlp(data, [hidden], weight_decay=DECAY), plain_loss(data, hidden)
    began = time.perf_counter()
    land = explore(net, max_seconds=seconds, patience=None, seed=seed, **options)
    seconds = time.perf_counter() - began
    return sum(point.visits for point in land.points if is_true(loss, point)) / seconds


def rates(contest):
    nets, seconds = ({"XOR 2-2-2": ("xor", 2)}, 0.7) if contest.quick else (NETS, 8)
    for name, net in nets.items():
        measure = f"verified searches a second on {name}"
        ours = [rate(*net, seed, seconds) for seed in contest.seeds()]
        if excuse := contest.excuse("torch"):
            yield Row(measure, summary(ours), PEER, excuse)
            continue
        theirs = [
            rate(*net, s, seconds, walkers=1, derivatives="autograd") for s in contest.seeds()
        ]
        yield Row(measure, summary(ours), PEER, summary(theirs), times(ratio(ours, theirs)), "30×")
