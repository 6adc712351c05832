"""The explorer on nets whose critical points are known, or known not to exist."""

import itertools

import pytest
import torch
import torch.nn.functional as F
from sklearn.linear_model import LogisticRegression
from torch import nn

import ddcid_torch as dd
from ddcid_torch.app.nets import linear_autoencoder, mlp
from ddcid_torch.certify import verification
from ddcid_torch.io.data import load_examples
from experiments import compiled, large_nets, mlp_hessian, nets

INPUTS, LABELS = load_examples("iris").split(0.0, None)[0].tensors()


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


def assert_true_points(loss, land):
    assert land.points
    for point in land.points:
        assert torch.autograd.functional.jacobian(loss, point.x).norm() < 1e-8
        hessian = torch.autograd.functional.hessian(loss, point.x, vectorize=True)
        assert (torch.linalg.eigvalsh(hessian) < -1e-10).sum() == point.index


def test_xor_has_its_known_values():
    loss = nets.xor()
    land = dd.explore(loss)
    assert nets.distinct_values(land.minima) == nets.XOR_MINIMA
    assert nets.distinct_values(land.saddles) == nets.XOR_SADDLES
    assert_true_points(loss, land)
    # The only twins are nets with their inputs swapped, and those are never the same net.
    for value in nets.XOR_MINIMA + nets.XOR_SADDLES:
        first, *twins = (loss.model_at(p.x) for p in land.points if round(p.value, 8) == value)
        assert len(twins) <= 1
        for twin in twins:
            inputs = torch.rand(9, 2, dtype=torch.float64)
            torch.testing.assert_close(twin(inputs.flip(1)), first(inputs))
            assert not torch.allclose(twin(inputs), first(inputs))


def test_the_linear_autoencoder_has_its_eleven_classes():
    land = dd.explore(linear_autoencoder(4, 2), max_index=8, max_attempts=200)
    assert nets.autoencoder_is_complete(land, 4, 2), land.points
    for point in land.points:
        kept = len(nets.kept_directions(point, 4, 2))
        assert point.inertia.zero == 2 * 2 * kept - kept**2


def test_the_rotations_of_a_stiff_net_under_decay_are_not_taken_for_a_plateau(monkeypatch):
    # As under a normalisation, the stiffest mode is over 10⁷ times the decay. A walk along so
    # narrow a valley can fail, and so seem to meet an edge.
    monkeypatch.setattr("ddcid_torch.certify.saturation._has_edge", lambda *_: True)
    model = nn.Sequential(nn.Linear(4, 2), nn.Linear(2, 3))
    loss = dd.ModelLoss(model, F.cross_entropy, (300 * INPUTS, LABELS), weight_decay=1e-3)
    point = dd.refine(loss, loss.start())
    assert point.eigenvalues[-1] > 1e4
    assert point.inertia.zero == 1
    assert torch.autograd.functional.jacobian(loss, point.x).norm() < 1e-8


def test_an_end_that_stalls_under_decay_is_no_plateau_and_goes_on(monkeypatch):
    loss = dd.ModelLoss(nn.Linear(4, 3), F.cross_entropy, (INPUTS, LABELS), weight_decay=1e-3)
    polish, calls = verification.polish, itertools.count()

    def at_first_unconverged(*arguments):
        polished = polish(*arguments)
        return polished if next(calls) else polished._replace(converged=~polished.finite)

    monkeypatch.setattr(verification, "polish", at_first_unconverged)
    land = dd.connect(loss, loss.start(), -loss.start())
    assert (set(land.stats.failures), land.stop_reason) == ({"stalled"}, "connected")


def test_the_matrix_free_route_keeps_a_flat_minimum():
    loss = linear_autoencoder(4, 2)
    assert nets.is_in_closed_form(dd.refine(loss, loss.start(), curvature="lanczos"), 4, 2)


