"""What would not fit is refused before it is allocated."""

from types import SimpleNamespace

import psutil
import pytest
import torch

import ddcid_torch as dd
from ddcid_torch.potentials import LennardJones


def bowl(x):
    return x.square().sum()


@pytest.fixture
def free_memory(monkeypatch):
    def set_to(size):
        monkeypatch.setattr(psutil, "virtual_memory", lambda: SimpleNamespace(available=size))

    return set_to


@pytest.mark.parametrize("call", [dd.explore, dd.classify, dd.refine])
def test_a_dense_hessian_that_will_not_fit(call):
    with pytest.raises(ValueError, match=r"500,000 variables.*use curvature=lanczos"):
        call(bowl, torch.ones(500_000), curvature="dense")


def test_too_many_variables():
    with pytest.raises(ValueError, match="exceed the limit of 1,000,000"):
        dd.explore(bowl, torch.ones(1_000_001))


def test_walkers_follow_the_memory(free_memory):
    def walkers(size):
        free_memory(size)
        return dd.explore(LennardJones(13), max_seconds=0).settings["walkers"]

    hessian = 39 * 39 * 8
    assert 1 <= walkers(100 * hessian) < walkers(1000 * hessian) < 1000


def test_more_walkers_than_fit(free_memory):
    free_memory(1_000_000)
    with pytest.raises(ValueError, match=r"walkers=100 would not fit in memory; use at most \d"):
        dd.explore(LennardJones(13), walkers=100)


def test_a_run_without_a_budget_has_a_time_limit():
    land = dd.explore(bowl, [1.0], callbacks=[lambda event: True])
    assert land.settings["max_seconds"] == 120
