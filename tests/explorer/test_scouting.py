import math

import pytest
import torch

import ddcid_torch as dd
from ddcid_torch.explorer import scouting
from ddcid_torch.explorer.scouting import BFGS_EDGES
from ddcid_torch.explorer.sketch import Sketch
from ddcid_torch.problem.prices import Prices

DIM = 30


class Valley(dd.Potential):
    """Wells in x₀ and x₁, along a bent valley with stiff walls. It is priced as a net is."""

    length_scale = 0.3

    def forward(self, x):
        walls = torch.logspace(0, 3, DIM - 2, dtype=x.dtype) @ (x[2:] - x[0].sin() / 4).square()
        return self.wells(*x[:2]) + walls

    def wells(self, u, v):
        return -(2 * math.pi * u).cos() / 10 + v**2

    def _prices(self):
        return Prices(2, 2 * DIM, numbers=1000)


class Ring(Valley):
    """The straight way leads over a saddle of index 2. The passes beside it are at ±v."""

    def wells(self, u, v):
        return (u**2 + v**2 - 1) ** 2 + v**2 / 5


def on_floor(u):
    return [u, 0.0, *[math.sin(u) / 4] * (DIM - 2)]


@pytest.fixture(autouse=True)
def few_variables_are_many(monkeypatch):
    monkeypatch.setattr(scouting, "FEW_VARIABLES", 10)


def test_only_the_chain_is_verified_and_its_edges_are_named():
    land = dd.connect(Valley(), on_floor(0.1), on_floor(2.9), max_attempts=20)
    chain = land.path(*land.ends)
    assert [float(point.x[0]) for point in chain] == pytest.approx(
        [0, 0.5, 1, 1.5, 2, 2.5, 3], abs=1e-7
    )
    assert [point.index for point in chain] == [0, 1, 0, 1, 0, 1, 0]
    assert (land.count(), land.stop_reason, land.notes) == (7, "connected", [BFGS_EDGES])


def test_a_wide_gap_is_split_by_descents_from_a_low_path(monkeypatch):
    before_drags, extend = [], Sketch.extend

    def noted(sketch, gap):
        before_drags.append(sorted(float(minimum.x[0]) for minimum in sketch.minima))
        return extend(sketch, gap)

    monkeypatch.setattr(Sketch, "extend", noted)
    dd.connect(Valley(), on_floor(0.0), on_floor(4.0), max_attempts=4)
    assert before_drags[0] == pytest.approx([0, 1, 2, 3, 4], abs=0.01)


def test_a_ridge_of_symmetry_is_left():
    land = dd.connect(Ring(), on_floor(-1.0), on_floor(1.0), max_attempts=20)
    assert land.barrier(*land.ends) == pytest.approx(0.2 - 0.1**2)


def test_a_run_that_is_cut_short_says_what_it_dropped_and_can_be_resumed():
    ends = on_floor(0.0), on_floor(3.0)
    land = dd.connect(Valley(), *ends, max_attempts=4)
    assert (land.count(), land.stop_reason, land.stats.attempts) == (2, "max_attempts", 4)
    assert any("2 that were sketched" in note for note in land.notes)
    land = dd.connect(Valley(), *ends, max_attempts=20, resume=land)
    assert land.barrier(*land.ends) == pytest.approx(0.2)


def test_without_quasi_newton_steps_the_edges_are_those_of_the_flow():
    method = dd.methods.Adaptive(quasi_newton=False)
    land = dd.connect(Valley(), on_floor(0.0), on_floor(1.0), max_attempts=4, method=method)
    assert land.barrier(*land.ends) == pytest.approx(0.2)
    assert BFGS_EDGES not in land.notes
