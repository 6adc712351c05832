"""Refuse a loss that has no landscape, and say why."""

import torch
from torch import Tensor, nn

from ddcid_torch.potentials.nets.batches import Batch, Batches, tensors_in
from ddcid_torch.potentials.nets.net import Net
from ddcid_torch.potentials.nets.watch import Decisions, graph_nodes, kinks

# Two evaluations may differ by this much, because a GPU adds in no fixed order.
_REPEATABLE = 1e-12


def check_data(net: Net, data: Batches, name: str) -> Batch:
    """The model must run on the data, and give one number. Returns the batch that was tried."""
    batch = data.sample(64)
    if net.scorer.batch_loss is None:
        _check_pair(batch, name)
    try:
        value = net.call(net.weights.start, batch)
    except Exception as error:
        shapes = ", ".join(f"{t.dtype} {tuple(t.shape)}" for t in tensors_in(batch))
        raise ValueError(
            f"the model or its loss failed on a batch of {name} ({shapes}): "
            f"{type(error).__name__}: {error}"
        ) from error
    if not isinstance(value, Tensor):
        raise TypeError(
            f"the loss must be a scalar tensor, not {type(value).__name__}; "
            "return it without .item(), float() or NumPy"
        )
    if value.numel() != 1:
        raise ValueError(
            f"the loss must be a scalar, but has shape {tuple(value.shape)}; "
            "take its mean, or use reduction='mean'"
        )
    return batch


def _check_pair(batch: Batch, name: str) -> None:
    if not isinstance(batch, tuple | list) or len(batch) != 2:
        size = f" of {len(batch)}" if isinstance(batch, tuple | list) else ""
        raise ValueError(
            f"a batch of {name} must be a pair (inputs, targets), not a {type(batch).__name__}"
            f"{size}; for other batches pass batch_loss=lambda model, batch: ..."
        )


def check_loss(net: Net, batch: Batch, original: nn.Module) -> list[str]:
    """The loss must be a repeatable function of x. Returns its non-smooth operations."""
    points = [net.weights.start.clone(), *(net.weights.probe(seed) for seed in range(3))]
    for x in points:
        first, second = (net.loss(x, batch).double() for _ in range(2))
        if not torch.isclose(first, second, rtol=_REPEATABLE, atol=0, equal_nan=True):
            raise ValueError(
                f"the loss is random: the same weights gave {first:.9g} and {second:.9g}. Look for "
                "noise or dropout that ignores eval(), such as F.dropout without "
                "training=self.training"
            )
    theirs = set(map(id, original.parameters()))
    for x in points:
        with Decisions() as decisions:
            value = net.loss(x.requires_grad_(), batch)
        if any(id(getattr(node, "variable", None)) in theirs for node in graph_nodes(value)):
            raise ValueError(
                "the loss reads the original model's parameters, which never move; "
                "use batch_loss=lambda model, batch: ... and read them from its `model`"
            )
        if value.requires_grad and torch.autograd.grad(value, x, materialize_grads=True)[0].any():
            return kinks(value) + decisions.names
    raise ValueError(
        "the loss does not depend on the trainable parameters: its gradient is zero or cut. Look "
        "for detach(), no_grad(), argmax or NumPy, or for chosen parameters that are never used"
    )


def check_finite(value: Tensor, data: Batches) -> None:
    if not value.isfinite() and not all(tensor.isfinite().all() for tensor in data.buffers()):
        raise ValueError(f"the loss is {value}, as the data holds NaN or inf; drop or fill those")
