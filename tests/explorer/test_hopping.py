"""goal="minimum" on potentials whose lowest point is known in closed form."""

import pytest
import torch
from torch import nn

import ddcid_torch as dd
from ddcid_torch.app.digit_nets import RowGRU
from ddcid_torch.io.data import load_examples


def rastrigin(x):
    return (x * x + 10 * (1 - torch.cos(2 * torch.pi * x))).sum()


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("offset", [0.0, -1e3])
def test_a_hop_onto_a_towering_shelf_does_not_blind_the_search(offset, seed):
    def shelved(x):
        return offset + rastrigin(x) + 1e12 * torch.sigmoid(400 * (x[0] - 0.8))

    options = {"target": offset + 1e-3, "max_attempts": 4000, "patience": None, "seed": seed}
    land = dd.explore(shelved, bounds=[(-5, 5)] * 6, goal="minimum", **options)
    assert land.best.value == pytest.approx(offset, abs=1e-8)


def test_hops_on_a_net_go_all_the_way_down_its_bent_valleys():
    pixels, labels = (part[:300] for part in load_examples("digits").tensors())
    torch.manual_seed(0)
    loss = dd.ModelLoss(RowGRU(6), nn.CrossEntropyLoss(), (pixels, labels), weight_decay=1e-3)
    land = dd.explore(loss, goal="minimum", max_attempts=2)
    assert torch.autograd.functional.jacobian(loss, land.best.x).norm() < 1e-8
    # From where plain L-BFGS gives up, Newton's steps need over a thousand.
    assert land.stats.hessian_products < 400
