"""Compiled derivatives against plain autograd on the same model, on one thread.

python -m experiments.compiled [--quick]

Autograd gets a module with its weights in place, and for products a graph that it has kept.
"""

import argparse
import copy
import time

import torch
from torch import nn
from torch.nn.attention import SDPBackend, sdpa_kernel
from torch.nn.functional import cross_entropy
from torch.nn.utils import parameters_to_vector

import ddcid_torch as dd
from ddcid_torch.app.digit_nets import RowGRU, RowTransformer, two_convolutions
from ddcid_torch.io.data import load_examples
from experiments.tables import print_header, print_row

NETS = {
    "CNN": (two_convolutions, (4, 8, 16)),
    "GRU": (RowGRU, (6, 18, 44)),
    "transformer": (lambda width: RowTransformer(width, 2), (6, 16, 28)),
}


def least_seconds(calls, repeats):
    """The calls take turns, so that a drift in the machine's speed favours none."""
    times = [[] for _ in calls]
    for _ in range(repeats):
        for own, call in zip(times, calls, strict=True):
            began = time.perf_counter()
            call()
            own.append(time.perf_counter() - began)
    return [min(own) for own in times]


def gains(model, loss, pixels, labels, dtype, repeats):
    """How many times as fast a gradient is, and a product."""
    model, loss = (copy.deepcopy(module).to(dtype) for module in (model, loss))
    pixels, weights = pixels.to(dtype), list(model.parameters())
    x = parameters_to_vector(weights).detach()[None]
    with sdpa_kernel(SDPBackend.MATH):
        value = cross_entropy(model(pixels), labels)
    kept, product = torch.autograd.grad(value, weights, create_graph=True), loss.hessian_operator(x)
    directions = [weight.detach() for weight in weights]
    calls = [
        lambda: torch.autograd.grad(cross_entropy(model(pixels), labels), weights),
        lambda: loss.batch_gradient(x),
        lambda: torch.autograd.grad(kept, weights, directions, retain_graph=True),
        lambda: product(x),
    ]
    truth = torch.cat([part.flatten() for part in calls[2]()])
    assert (calls[3]()[0] - truth).norm() < 1e-3 * truth.norm()
    seconds = least_seconds(calls, repeats)
    return f"{seconds[0] / seconds[1]:.1f}", f"{seconds[2] / seconds[3]:.1f}"


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true")
    quick = parser.parse_args(argv).quick
    pixels, labels = (part[: 40 if quick else 400] for part in load_examples("digits").tensors())
    print_header(
        "net", "weights", "set-up (s)", "gradient, float32", "product", "float64", "product"
    )
    for name, (make, widths) in NETS.items():
        for width in widths[: 1 if quick else None]:
            torch.manual_seed(0)
            model, began = make(width), time.perf_counter()
            loss = dd.ModelLoss(model, nn.CrossEntropyLoss(), (pixels, labels))
            row = [name, loss.dim, f"{time.perf_counter() - began:.1f}"]
            assert loss.compiled
            for dtype in (torch.float32, torch.float64):
                row += gains(model, loss, pixels, labels, dtype, 1 if quick else 20)
            print_row(*row)


if __name__ == "__main__":
    torch.set_num_threads(1)
    main()
