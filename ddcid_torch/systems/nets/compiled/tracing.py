"""Run a model once, and record each number that it computes as a node of a graph."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode

from ddcid_torch.systems.nets.batches import map_tensors, tensors_in
from ddcid_torch.systems.nets.compiled.graph import ONE, Graph, Nodes, Unsupported
from ddcid_torch.systems.nets.compiled.operations import CLASS_LOSSES, MOVES, RULES
from ddcid_torch.systems.nets.compiled.symbols import Symbols

# Stands for a number that has no node. Reading it ends the trace.
_UNKNOWN = -1
# These read only the shape of their argument.
_FACTORIES = {
    *("zeros_like", "ones_like", "empty_like", "full_like"),
    *("new_zeros", "new_ones", "new_empty", "new_full", "new_empty_strided"),
}


class Tracer(TorchDispatchMode):
    """Each storage that holds a variable has a twin that holds its nodes, in the same places.

    So views and operations in place need no rules. All other tensors are constants.
    """

    def __init__(self, graph: Graph) -> None:
        super().__init__()  # type: ignore[no-untyped-call]
        self._graph = graph
        self._twins: dict[int, tuple[Tensor, Tensor]] = {}
        self.label_weight = Symbols(graph, np.array(ONE))
        """The total weight of the labels that a class loss counted."""

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        """Nothing is compiled by torch here, and importing its compiler takes seconds."""
        return False

    def write(self, tensor: Tensor, nodes: Nodes | int) -> None:
        if _address(tensor) not in self._twins:
            size = tensor.untyped_storage().nbytes() // tensor.element_size()
            # The tensor is kept, lest another take over its address.
            self._twins[_address(tensor)] = torch.from_numpy(np.full(size, _UNKNOWN)), tensor
        self._view(tensor)[...] = nodes

    def read(self, tensor: Tensor) -> Symbols:
        if tensor.is_complex():
            raise Unsupported("complex numbers have no rules")
        if not self._varies(tensor):
            return Symbols(self._graph, self._graph.constant(tensor.detach().double().numpy()))
        nodes = self._view(tensor).copy()
        if (nodes == _UNKNOWN).any():
            raise Unsupported("a by-product of an operation is used")
        return Symbols(self._graph, nodes)

    def __torch_dispatch__(
        self, func: Any, types: Any, args: Sequence[Any] = (), kwargs: Any = None
    ) -> Any:
        kwargs, name = kwargs or {}, func.overloadpacket.__name__
        variables = [tensor for tensor in tensors_in([args, kwargs]) if self._varies(tensor)]
        if not variables or name in _FACTORIES or torch.Tag.inplace_view in func.tags:
            return func(*args, **kwargs)
        if name.endswith("_"):
            self._make_variable(args[0])
        result = func(*args, **kwargs)
        outputs = [tensor for tensor in tensors_in(result) if tensor.numel()]
        views = isinstance(result, Tensor | list | tuple) and all(map(self._varies, outputs))
        if name.endswith("_") or not views:
            symbols = self._symbols(func, name.removesuffix("_"), args, kwargs)
            for k, output in enumerate(outputs):
                self.write(output, symbols[k].nodes if k < len(symbols) else _UNKNOWN)
        return result

    def _symbols(self, func: Any, name: str, args: Sequence[Any], kwargs: Any) -> Sequence[Symbols]:
        if name == "_to_copy":
            source, target = args[0].dtype, kwargs.get("dtype") or args[0].dtype
            if target.is_floating_point or torch.can_cast(source, target):
                return [self.read(args[0])]
        if name == "constant_pad_nd":
            args = (*args[:2], float(self._graph.constant(args[2] if args[2:] else 0)))
        if name in MOVES and not any(map(self._varies, tensors_in(args[1:]))):
            first = map_tensors(
                lambda t: torch.from_numpy(self.read(t).nodes.astype(float)), args[0]
            )
            return [Symbols(self._graph, func(first, *args[1:], **kwargs).long().numpy())]
        if name not in RULES:
            raise Unsupported(f"{name} has no rule")
        args, kwargs = map_tensors(self.read, (args, kwargs))
        symbols = RULES[name](*args, **kwargs)
        symbols = symbols if isinstance(symbols, tuple) else (symbols,)
        if name in CLASS_LOSSES:
            self.label_weight = symbols[1]
        return symbols

    def _make_variable(self, tensor: Tensor) -> None:
        """Before a variable is written into a constant, whose other entries keep their values."""
        if not self._varies(tensor):
            size = tensor.untyped_storage().nbytes() // tensor.element_size()
            whole = tensor.detach().as_strided((size,), (1,), 0)
            self.write(whole, self.read(whole).nodes)

    def _varies(self, tensor: Tensor) -> bool:
        return _address(tensor) in self._twins

    def _view(self, tensor: Tensor) -> Nodes:
        twin = self._twins[_address(tensor)][0]
        return twin.as_strided(tensor.shape, tensor.stride(), tensor.storage_offset()).numpy()


def _address(tensor: Tensor) -> int:
    return tensor.untyped_storage().data_ptr()
