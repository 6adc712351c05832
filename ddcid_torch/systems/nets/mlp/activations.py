"""Elementwise activations σ, with their slopes σ′ and bends σ″."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import torch
import torch.nn.functional as F
from torch import Tensor, nn

Derivatives = tuple[Tensor, Tensor, Tensor | None]
"""σ, σ′ and σ″. The last is `None` if it is zero or was not asked for."""


@dataclass(frozen=True)
class Activation:
    function: Callable[[Tensor], Tensor]
    closed_form: Callable[[Tensor, bool], Derivatives] | None = None
    kinked: bool = False

    def derivatives(self, z: Tensor, second: bool) -> Derivatives:
        if self.closed_form is not None:
            return self.closed_form(z, second)
        with torch.enable_grad():
            leaf = z.detach().requires_grad_()
            value = self.function(leaf)
            (slope,) = torch.autograd.grad(value.sum(), leaf, create_graph=second)
            bend = torch.autograd.grad(slope.sum(), leaf)[0] if slope.requires_grad else None
        return value.detach(), slope.detach(), bend


def _identity(z: Tensor, second: bool) -> Derivatives:
    return z, z.new_ones(()).expand_as(z), None


def _tanh(z: Tensor, second: bool) -> Derivatives:
    # torch's float64 tanh is six times slower than its sigmoid.
    value = (z + z).sigmoid_()
    value = value.add_(value).sub_(z.new_ones(()))
    slope = torch.addcmul(z.new_ones(()), value, value, value=-1)
    return value, slope, (value * slope).mul_(-2) if second else None


def _sigmoid(z: Tensor, second: bool) -> Derivatives:
    value = z.sigmoid()
    slope = torch.addcmul(value, value, value, value=-1)
    return value, slope, torch.addcmul(slope, slope, value, value=-2) if second else None


def _silu(z: Tensor, second: bool) -> Derivatives:
    gate, slope, bend = _sigmoid(z, second)
    return (
        z * gate,
        torch.addcmul(gate, z, slope),
        None if bend is None else bend.mul_(z).add_(slope, alpha=2),
    )


def _gelu(z: Tensor, second: bool) -> Derivatives:
    gate, square = torch.special.ndtr(z), z * z
    # torch's exp2 is twice as fast as its exp.
    density = (square * (-0.5 / math.log(2))).exp2_().div_(math.sqrt(2 * math.pi))
    return z * gate, torch.addcmul(gate, z, density), density * (2 - square) if second else None


def _relu(z: Tensor, second: bool) -> Derivatives:
    value = z.relu()
    return value, value.sign(), None


IDENTITY = Activation(torch.clone, _identity)
TANH = Activation(torch.tanh, _tanh)
SIGMOID = Activation(torch.sigmoid, _sigmoid)

ACTIVATIONS = (
    IDENTITY,
    TANH,
    SIGMOID,
    Activation(F.silu, _silu),
    Activation(F.gelu, _gelu),
    Activation(partial(F.gelu, approximate="tanh")),
    Activation(F.softplus),
    Activation(F.mish),
    Activation(F.logsigmoid),
    Activation(torch.square),
    Activation(torch.sin),
    Activation(torch.erf),
    Activation(torch.atan),
    Activation(F.tanhshrink),
    Activation(F.softsign, kinked=True),
    Activation(F.hardtanh, kinked=True),
    Activation(torch.relu, _relu, kinked=True),
    Activation(F.leaky_relu, kinked=True),
    Activation(F.elu, kinked=True),
    Activation(F.selu, kinked=True),
)


def activations_for(model: nn.Module) -> list[Activation]:
    """The table, and its members with the settings that the model's own layers give them."""
    found = list(ACTIVATIONS)
    for part in model.modules():
        if isinstance(part, nn.Softplus):
            found.append(Activation(partial(F.softplus, beta=part.beta, threshold=part.threshold)))
        elif isinstance(part, nn.LeakyReLU):
            function = partial(F.leaky_relu, negative_slope=part.negative_slope)
            found.append(Activation(function, kinked=True))
    return found
