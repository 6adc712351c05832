"""Zero modes, plateaus and kinks: true points are listed once, and false ones never."""

import pytest
import torch

import ddcid_torch as dd
from experiments.reference import Cluster

BOX = [(-2, 2), (-2, 2)]


def steps(x, steepness):
    """Rises all the way, though far from x = ±1 its slope is below rounding."""
    return (steepness * (x - 1)).tanh() + (steepness * (x + 1)).tanh()


def bend(x):
    return x[1] - x[0] ** 2


def ring(x):
    return (x @ x - 1) ** 2


def monkey(x):
    return x[0] ** 3 - 3 * x[0] * x[1] ** 2


def explore(potential, x0=None, attempts=24, **options):
    options = {"bounds": BOX, "max_attempts": attempts, "walkers": attempts} | options
    return dd.explore(potential, x0, **options)


@pytest.mark.parametrize(
    ("potential", "index", "inertia", "within"),
    [
        pytest.param(lambda x: x[0] ** 4 + x[1] ** 2, 0, (1, 1, 0), 1e-3, id="x^4"),
        pytest.param(lambda x: (x**4).sum() + 1, 0, (0, 2, 0), 1e-3, id="x^4 + y^4"),
        pytest.param(lambda x: x[0] ** 10 + x[1] ** 2, 0, (1, 1, 0), 0.1, id="x^10"),
        pytest.param(lambda x: x[0] ** 4 - x[1] ** 2, 1, (0, 1, 1), 1e-3, id="x^4 - y^2"),
        pytest.param(lambda x: 1e-9 * x[0] ** 2 + x[1] ** 2, 0, (2, 0, 0), 1e-6, id="only soft"),
    ],
)
def test_zero_modes_are_reported(potential, index, inertia, within):
    point = dd.refine(potential, [0.4, 0.3], index)
    assert point.inertia == inertia
    assert point.x.norm() < within


def test_a_degenerate_minimum_is_listed_once():
    land = explore(lambda x: (x[0] - 0.3) ** 6 + x[1] ** 2, max_index=0)
    assert [point.visits > 1 for point in land.points] == [True]


@pytest.mark.parametrize(
    ("potential", "x", "cause"),
    [
        pytest.param(lambda x: x[0] ** 3 + x[1] ** 2, [0, 0], "inflection", id="x^3"),
        pytest.param(lambda x: x[0] ** 5 + x[1] ** 2, [0.2, 0.1], "inflection", id="x^5"),
        pytest.param(lambda x: x[1] ** 2 - x[0] ** 4, [0, 0.1], "inflection", id="-x^4"),
        pytest.param(lambda x: x[0] ** 7 + 99 * bend(x) ** 2, [0, 0], "inflection", id="bent x^7"),
        pytest.param(monkey, [0, 0], "inflection", id="monkey saddle"),
        pytest.param(lambda x: steps(x[0], 30) + x[1] ** 2, [0, 0.1], "flat", id="terrace"),
        pytest.param(lambda x: steps(x[0], 200) + x[1] ** 2, [0, 0.1], "flat", id="steep terrace"),
        pytest.param(lambda x: steps(x[0], 30) - x[1] ** 2, [0, 0], "flat", id="terraced ridge"),
        pytest.param(lambda x: (-30 * x[0]).exp() + x[1] ** 2, [1.5, 0], "flat", id="tail"),
        pytest.param(lambda x: -(-400 * x @ x).exp(), [1.5, 1], "flat", id="underflow"),
        pytest.param(lambda x: x[0] * x[0].sign() + x @ x, [0, 0], "kink", id="|x| unseen"),
    ],
)
def test_a_vanishing_gradient_is_not_enough(potential, x, cause):
    with pytest.raises(dd.SearchFailed) as caught:
        dd.refine(potential, x, index=None, bounds=BOX)
    assert caught.value.cause == cause


