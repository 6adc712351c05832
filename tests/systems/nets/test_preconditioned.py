"""Nets whose Hessians are dear: preconditioned steps and spectra, against plain autograd."""

import itertools

import pytest
import torch
import torch.nn.functional as F
from sklearn.datasets import load_wine
from torch import nn

import ddcid_torch as dd
from ddcid_torch.curvature.choice import choose_curvature
from ddcid_torch.curvature.davidson import Davidson
from ddcid_torch.curvature.dense import Dense
from ddcid_torch.curvature.lowest_modes import PreconditionedSpectra
from ddcid_torch.explorer import long_steps
from ddcid_torch.problem.prepare import prepare
from ddcid_torch.systems.nets.example_gradients import ExampleRows, RecentRows
from ddcid_torch.systems.nets.gauss_newton import sample_rows, shifted_inverse

RAW, LABELS = map(torch.from_numpy, load_wine(return_X_y=True))
INPUTS = (RAW - RAW.mean(0)) / RAW.std(0)


pytestmark = pytest.mark.usefixtures("by_autograd")


def loss_of(make, inputs=INPUTS, targets=LABELS, criterion=F.cross_entropy, **options):
    with torch.random.fork_rng():
        torch.manual_seed(0)
        model = make()
    return dd.ModelLoss(model, criterion, (inputs, targets), **{"weight_decay": 1e-3} | options)


def mlp(width=14, **options):
    layers = (nn.Linear, (13, width)), (nn.Tanh, ()), (nn.Linear, (width, 3))
    return loss_of(lambda: nn.Sequential(*(kind(*sizes) for kind, sizes in layers)), **options)


def convolutional():
    return nn.Sequential(nn.Conv1d(1, 4, 3), nn.Tanh(), nn.Flatten(), nn.Linear(44, 3))


def cnn(**options):
    return loss_of(convolutional, INPUTS[:, None], **options)


class Branching(nn.Sequential):
    """Its control flow depends on the data, so vmap cannot take its examples one by one."""

    def forward(self, inputs):
        return super().forward(inputs if inputs.abs().max() < 100 else inputs / 100)


def branching():
    return loss_of(lambda: Branching(*convolutional()), INPUTS[:, None])


def spectrum(loss, x):
    return torch.linalg.eigvalsh(torch.autograd.functional.hessian(loss, x, vectorize=True))


def assert_true(loss, point):
    assert torch.autograd.functional.jacobian(loss, point.x).norm() < 1e-10
    assert (spectrum(loss, point.x) < -1e-12).sum() == point.index


def route(loss, name="auto"):
    return choose_curvature(prepare(loss), name, torch.Generator().manual_seed(0), tracked=1)


@pytest.mark.parametrize(
    ("make", "kind"), [(lambda: mlp(3), Dense), (mlp, Davidson), (cnn, Davidson)]
)
def test_the_route_follows_the_price(make, kind):
    assert isinstance(route(make()), kind)


def test_few_examples_make_a_hessian_cheap():
    assert isinstance(route(loss_of(convolutional, INPUTS[::30, None], LABELS[::30])), Dense)


def test_all_rows_give_the_gauss_newton_matrix():
    # A linear model's Hessian is its Gauss-Newton matrix, and 40 rows hold its 20 examples'.
    loss = loss_of(lambda: nn.Linear(13, 1), INPUTS[:20], RAW[:20, :1], F.mse_loss)
    x, vector = loss.start(), torch.arange(14.0).double()
    solve = shifted_inverse(ExampleRows(loss._loss, x[None], RecentRows(0)), x.new_tensor([1e-3]))
    hessian = torch.autograd.functional.hessian(loss, x)
    torch.testing.assert_close(solve(vector[None])[0], torch.linalg.solve(hessian, vector))


def test_rows_are_lent_for_a_while_in_a_valley_and_never_far_off():
    loss, recent = cnn(), RecentRows(times=1)
    x, way = loss.start(), torch.eye(loss.dim).double()[0]
    first = recent.at(loss._loss, x)[0]
    lent = [recent.at(loss._loss, x + step * way)[0] is first for step in (5, 0.5, -0.5, 1e-6)]
    assert lent == [False, True, False, True]


def test_sampled_rows_keep_the_heavy_ones_and_the_total():
    weights = torch.cat([torch.full((5,), 50.0), torch.linspace(0.1, 1, 200)]).double()
    examples, cotangents = sample_rows(lambda v: weights * v, weights[None, None], 25)
    assert examples[0, :5].tolist() == [0, 1, 2, 3, 4]
    assert float(cotangents.square().sum()) == pytest.approx(float(weights.sum()))


@pytest.mark.parametrize("make", [mlp, cnn, lambda: mlp(20, parameters="*.weight")])
def test_the_preconditioner_is_positive_and_narrows_a_minimums_spectrum(make):
    loss = make()
    x = dd.refine(loss, loss.start()).x
    solve = loss._preconditioner(x[None], x.new_zeros(1))
    inverse = torch.cat([solve(row[None]) for row in torch.eye(loss.dim).double()])
    torch.testing.assert_close(inverse, inverse.T)
    root = torch.linalg.cholesky(inverse)
    hessian = loss.batch_hessian(x[None])[2][0]
    plain = torch.linalg.eigvalsh(hessian)[-1] / loss.weight_decay
    assert torch.linalg.eigvalsh(root.T @ hessian @ root)[-1] < plain / 3


