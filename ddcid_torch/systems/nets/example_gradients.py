"""Rows of any model's Gauss-Newton matrix, from gradients of single examples by `vmap`."""

import warnings
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ddcid_torch.problem.autograd import pull_back
from ddcid_torch.problem.potential import Function
from ddcid_torch.systems.nets.batches import Batch, map_tensors
from ddcid_torch.systems.nets.chunked import ChunkedLoss
from ddcid_torch.systems.nets.gauss_newton import sample_rows
from ddcid_torch.systems.nets.net import Net
from ddcid_torch.systems.nets.shares import CHUNK_NUMBERS

# The most rows, and the most for each example, beyond which they cost more products than they save.
_MOST_ROWS, _ROWS_PER_EXAMPLE = 1024, 1.5
# The numbers that the rows of one point may hold: 64 MB in float32.
_MOST_NUMBERS = 2**24
# With room for fewer rows than this, most of the stiff directions would be missed.
_FEWEST_ROWS = 128
# Activations bend over a distance of 1. So stiff directions turn too little to matter within the
# first of these distances, and are still a help within the second.
_SAME_POINT, _SAME_VALLEY = 1e-3, 1.0
# Rows are kept for this many points, which is a few for each walker.
_MOST_KEPT = 8


class RecentRows:
    """Rows and their Gram matrix at the latest points. Those of a point nearby serve as well.

    Each is also lent so many `times` to a point that is merely in the same valley.
    """

    def __init__(self, times: int) -> None:
        self._times = times
        self._kept: list[_Kept] = []

    def __reduce__(self) -> tuple[Any, ...]:
        """A copy starts empty, so that a run does not depend on those before it."""
        return RecentRows, (self._times,)

    def at(self, loss: ChunkedLoss, x: Tensor) -> tuple[Tensor, Tensor]:
        alike = [k for k in self._kept if (k.x.dtype, k.x.device) == (x.dtype, x.device)]
        nearest = min(alike, key=lambda kept: float(torch.dist(kept.x, x)), default=None)
        if nearest is not None:
            distance = float(torch.dist(nearest.x, x))
            if distance < _SAME_POINT or (distance < _SAME_VALLEY and nearest.lent < self._times):
                nearest.lent += 1
                return nearest.rows, nearest.gram
        rows = _rows_at(loss, x)
        fresh = _Kept(x.clone(), rows, rows @ rows.T)
        room = min(_MOST_KEPT, _MOST_NUMBERS // rows.numel())
        self._kept = [fresh, *self._kept][:room]
        return fresh.rows, fresh.gram


@dataclass
class _Kept:
    x: Tensor
    rows: Tensor
    gram: Tensor
    lent: int = 0


class ExampleRows:
    """At `(B, n)` points."""

    def __init__(self, loss: ChunkedLoss, x: Tensor, recent: RecentRows) -> None:
        pairs = [recent.at(loss, point) for point in x]
        self._rows, self._gram = (torch.stack(parts) for parts in zip(*pairs, strict=True))

    @staticmethod
    def suit(loss: ChunkedLoss) -> bool:
        """Whether the model takes examples one by one, and gives a row of outputs for each."""
        net = loss.net
        roomy = _MOST_NUMBERS // net.weights.dim >= _FEWEST_ROWS
        if not (roomy and loss.data.is_table) or net.couples_examples:
            return False
        try:
            with warnings.catch_warnings():
                warnings.filterwarnings("error", ".*performance drop")
                return bool(_rows_at(loss, net.weights.probe(0), most=2).isfinite().all())
        except Exception:  # Such as control flow that depends on the data, which vmap refuses.
            return False

    def gram(self) -> Tensor:
        return self._gram

    def corrected(self, vectors: Tensor, solve: Function) -> Tensor:
        weights = solve((vectors[:, None] @ self._rows.mT)[:, 0])
        return vectors - (weights[:, None] @ self._rows)[:, 0]


def _rows_at(loss: ChunkedLoss, x: Tensor, most: int = _MOST_ROWS) -> Tensor:
    """`(k, n)`, drawn from as many examples as there may be rows."""
    net, size = loss.net, loss.data.sizes[0]
    count = min(most, _MOST_NUMBERS // len(x), round(_ROWS_PER_EXAMPLE * size))
    batch = loss.data.sample(min(size, max(2 * count, CHUNK_NUMBERS // loss.per_example)))
    with torch.enable_grad():
        outputs = net.loss_and_outputs(x, batch)[1]
        leaf = _joined(outputs).detach().requires_grad_()
        parts = leaf.split([output[0].numel() for output in outputs], dim=1)
        shaped = [part.view_as(output) for part, output in zip(parts, outputs, strict=True)]
        value = net.loss_and_outputs(x, batch, shaped)[0]
        slope = pull_back(value, leaf, torch.ones_like(value), create_graph=True)
    examples, cotangents = sample_rows(
        lambda vectors: pull_back(slope, leaf, vectors[0].mT).mT[None], leaf.mT[None], count
    )
    at_once = max(CHUNK_NUMBERS // (loss.per_example + len(x)), 1)
    pieces = zip(examples[0].split(at_once), cotangents[0].mT.split(at_once), strict=True)
    return torch.cat([_gradients(net, x, batch, rows, u) for rows, u in pieces])


def _gradients(net: Net, x: Tensor, batch: Batch, rows: Tensor, cotangents: Tensor) -> Tensor:
    """uᵀJ `(k, n)` for these `(k,)` examples and `(k, outputs)` cotangents."""

    def outputs(point: Tensor, example: Batch) -> Tensor:
        return _joined(net.loss_and_outputs(point, example)[1])[0]

    leaf = x.detach().expand(len(rows), -1).requires_grad_()
    with torch.enable_grad():
        examples = map_tensors(lambda tensor: tensor[rows, None], batch)
        return pull_back(torch.func.vmap(outputs)(leaf, examples), leaf, cotangents)


def _joined(outputs: list[Tensor]) -> Tensor:
    """`(examples, outputs)`."""
    return torch.cat([output.reshape(len(outputs[0]), -1) for output in outputs], dim=1)