@pytest.mark.parametrize("runs", [1, pytest.param(10, marks=pytest.mark.slow)])
def test_searches_from_training_runs_reach_the_closed_form(runs):
    loss = linear_autoencoder(16, 4)
    ends = list(nets.refined(loss, nets.training_points(loss, runs)))
    points = [point for point in ends if point is not None]
    assert len(points) >= 0.95 * len(ends)
    assert all(nets.is_in_closed_form(point, 16, 4) for point in points)
    assert len({point.index for point in points}) > 3


def test_logistic_regression_has_one_flat_minimum_if_classes_overlap():
    inputs, labels = INPUTS[50:], LABELS[50:] - 1
    loss = dd.ModelLoss(nn.Linear(4, 2), F.cross_entropy, (inputs, labels))
    (point,) = dd.explore(loss, max_attempts=20).points
    fitted = LogisticRegression(C=1e12, solver="newton-cholesky", tol=1e-12).fit(inputs, labels)
    weight = point.x[:8].view(2, 4)
    assert (weight[1] - weight[0]).tolist() == pytest.approx(fitted.coef_[0], rel=1e-5)
    assert tuple(point.inertia) == (5, 5, 0)


@pytest.mark.parametrize(
    ("data", "hidden", "attempts"),
    [
        ("iris", [], 4),
        *(
            pytest.param(*case, marks=pytest.mark.slow)
            for case in [("iris", [3], 60), ("wine", [2], 60), ("xor", [2], 60)]
        ),
    ],
)
def test_without_weight_decay_the_run_suggests_it(data, hidden, attempts):
    with pytest.warns(UserWarning, match="try weight_decay="):
        land = dd.explore(mlp(data, hidden, weight_decay=0), max_index=0, max_attempts=attempts)
    assert not land.minima


def test_a_saturated_net_is_no_minimum():
    # Each unit is a step. Two examples of different classes get the same outputs, and all the
    # others are right by a wide margin: the loss is level to the last digit, yet still falling.
    inputs, labels = torch.tensor([[-2.0], [0.0], [0.0], [2.0]]), torch.tensor([0, 0, 1, 1])
    model = nn.Sequential(nn.Linear(1, 2), nn.Tanh(), nn.Linear(2, 2))
    loss = dd.ModelLoss(model, F.cross_entropy, (inputs, labels))
    x = 30 * torch.tensor([1.0, 1.1, 1.0, -1.2, -1.0, -1.0, 1.0, 1.0, 0.0, 0.0])
    assert dd.classify(loss, x).grad_norm < 1e-14
    with pytest.raises(dd.SearchFailed, match=r"plateau.*weight_decay"):
        dd.refine(loss, x)


def test_float32_lists_each_minimum_once():
    loss = mlp("iris", [3], weight_decay=1e-3)
    land = dd.explore(loss, dtype=torch.float32, max_index=0, max_attempts=60)
    exact = {round(dd.refine(loss, point.x).value, 9) for point in land.minima}
    assert len(exact) == len(land.minima) > 1


def test_a_model_with_no_closed_form():
    model = nn.Sequential(nn.Conv1d(1, 2, 3), nn.Tanh(), nn.Flatten(), nn.Linear(4, 3))
    data = INPUTS[::5, None], LABELS[::5]
    loss = dd.ModelLoss(model, F.cross_entropy, data, weight_decay=0.03)
    land = dd.explore(loss, max_attempts=30)
    assert_true_points(loss, land)
    assert land.connections
    assert len({round(point.value, 9) for point in land.points}) == len(land.points)


@pytest.mark.parametrize(
    ("experiment", "expected"),
    [
        (mlp_hessian, "| closed form |"),
        (compiled, "| transformer | 448 |"),
        pytest.param(large_nets, " | 3 of 3 |", marks=pytest.mark.slow),
        pytest.param(nets, "closed form | 10 of 10 |", marks=pytest.mark.slow),
    ],
)
@pytest.mark.filterwarnings("ignore:`torch.jit.script` is deprecated")
def test_experiments_run(experiment, expected, capsys):
    experiment.main(["--quick"])
    assert expected in capsys.readouterr().out
