"""`classify`, `refine` and `connect`."""

import math

import pytest
import torch

import ddcid_torch as dd
from ddcid_torch.potentials import Camel, DoubleWell, LennardJones
from experiments.reference import Cluster


def test_classify_does_not_move():
    found = dd.classify(lambda x: x[0] ** 3 - x[1] ** 2, [1, 2])
    assert (found.value, found.grad_norm, found.index, found.inertia) == (-3, 5, 1, (1, 0, 1))
    assert found.eigenvalues.tolist() == [-2, 6]


@pytest.mark.parametrize(("x", "cause"), [([-1, 1], "NaN"), ([[1, 1], [2, 2]], "one flat point")])
def test_classify_names_a_bad_point(x, cause):
    with pytest.raises(ValueError, match=cause):
        dd.classify(lambda x: x.sqrt().sum(), x)


@pytest.mark.parametrize(
    ("start", "asked", "end", "index"),
    [
        ((0.3, -0.5), 0, (0.0898, -0.7127), 0),
        ((0.2, 0.1), 1, (0, 0), 1),
        ((1.1, 0.2), 2, (1.2302, 0.1623), 2),
        ((1.1, 0.2), None, (1.2302, 0.1623), 2),
    ],
)
def test_refine_reaches_the_camels_published_points(start, asked, end, index):
    point = dd.refine(Camel(), start, asked)
    assert (point.x.tolist(), point.index) == (pytest.approx(end, abs=1e-4), index)
    assert point.grad_norm < 1e-10


@pytest.mark.parametrize(
    ("potential", "options", "cause"),
    [
        (lambda x: x.square().sum(), {"index": 1, "max_steps": 30}, "wrong_index"),
        (lambda x: (x - 5).square().sum(), {"bounds": [(0, 2)] * 2}, "left_region"),
        (lambda x: (x - 5).sqrt().sum(), {}, "not_finite"),
        (dd.potentials.Rosenbrock(), {"max_steps": 2}, "step_limit"),
    ],
)
def test_a_failed_refinement_has_a_cause(potential, options, cause):
    with pytest.raises(dd.SearchFailed) as caught:
        dd.refine(potential, [0.0, 0.0] if cause == "wrong_index" else [0.5, 1.5], **options)
    assert caught.value.cause == cause


def test_refine_refuses_an_impossible_index():
    with pytest.raises(ValueError, match="index 3 exceeds"):
        dd.refine(Camel(), [0, 0], 3)


def test_connect_chains_through_the_minima_between():
    def row_of_wells(x):
        return -(2 * math.pi * x[0]).cos() + (x[1] - x[0].sin()) ** 2

    land = dd.connect(row_of_wells, [0.1, 0], [1.9, 1], bounds=[(-0.4, 2.4), (-3, 3)])
    chain = [float(point.x[0]) for point in land.path(*land.ends)]
    assert chain == pytest.approx([0, 0.5, 1, 1.5, 2], abs=1e-8)
    assert (land.barrier(*land.ends), land.stop_reason) == (pytest.approx(2), "connected")


def test_connect_the_two_minima_of_lj6():
    octahedron = 0.8 * torch.cat([torch.eye(3), -torch.eye(3)])
    turns = torch.arange(6) * math.acos(-2 / 3)
    helix = 1.1 * torch.stack([0.52 * turns.cos(), 0.52 * turns.sin(), 0.316 * torch.arange(6)], 1)
    land = dd.connect(
        LennardJones(6), octahedron.flatten(), helix.flatten(), max_attempts=60, walkers=30
    )
    chain = [Cluster(6).check(point.x.numpy()) for point in land.path(*land.ends)]
    assert [point.index for point in chain] == [0, 1, 0]
    assert [point.energy for point in chain] == pytest.approx([-12.712, -12.079, -12.303], abs=1e-3)


def test_connect_within_one_basin():
    land = dd.connect(DoubleWell(), [0.9, 0], [1.1, 0])
    assert (land.barrier(*land.ends), land.stop_reason) == (0, "connected")


def test_connect_says_when_its_budget_ran_out():
    land = dd.connect(DoubleWell(), [-1, 0], [1, 0], max_attempts=2)
    assert (land.barrier(*land.ends), land.stop_reason) == (math.inf, "max_attempts")


def test_an_ends_descent_goes_on_when_its_steps_run_out():
    def bent_valley(x):
        return (x[0] ** 2 - 1) ** 2 + 100 * (x[1] - x[0] ** 2) ** 2

    with pytest.raises(dd.SearchFailed, match="steps"):
        dd.refine(bent_valley, [3.0, 9.0], max_steps=6)
    short = dd.methods.Adaptive(max_steps=6)
    land = dd.connect(bent_valley, [-3.0, 9.0], [3.0, 9.0], method=short, max_attempts=30)
    assert [end.x.tolist() for end in land.ends] == [pytest.approx([x, 1]) for x in (-1, 1)]


@pytest.mark.parametrize(
    ("xb", "options", "error", "cause"),
    [
        ([1, 0, 0], {}, ValueError, "same length"),
        ([1, 0], {"goal": "minimum"}, TypeError, "not goal"),
        ([1, 0], {"method": "paper"}, ValueError, "adaptive"),
        ([1, 0], {"bounds": [(-2, 0.5), (-2, 2)]}, ValueError, "no minimum was found below xb"),
    ],
)
def test_connect_names_bad_input(xb, options, error, cause):
    with pytest.raises(error, match=cause):
        dd.connect(DoubleWell(), [-1, 0], xb, **options)
