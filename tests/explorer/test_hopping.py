"""goal="minimum" on potentials whose lowest point is known in closed form."""

import pytest
import torch

import ddcid_torch as dd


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