@pytest.mark.parametrize(
    ("potential", "width"),
    [
        pytest.param(lambda x: x[0] + 1e16 * x[1] ** 2, 2, id="slope"),
        pytest.param(lambda x: (x[0] ** 2 - 1) ** 2 + 1e14 * x[1] ** 2, 2, id="saddle"),
        pytest.param(lambda x: (x[0] ** 2 - 1) ** 2 + 1e14 * x[1] ** 2, 300, id="wide bounds"),
        pytest.param(lambda x: (x[0] - 1) ** 2 + 1e15 * bend(x) ** 2, 2, id="bent valley"),
        pytest.param(lambda x: (x[0] + 1e8 * x[1] ** 2).float(), 2, id="float32"),
    ],
)
def test_a_stiff_mode_does_not_make_a_minimum_of_any_point(potential, width):
    with pytest.raises(dd.SearchFailed, match="rescale the variables"):
        dd.refine(potential, [0, 0], index=None, bounds=[(-width, width)] * 2)


@pytest.mark.parametrize(
    ("potential", "x"),
    [
        pytest.param(lambda x: steps(x[0], 30) + 5 * bend(x) ** 2, [0.1, 0.01], id="middle"),
        pytest.param(lambda x: steps(x[0], 99) + 5 * bend(x) ** 2, [1.3, 1.69], id="top"),
        pytest.param(lambda x: steps(x[0], 99) + 5 * bend(x) ** 2, [-1.3, 1.69], id="bottom"),
        pytest.param(lambda x: steps(x[0], 99) + 10 * ring(x), [-0.6, 0.8], id="ring"),
        pytest.param(
            lambda x: (-99 * x[0]).exp() + (x[1] - (2 * x[0]).sin()) ** 2, [1.5, 0.14], id="tail"
        ),
    ],
)
def test_a_terrace_along_a_curved_valley_is_no_minimum(potential, x):
    with pytest.raises(dd.SearchFailed) as caught:
        dd.refine(potential, x, index=None, bounds=BOX)
    assert caught.value.cause == "flat"


@pytest.mark.parametrize(
    ("potential", "x"),
    [
        pytest.param(lambda x: bend(x) ** 2, [0.5, 0.3], id="parabola"),
        pytest.param(lambda x: (x[1] ** 2 - x[0] ** 3) ** 2, [1, 1], id="ends in a cusp"),
        pytest.param(lambda x: x[0] ** 8 + bend(x) ** 2, [0.2, 0.1], id="x^8"),
    ],
)
def test_true_minima_along_a_curved_valley_are_kept(potential, x):
    point = dd.refine(potential, x, bounds=BOX)
    assert (point.inertia, point.value) == ((1, 1, 0), pytest.approx(0, abs=1e-14))


@pytest.mark.parametrize("cubic", [1e-3, -1e-3, 1e-4])
def test_an_inflection_beside_a_minimum_shows_in_the_slope_alone(cubic):
    land = explore(
        lambda x: 1 + x[0] ** 4 + cubic * x[0] ** 3 + x[1] ** 2, attempts=12, max_index=0
    )
    assert [float(point.x[0]) for point in land.points] == pytest.approx([-0.75 * cubic], rel=0.01)


def test_a_manifold_of_degenerate_minima():
    point = dd.refine(lambda x: x[0] ** 4 * (2 + x[1].sin()) + x[2] ** 2, [0.3, 0.2, 0.1])
    assert (point.inertia, point.value) == ((1, 2, 0), pytest.approx(0, abs=1e-15))


def test_a_run_lists_no_terrace():
    with pytest.warns(UserWarning, match="plateau"):
        land = explore(lambda x: steps(x[0], 30) + x[1] ** 2, max_index=0)
    assert land.points == []


def test_a_narrow_well_in_a_plateau():
    land = explore(lambda x: -(-400 * x @ x).exp(), [0.02, 0.03], max_index=0)
    assert [(point.value, point.inertia) for point in land.points] == [(-1, (2, 0, 0))]