@pytest.mark.parametrize("make", [mlp, cnn, branching])
def test_refine_pays_for_one_hessian_at_most(make, monkeypatch):
    loss, hessians = make(), []
    exact = loss.batch_hessian
    monkeypatch.setattr(loss, "batch_hessian", lambda x: hessians.append(len(x)) or exact(x))
    monkeypatch.setattr("ddcid_torch.problem.derivative_check._CHEAP_HESSIAN", 0)
    point = dd.refine(loss, loss.start())
    assert sum(hessians) == 1
    assert_true(loss, point)


@pytest.fixture(scope="module")
def land():
    return dd.explore(mlp(), curvature="lanczos", max_attempts=8, walkers=2)


def test_a_map_by_products_alone_is_true(land):
    loss = mlp()
    assert land.connections
    assert land.stats.hessians == 0
    for point in land.points:
        assert_true(loss, point)
        expected = spectrum(loss, point.x)[[0, -1]]
        torch.testing.assert_close(point.eigenvalues[[0, -1]], expected, rtol=1e-3, atol=0)


def test_edges_are_those_of_dense_flow(land):
    saddle, loss = land.connections[0].saddle, mlp()
    dense = dd.explore(loss, saddle.x, curvature="dense", max_attempts=2)
    (same,) = (c for c in dense.connections if c.saddle.value == pytest.approx(saddle.value))
    ours, theirs = (sorted(m.value for m in c.minima) for c in (land.connections[0], same))
    assert ours == pytest.approx(theirs, rel=1e-9)


@pytest.mark.parametrize("which", [0, -1])
def test_refine_returns_to_a_nearby_saddle(land, which):
    saddle = land.saddles[which]
    noise = torch.randn(saddle.x.shape, generator=torch.Generator().manual_seed(0)).double()
    found = dd.refine(mlp(), saddle.x + 1e-3 * noise, index=1)
    assert found.value == pytest.approx(saddle.value, rel=1e-9)


def test_a_descent_leaves_a_saddle_that_it_starts_on(land):
    assert dd.refine(mlp(), land.saddles[0].x).value < land.saddles[0].value


def test_repeated_negative_modes_are_all_counted():
    # With all units off, each of the 14 has the same two ways to come on.
    loss = mlp()
    x = torch.zeros(loss.dim).double()
    found = dd.classify(loss, x, curvature="lanczos")
    assert (found.index, found.index_is_exact) == ((spectrum(loss, x) < 0).sum(), True)
    assert found.index == 28


def test_a_hessian_takes_over_where_products_fail():
    # From the untrained net, Newton's method goes to the saddle of high index with all units off.
    loss = mlp()
    land = dd.explore(loss, max_attempts=2, walkers=2)
    (saddle,) = (point for point in land.points if point.index > 1)
    assert_true(loss, saddle)
    assert land.stats.hessians > len(land.points)


def test_one_bad_point_does_not_spoil_its_batch():
    loss = mlp()
    x = torch.stack([loss.start(), loss.start() * torch.nan])
    model = route(loss).local_model(x, torch.ones_like(x)[:, None], x.new_ones(2))
    assert model.finite.tolist() == [True, False]
    assert model.eigenvalues[0].isfinite().all()


def test_a_seed_gives_the_same_map(land):
    again = dd.explore(mlp(), curvature="lanczos", max_attempts=8, walkers=2)
    assert [point.value for point in again.points] == [point.value for point in land.points]


@pytest.mark.filterwarnings("ignore:The run stopped")
def test_a_long_step_reports_and_can_be_stopped(monkeypatch):
    monkeypatch.setattr(long_steps, "_INTERVAL", 0.0)
    reports = itertools.count(1)

    def stop(event):
        return isinstance(event, dd.events.Progress) and next(reports) == 3

    stopped = dd.explore(mlp(), max_attempts=1, callbacks=[stop])
    assert stopped.stop_reason == "callback"
    # One tick of the descent would have taken ten gradients.
    assert stopped.stats.gradients < 10


@pytest.mark.parametrize(("scale", "lengths"), [(1, {1}), (300, {4, 8, 16})])
def test_the_length_scale_follows_the_weights_that_are_needed(scale, lengths):
    inputs = torch.linspace(-2, 2, 24).double()[:, None]

    def make():
        return nn.Sequential(nn.Linear(1, 3), nn.Tanh(), nn.Linear(3, 1))

    loss = loss_of(make, inputs, scale * (2 * inputs).sin(), F.mse_loss, weight_decay=0.1)
    assert loss.length_scale in lengths


def test_a_dense_hessian_takes_over_the_count_of_many_zero_modes():
    """The five units between two linear layers can be turned in ten planes."""

    def factored():
        return nn.Sequential(nn.Linear(13, 5), nn.Linear(5, 12), nn.Mish(), nn.Linear(12, 3))

    loss = loss_of(factored)
    x = dd.refine(loss, loss.start()).x
    zeros = int((spectrum(loss, x).abs() < 1e-10).sum())
    products = {}
    for may_decompose in (False, True):
        objective = prepare(loss)
        generator = torch.Generator().manual_seed(0)
        found = PreconditionedSpectra(objective, generator, may_decompose).spectrum(x[None])
        products[may_decompose] = objective.calls.hessian_products
        assert objective.calls.hessians == may_decompose
    assert found.past_zero
    assert ((found.eigenvalues.abs() < 1e-10) & found.exact).sum() == zeros > 5
    assert products[True] < products[False] / 2
