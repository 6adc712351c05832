"""The compiled form of a loss. It is used only once it has reproduced autograd's derivatives."""

import logging
import math
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ddcid_torch.problem.potential import Function
from ddcid_torch.systems.nets.batches import map_tensors, take_rows, tensors_in
from ddcid_torch.systems.nets.chunked import ChunkedLoss
from ddcid_torch.systems.nets.compiled import kernel
from ddcid_torch.systems.nets.compiled.derivatives import Differentiator
from ddcid_torch.systems.nets.compiled.graph import Graph, Op, Unsupported
from ddcid_torch.systems.nets.compiled.program import Program, assemble
from ddcid_torch.systems.nets.compiled.symbols import Symbols
from ddcid_torch.systems.nets.compiled.tracing import Tracer

# With more products in one example's loss, torch's matrix products make up for its overheads.
_MOST_TERMS = 70_000
# Numbers in the data, which is copied into the kernel's layout: 128 MB in float64.
_MOST_NUMBERS = 2**24
# From nearly linear to saturated, as multiples of a usual initialisation.
_PROBE_SIZES = (0.3, 1.0, 3.0)
# A relative difference below this is rounding.
_AGREEMENT = 1e-10
# Products of slots in one call of the kernel, which Ctrl-C cannot interrupt: about 0.1 s.
_TERMS_IN_A_CALL = 2**26