def test_a_monkey_saddle_is_not_taken_for_a_minimum():
    land = explore(lambda x: monkey(x) + (x @ x) ** 2, [0, 0], attempts=48, max_index=0)
    assert [point.value for point in land.points] == pytest.approx([-27 / 256] * 3)
    assert any("monkey saddle" in note for note in land.notes)


def test_the_ring_of_a_mexican_hat_is_one_minimum():
    land = explore(lambda x: (x @ x - 1) ** 2, [[1, 0], [-1, 0]], max_index=0)
    assert [point.inertia for point in land.minima] == [(1, 1, 0)]
    assert float(land.best.x.norm()) == pytest.approx(1)


def test_manifolds_at_one_level_stay_apart():
    land = explore(lambda x: (x[0] ** 2 - 1) ** 2, [[1, 1], [-1, 0], [0, 1]], attempts=12)
    assert sorted(float(point.x[0]) for point in land.points) == pytest.approx([-1, 0, 1], abs=1e-6)
    assert land.barrier(*land.minima) == pytest.approx(1)
    hurried = dd.explore(lambda x: (x[0] ** 2 - 1) ** 2, resume=land, max_seconds=0)
    assert (land.notes, "rigid_motions" in hurried.notes[0]) == ([], True)


def test_smooth_minima_beside_a_kink_are_kept():
    land = explore(lambda x: torch.minimum(*((x - c) @ (x - c) for c in (1, -1))), attempts=48)
    assert sorted(point.x.tolist() for point in land.minima) == [
        pytest.approx([-1, -1]),
        pytest.approx([1, 1]),
    ]


@pytest.mark.parametrize("ripple", [1e-9, 1e-10])
def test_faint_ripples_on_a_bent_valley_are_each_listed_once(ripple):
    """On the unit circle g = ripple · cos 3θ."""
    turns = torch.arange(6, dtype=torch.float64) * torch.pi / 3
    places = torch.stack([turns.cos(), turns.sin()], dim=1)
    # Rounding hides the slope between each of these pairs, so no search closes it.
    offsets = torch.tensor([-4e-6, 4e-6], dtype=torch.float64)
    starts = (turns[:, None] + offsets).flatten()
    starts = torch.stack([starts.cos(), starts.sin()], dim=1)
    land = explore(lambda x: ring(x) + ripple * monkey(x), starts, max_attempts=48)

    on_ring = [point for point in land.points if point.index < 2]
    nearest = [torch.cdist(point.x[None], places)[0].min(dim=0) for point in on_ring]
    assert sorted(int(found.indices) for found in nearest) == list(range(6))
    for point, found in zip(on_ring, nearest, strict=True):
        assert found.values < 1e-4
        assert (point.index, point.inertia.zero) == (1 - found.indices % 2, 0)


@pytest.mark.parametrize(
    ("turn", "index", "value"), [(0, 5, -10.2298199565023), (1 / 12, 4, -10.2298199628791)]
)
def test_a_nearly_free_rotation_of_lj7_has_two_points(turn, index, value):
    """Two atoms in a row lie between a pair and a triangle, which turns about them.

    The values and indices are from Newton's method in 40 digits, where the soft λ is ±2.73e-7.
    """
    angles = 2 * torch.pi * (turn + torch.arange(3, dtype=torch.float64) / 3)
    triangle = torch.stack([1.275 + 0 * angles, 0.648 * angles.cos(), 0.648 * angles.sin()], 1)
    rest = angles.new_tensor([[0.36, 0, 0], [-0.75, 0, 0], [-1.72, 0.56, 0], [-1.72, -0.56, 0]])
    point = dd.refine(dd.potentials.LennardJones(7), torch.cat([triangle, rest]).flatten(), None)

    assert (point.index, point.inertia.zero) == (index, 0)
    assert point.value == pytest.approx(value, abs=1e-12)
    assert Cluster(7).check(point.x.numpy()).index == index
