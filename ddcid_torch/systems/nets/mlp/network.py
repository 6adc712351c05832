"""An MLP's loss, gradient and Hessian-vector product in closed form, at a batch of points.

Layer l computes z_l = W_l a_l + b_l, and a_{l+1} = σ(z_l). Activations are `(B, units, N)`, with
the N examples last so that elementwise work runs along contiguous memory. A layer's weights
are one `(B, out, in + 1)` matrix whose last column is the bias.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from ddcid_torch.problem.potential import Function
from ddcid_torch.systems.nets.mlp.activations import IDENTITY, Activation
from ddcid_torch.systems.nets.mlp.heads import Head, OutputCurvature, Squared
from ddcid_torch.systems.nets.sums import add_up, concatenate

# Numbers in flight at once: few enough to stay in a CPU's cache, or enough to fill a GPU.
_CPU_TILE = 2**19
_LARGEST_TILE = 2**24
# Matrix products over fewer examples than this are inefficient.
_FEWEST_ROWS = 256
# A span handles this many numbers for each that it adds to the result, or adding would dominate.
_WORK_PER_RESULT = 16
# A Hessian operator keeps its forward pass up to this many numbers, and repeats it beyond.
_KEPT = 2**25


@dataclass(frozen=True)
class Sweep:
    """One forward and backward pass over some examples. Lists run over the layers."""

    value: Tensor
    inputs: list[Tensor]
    """a_l. The first is shared by all points, `(in + 1, N)`, and ends in a row of ones."""
    slopes: list[Tensor]
    """σ′(z_l), for hidden layers."""
    bends: list[Tensor | None]
    """σ″(z_l) ∂loss/∂a_{l+1}, for hidden layers."""
    deltas: list[Tensor]
    """∂loss/∂z_l."""
    curvature: OutputCurvature | None

    def gradient(self) -> Tensor:
        return _join(map(_outer, self.deltas, self.inputs))

    def on(self, rows: slice) -> "Sweep":
        """The part for some of its examples, with the value of all."""

        def cut(tensors: Iterable[Any]) -> list[Any]:
            return [None if tensor is None else tensor[..., rows] for tensor in tensors]

        curvature = self.curvature and OutputCurvature(*cut(self.curvature))
        inputs, slopes = cut(self.inputs), cut(self.slopes)
        bends, deltas = cut(self.bends), cut(self.deltas)
        return Sweep(self.value, inputs, slopes, bends, deltas, curvature)


class Network(nn.Module):
    """`positions[l]` says where each entry of layer l lies in x followed by `constants`."""

    inputs: Tensor
    constants: Tensor
    sources: Tensor
    places: Tensor
    used: Tensor

    def __init__(
        self,
        positions: Sequence[Tensor],
        constants: Tensor,
        activations: Sequence[Activation],
        inputs: Tensor,
        head: Head,
        dim: int,
    ) -> None:
        super().__init__()
        self.dim, self.head, self.activations = dim, head, list(activations)
        self.shapes = [(layer.shape[0], layer.shape[1]) for layer in positions]
        self.sizes = [layer.numel() for layer in positions]
        self.offset = 0.0
        sources = torch.cat([layer.flatten() for layer in positions])
        (trained,) = torch.where(sources < dim)
        places = sources.new_full((dim,), -1).index_copy_(0, sources[trained], trained)
        self.register_buffer("inputs", with_ones(inputs))
        self.register_buffer("constants", constants)
        self.register_buffer("sources", sources)
        self.register_buffer("places", places.clamp(min=0))
        self.register_buffer("used", places >= 0)
        self._all_used = len(trained) == dim
        self._per_example = 4 * sum(out for out, _ in self.shapes)

    @property
    def polynomial(self) -> bool:
        """Whether it is a linear net under squared error."""
        linear = isinstance(self.head, Squared) and self.head.linear
        return linear and all(activation is IDENTITY for activation in self.activations)

    def outputs(self, x: Tensor, inputs: Tensor) -> Tensor:
        """The last layer's z at `(in + 1, N)` inputs."""
        first, *later = self.layers(x)
        z = affine(first, inputs)
        for activation, layer in zip(self.activations, later, strict=True):
            z = affine(layer, activation.derivatives(z, second=False)[0])
        return z

    def gradient(self, x: Tensor) -> tuple[Tensor, Tensor]:
        count, spans = self.tiles(self._per_example)
        values, gradients = [], []
        for part in x.split(count):
            layers = self.layers(part)
            sweeps = (self.sweep(layers, rows, second=False) for rows in spans)
            value, gradient = add_up((sweep.value, sweep.gradient()) for sweep in sweeps)
            values.append(value)
            gradients.append(gradient)
        return concatenate(values) + self.offset, self.flatten(concatenate(gradients))

    def operator(self, x: Tensor) -> Function:
        count, spans = self.tiles(self._per_example)
        groups = [self.layers(part) for part in x.split(count)]

        def sweeps(layers: list[Tensor]) -> Iterator[Sweep]:
            return (self.sweep(layers, rows, second=True) for rows in spans)

        fits = len(x) * self.inputs.shape[1] * self._per_example <= _KEPT
        kept = [list(sweeps(layers)) if fits else None for layers in groups]

        def product(vectors: Tensor) -> Tensor:
            results: list[Tensor] = []
            for layers, known, part in zip(groups, kept, vectors.split(count), strict=True):
                tangents = self.layers(part, tangent=True)
                terms = (_hessian_times(layers, s, tangents) for s in known or sweeps(layers))
                results += add_up((term,) for term in terms)
            return self.flatten(concatenate(results))

        return product

    def layers(self, x: Tensor, tangent: bool = False) -> list[Tensor]:
        if len(self.constants):
            constants = torch.zeros_like(self.constants) if tangent else self.constants
            x = torch.cat([x, constants.expand(len(x), -1)], 1)
        parts = x.gather(1, self.sources.expand(len(x), -1)).split_with_sizes(self.sizes, 1)
        return [part.unflatten(1, shape) for part, shape in zip(parts, self.shapes, strict=True)]

    def flatten(self, joined: Tensor) -> Tensor:
        """From the layers' order to that of x."""
        flat = joined.gather(1, self.places.expand(len(joined), -1))
        return flat if self._all_used else flat.where(self.used, 0.0)

    def sweep(self, layers: list[Tensor], rows: slice, second: bool) -> Sweep:
        inputs, slopes, bends = [self.inputs[:, rows]], [], []
        z = affine(layers[0], inputs[0])
        for activation, layer in zip(self.activations, layers[1:], strict=True):
            a, slope, bend = activation.derivatives(z, second)
            inputs.append(a)
            slopes.append(slope)
            bends.append(bend)
            z = affine(layer, a)
        value, delta, curvature = self.head.score(z, rows, second)
        deltas = [delta]
        for layer, slope, bend in zip(layers[:0:-1], slopes[::-1], bends[::-1], strict=True):
            pull = torch.bmm(transposed(layer), deltas[0])
            if bend is not None:
                bend.mul_(pull)
            deltas.insert(0, pull.mul_(slope))
        return Sweep(value, inputs, slopes, bends, deltas, curvature)

    def tiles(self, per_example: int, result: int = 0) -> tuple[int, list[slice]]:
        """How many points to take at once, and which spans of examples.

        Each span adds to `result` numbers a point, and must be long enough to be worth that.
        """
        budget = _CPU_TILE if self.inputs.device.type == "cpu" else _LARGEST_TILE
        total = self.inputs.shape[1]
        fewest = max(_FEWEST_ROWS, _WORK_PER_RESULT * result // per_example)
        most = max(budget // per_example, min(fewest, _LARGEST_TILE // per_example), 1)
        rows = -(-total // -(-total // most))
        spans = [slice(start, start + rows) for start in range(0, total, rows)]
        return max(budget // (per_example * rows), 1), spans


def _hessian_times(layers: list[Tensor], sweep: Sweep, tangents: list[Tensor]) -> Tensor:
    """Pearlmutter's R-operator: the derivative of the whole sweep along `tangents`."""
    assert sweep.curvature is not None
    moved_z, moved_a = [affine(tangents[0], sweep.inputs[0])], []
    for k in range(1, len(layers)):
        moved_a.append(moved_z[-1] * sweep.slopes[k - 1])
        direct = affine(tangents[k], sweep.inputs[k])
        moved_z.append(direct.baddbmm_(layers[k][..., :-1], moved_a[-1]))
    moved_delta, parts = sweep.curvature.times(moved_z[-1]), []
    for k in range(len(layers) - 1, 0, -1):
        part = _outer(moved_delta, sweep.inputs[k])
        part[..., :-1] += torch.bmm(sweep.deltas[k], moved_a[k - 1].mT)
        parts.append(part)
        both = transposed(torch.cat([layers[k], tangents[k]], 1))
        moved_delta = torch.bmm(both, torch.cat([moved_delta, sweep.deltas[k]], 1))
        moved_delta.mul_(sweep.slopes[k - 1])
        if (bend := sweep.bends[k - 1]) is not None:
            moved_delta.addcmul_(bend, moved_z[k - 1])
    return _join([_outer(moved_delta, sweep.inputs[0]), *parts[::-1]])


def affine(layer: Tensor, a: Tensor) -> Tensor:
    if a.dim() == 2:
        return torch.mm(layer.flatten(0, 1), a).view(len(layer), -1, a.shape[1])
    return torch.baddbmm(layer[..., -1:], layer[..., :-1], a)


def _outer(delta: Tensor, a: Tensor) -> Tensor:
    """Σ δ [a, 1]ᵀ over the examples."""
    if a.dim() == 2:
        # With the few inputs as rows, the product is quicker by a third.
        return torch.mm(a, delta.flatten(0, 1).mT).mT.view(*delta.shape[:2], -1)
    return torch.cat([torch.bmm(delta, a.mT), delta.sum(2, keepdim=True)], 2)


def _join(matrices: Iterable[Tensor]) -> Tensor:
    return torch.cat([matrix.flatten(1) for matrix in matrices], 1)


def transposed(layer: Tensor) -> Tensor:
    """Wᵀ, without the bias."""
    return layer[..., :-1].mT


def with_ones(a: Tensor) -> Tensor:
    return torch.cat([a, torch.ones_like(a[..., :1, :])], -2)