class CompiledLoss(nn.Module):
    """The data term of `loss`, in float32 or float64 on a CPU. Raises `Unsupported`."""

    def __init__(self, loss: ChunkedLoss) -> None:
        super().__init__()
        if not loss.net.weights.start.is_cpu:
            raise Unsupported("the model is not on the CPU")
        if not loss.data.is_table:
            raise Unsupported("the data is not one table of examples")
        if sum(tensor.numel() for tensor in loss.data.buffers()) > _MOST_NUMBERS:
            raise Unsupported("a second copy of the data would take too much memory")
        self._dim, self._data = loss.net.weights.dim, loss.data
        self._gradient, self._products = _programs(loss)
        self._blocks: dict[torch.dtype, kernel.Floats] = {}
        self._averaged = True
        self._check(loss)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_blocks": {}}

    @property
    def terms(self) -> int:
        """The products in one gradient, those in spare lanes too."""
        lanes = kernel.SLOT_BYTES // torch.float64.itemsize
        return len(self._gradient.terms) * math.ceil(self._data.sizes[0] / lanes) * lanes

    def takes(self, x: Tensor) -> bool:
        return x.is_cpu and x.dtype in (torch.float32, torch.float64)

    def gradient(self, x: Tensor) -> tuple[Tensor, Tensor]:
        first = self._run(self._gradient, x, x.new_empty(len(x), 0, self._dim))[:, 0]
        return first[:, -2], first[:, :-2]

    def operator(self, x: Tensor) -> Function:
        return lambda vectors: self._run(self._products, x, vectors[:, None])[:, 1, :-2]

    def hessian(self, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        units = torch.eye(self._dim, dtype=x.dtype, device=x.device)[None]
        parts = units.split(self._at_once(self._products, x), dim=1)
        rows = [self._run(self._products, x, part)[:, 1:, :-2] for part in parts]
        return *self.gradient(x), torch.cat(rows, dim=1)

    def _run(self, program: Program, x: Tensor, directions: Tensor) -> Tensor:
        """`(B, 1 + k, n + 2)`: ∇g and g, then H times each of the `(B, k, n)` directions."""
        inputs, dim = self._inputs(x), self._dim
        shape = (len(x), 1 + directions.shape[1], 2 * dim + len(program.constants))
        tables = np.empty(shape, inputs.dtype)
        tables[..., :dim] = x.numpy()[:, None]
        tables[:, 1:, dim : 2 * dim] = directions.numpy()
        tables[..., 2 * dim :] = program.constants
        totals = np.empty((*shape[:2], dim + 2), inputs.dtype)
        count, threads = math.ceil(self._at_once(program, x) / shape[1]), torch.get_num_threads()
        for k in range(0, len(x), count):
            sums = kernel.run(program, inputs, tables[k : k + count], dim + 2, threads)
            totals[k : k + count] = sums / sums[:, :1, -1:] if self._averaged else sums
        return torch.from_numpy(totals)

    def _at_once(self, program: Program, x: Tensor) -> int:
        """How many points, or directions, one call of the kernel may take."""
        return math.ceil(_TERMS_IN_A_CALL / len(program.terms) / len(self._inputs(x)))

    def _inputs(self, x: Tensor) -> kernel.Floats:
        """`(blocks, inputs, lanes)`: ones, whether the lane has an example, and its numbers."""
        if x.dtype not in self._blocks:
            size, lanes = self._data.sizes[0], kernel.SLOT_BYTES // x.element_size()
            # Spare lanes repeat examples, as other numbers could give NaN.
            rows = np.arange(math.ceil(size / lanes) * lanes)
            table = (t.reshape(size, -1).to(x).numpy() for t in tensors_in(self._data.sample(size)))
            columns = [np.ones(len(rows)), rows < size, *(part[rows % size] for part in table)]
            padded = np.column_stack(columns).astype(x.numpy().dtype)
            padded = padded.reshape(-1, lanes, padded.shape[1])
            self._blocks[x.dtype] = np.ascontiguousarray(padded.swapaxes(1, 2))
        return self._blocks[x.dtype]

    def _check(self, loss: ChunkedLoss) -> None:
        """Also settles whether the loss is the mean or the sum of those of its examples."""
        weights = loss.net.weights
        x = torch.stack([weights.probe(seed, size) for seed, size in enumerate(_PROBE_SIZES)])
        truths, vector = loss.gradient(x), weights.probe(len(x))[None]
        self._averaged = _agree(self.gradient(x)[0], truths[0])
        if not all(map(_agree, self.gradient(x), truths)):
            raise Unsupported("the loss is not the mean or sum of the losses of single examples")
        if not _agree(self.operator(x[1:2])(vector), loss.operator(x[1:2])(vector)):
            raise Unsupported("its second derivatives differ from autograd's")


def compile_loss(loss: ChunkedLoss) -> CompiledLoss | None:
    try:
        return CompiledLoss(loss)
    except Exception as error:  # Also whatever the model raises on a batch of one example.
        logging.getLogger(__name__).debug("The loss is left to autograd: %s", error)
        return None


def _programs(loss: ChunkedLoss) -> tuple[Program, Program]:
    """For the gradient, and for products with the Hessian."""
    graph, x = Graph(_MOST_TERMS), loss.net.weights.probe(0)
    graph.check_room(x.shape)
    weights, directions = (graph.add_nodes(op, len(x)) for op in (Op.WEIGHT, Op.DIRECTION))
    present, tracer = Symbols(graph, graph.add_nodes(Op.INPUT, ())), Tracer(graph)
    example = map_tensors(torch.clone, take_rows(loss.data.sample(1), slice(1)))
    tracer.write(x, weights)
    for tensor in tensors_in(example):
        tracer.write(tensor, graph.add_nodes(Op.INPUT, tensor.shape))
    with tracer:
        traced = loss.net.loss(x, example)
    graph.room = math.inf
    share = present * tracer.label_weight
    value, calculus = share * tracer.read(traced), Differentiator(graph, weights)
    gradient = calculus.gradient(value.nodes)
    results, products = (
        share.at(nodes).apply(Op.TOTAL).nodes
        for nodes in (
            np.append(gradient, [value.nodes, share.nodes]),
            calculus.along(directions, gradient),
        )
    )
    return assemble(graph, results, results[:0]), assemble(graph, results, products)


def _agree(own: Tensor, truth: Tensor) -> bool:
    own, truth = own.reshape(len(own), -1), truth.reshape(len(own), -1)
    return bool(((own - truth).norm(dim=1) <= _AGREEMENT * truth.norm(dim=1)).all())
