"""Arrays of a graph's nodes, with the arithmetic of tensors."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ddcid_torch.systems.nets.compiled.graph import ONE, Graph, Nodes, Op

Axes = int | Sequence[int] | None


@dataclass(frozen=True, eq=False)
class Symbols:
    """Operands are other `Symbols` or constants, and broadcast as in NumPy."""

    graph: Graph
    nodes: Nodes

    @property
    def shape(self) -> tuple[int, ...]:
        return self.nodes.shape

    def at(self, nodes: Any) -> "Symbols":
        """Other nodes of the same graph."""
        return Symbols(self.graph, np.asarray(nodes))

    def lift(self, other: Any) -> "Symbols":
        return other if isinstance(other, Symbols) else self.at(self.graph.constant(other))

    def __getitem__(self, index: Any) -> "Symbols":
        return self.at(self.nodes[index])

    def reshape(self, *shape: int) -> "Symbols":
        return self.at(self.nodes.reshape(shape))

    def move_axis(self, source: int, destination: int) -> "Symbols":
        return self.at(np.moveaxis(self.nodes, source, destination))

    def dot(self, other: Any, op: Op = Op.SUM) -> "Symbols":
        """Along the last axis."""
        return self.at(self.graph.contract(self.nodes, self.lift(other).nodes, op))

    def apply(self, op: Op) -> "Symbols":
        return self[..., None].dot(self.at([ONE]), op)

    def plus(self, other: Any, factor: float = 1.0) -> "Symbols":
        pair = np.stack(np.broadcast_arrays(self.nodes, self.lift(other).nodes), axis=-1)
        return self.at(pair).dot([1.0, factor])

    def __add__(self, other: Any) -> "Symbols":
        return self.plus(other)

    def __sub__(self, other: Any) -> "Symbols":
        return self.plus(other, -1.0)

    def __rsub__(self, other: Any) -> "Symbols":
        return self.lift(other) - self

    def __mul__(self, other: Any) -> "Symbols":
        return self[..., None].dot(self.lift(other)[..., None])

    def __truediv__(self, other: Any) -> "Symbols":
        return self * (other.apply(Op.RECIPROCAL) if isinstance(other, Symbols) else 1 / other)

    def __neg__(self) -> "Symbols":
        return self * -1.0

    __radd__ = __add__
    __rmul__ = __mul__

    def sum(self, axes: Axes = None, keep: bool = False) -> "Symbols":
        return self._gathered(axes, keep).dot([1.0])

    def mean(self, axes: Axes = None, keep: bool = False) -> "Symbols":
        terms = self._gathered(axes, keep)
        return terms.dot([1 / terms.shape[-1]])

    def shift(self, axes: Axes) -> "Symbols":
        """The greatest value. It has no derivative, so it suits only a shift that cancels."""
        return self._gathered(axes, keep=True).dot([1.0], Op.MAX)

    def _gathered(self, axes: Axes, keep: bool) -> "Symbols":
        """With the `axes` as one last axis. No axes means all of them, as in torch."""
        rank = len(self.shape)
        listed = [axes] if isinstance(axes, int) else axes or range(rank)
        chosen = sorted(axis % rank for axis in listed) if rank else []
        shape = [
            1 if k in chosen else n for k, n in enumerate(self.shape) if keep or k not in chosen
        ]
        moved = np.moveaxis(self.nodes, chosen, range(rank - len(chosen), rank))
        return self.at(moved.reshape(*shape, math.prod(self.shape[k] for k in chosen)))
