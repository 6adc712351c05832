"""ReLU nets, against published values and a check that knows nothing of kinks."""

import contextlib
import time

import pytest
import torch
import torch.nn.functional as F
from torch import nn

import ddcid_torch as dd
from ddcid_torch.app.nets import mlp
from ddcid_torch.certify.kinks.verification import ways_back
from ddcid_torch.problem.prepare import prepare
from ddcid_torch.search.kinks import survey
from ddcid_torch.search.kinks.balance import balance
from ddcid_torch.search.kinks.context import Start, finish
from ddcid_torch.search.kinks.descent import Aim, descend
from ddcid_torch.search.kinks.passes import beyond, promising_ridges
from ddcid_torch.systems.nets.mlp import network
from experiments import kinks
from experiments.kink_check import fault, greatest_fall


def faults(loss, land):
    return [found for point in land.points if (found := fault(loss, point.x, point.index))]


def joined(event):
    return isinstance(event, dd.events.Progress) and kinks.are_joined(event.landscape)


def small_net(*units):
    """From each unit's knot, the side on which it is on, and its slope there."""
    knot, side, slope = torch.tensor(units, dtype=torch.float64).T
    size = (slope.abs() / (1 + knot**2).sqrt()).sqrt()
    out = slope / size.clamp(min=1e-9)
    return torch.cat([side * size, -side * size * knot, out, torch.zeros(1)])


def regression(*layers, loss_fn=None, examples=12):
    torch.manual_seed(0)
    inputs = torch.randn(examples, 2)
    data = inputs, (inputs[:, :1] * inputs[:, 1:]).sin()
    model = nn.Sequential(*layers)
    for layer in model:
        getattr(layer, "reset_parameters", list)()
    return dd.ModelLoss(model, loss_fn or nn.MSELoss(), data, weight_decay=3e-3)


@pytest.fixture(scope="module")
def small_map():
    return dd.explore(kinks.small(), max_attempts=30)


def test_the_small_net_gives_only_known_minima(small_map):
    values = [minimum.value for minimum in small_map.minima]
    known = [v for v in kinks.SMALL_MINIMA if kinks.lists_once(small_map, [v])]
    assert values == pytest.approx(known, abs=kinks.DIGITS)
    assert len(values) > 5
    assert faults(kinks.small(), small_map) == []


def test_a_hub_joins_several_minima_and_is_stored(small_map, tmp_path):
    hub = max(small_map.saddles, key=lambda p: len(small_map.graph.connections_of(p)))
    ends = {end for c in small_map.graph.connections_of(hub) for end in c.minima}
    assert len(ends) > 2
    assert all(0 < small_map.barrier(a, b) <= hub.value - a.value for a in ends for b in ends - {a})
    small_map.save(tmp_path / "map.sqlite")
    merged = dd.merge([tmp_path / "map.sqlite", small_map])
    assert [p.kinks for p in merged.points] == [p.kinks for p in small_map.points]
    assert len(merged.connections) == len(small_map.connections)


def test_crossing_ridges_finds_the_smallest_basin():
    """One random start in hundreds reaches it."""
    loss = kinks.small()
    neighbour = dd.refine(loss, small_net((0.05, 1, -3.5), (-0.53, -1, 2.7), (-0.43, 1, 2.2)))
    assert neighbour.value == pytest.approx(0.0611792605, abs=kinks.DIGITS)
    context, x = survey.survey(prepare(loss), length=1.0), neighbour.x.numpy()
    values = []
    for ridge in promising_ridges(context, balance(context, x)):
        start = finish(beyond(context, Start(x, 0.3), ridge))
        values.append(finish(descend(context, start, Aim(400))).piece.value)
    assert pytest.approx(0.0630172122, abs=kinks.DIGITS) in values


# A critical point of `kinks.deep` with a unit off. Few random starts find its way back.
NARROW_WAY_BACK = """
0.139684386006 -0.043726544791 0.338455668474 0.386634148247 0.904383455389 -1.013796019109
-0.385578531777 -0.363216265350 0.339802755249 -0.862233600405 1.424410988360 1.123435629182
-0.545866065153 0.322091426378 -0.960050516284 -0.894900514996 1.081678104660 0.210062698269
-0.856075975775 0.231977100565 1.137648412237 1.185986600963 -1.203516963589 -0.512204537157 0 0
0 0 -0.224298196852 0.066851367082 -0.017906145109 1.384083400834 0.333070373424 -0.871425083748
1.853121511244 -0.005440627409 0.969382681569 0 0.224896168369 -0.098561278550 -0.849015816093 0
1.158146302635 -0.645750326562 1.885684779000 0 -0.647667159717 -1.035180539801 -1.036668962907
0 -0.510479142918 1.680930866363 -0.172703891728 0.277277537559 -0.104573645831
"""


def test_a_narrow_way_back_is_found_on_every_seed():
    model, data = kinks.deep()
    loss = dd.ModelLoss(model, nn.CrossEntropyLoss(), data, weight_decay=1e-3)
    x = torch.tensor(list(map(float, NARROW_WAY_BACK.split())), dtype=torch.float64)
    objective = prepare(loss)
    for seed in range(10):
        way, *_ = ways_back(survey.survey(objective, 1.0, seed), x.numpy())
        assert loss(torch.where(x == 0, torch.from_numpy(way.x), x)) < loss(x) - 1e-14


def test_an_off_unit_has_ways_back_before_the_rest_has_settled():
    loss = kinks.small()
    x = small_net((-5 / 7, -1, 2.4), (1 / 7, 1, -0.62), (0, 1, 0))
    starts = ways_back(survey.survey(prepare(loss), length=1.0), x.numpy())
    assert starts
    for start in starts:
        revived = torch.where(x == 0, torch.from_numpy(start.x), x)
        assert loss(revived) < loss(x)


def test_a_unit_that_is_off_but_could_help_makes_no_minimum():
    loss = kinks.small()
    hub = dd.refine(loss, small_net((-5 / 7, -1, 2.4), (1 / 7, 1, -0.62), (0, 1, 0)), index=None)
    assert (hub.value, hub.index) == (pytest.approx(kinks.SMALL_HUB, abs=kinks.DIGITS), 1)
    assert greatest_fall(loss, hub.x) > 1e-13
    assert dd.classify(loss, hub.x).index == 1
    assert dd.refine(loss, hub.x).value < hub.value - 0.01


def test_the_minimum_of_wu_simsek_and_ged():
    loss = kinks.wu_simsek_ged()
    point = dd.refine(loss, [-1, 0.7, 1, 1, 0.1016, -0.0481])
    assert point.value == pytest.approx(0.027885962, abs=1e-9)
    assert fault(loss, point.x, 0) is None


def test_a_global_minimum_is_proved_in_few_dimensions():
    x = torch.tensor([[-1.0], [0.0], [1.0]], dtype=torch.float64)
    wide, narrow = (kinks.curve_fit(x, [1.0, -1.0, 0.5], width, 1e-2) for width in (4, 1))
    best = dd.explore(wide, goal="minimum", max_attempts=4).best
    others = dd.explore(narrow, goal="minimum", max_attempts=4).minima
    assert best.global_minimum == "proved"
    assert {(other.global_minimum, other.value > best.value) for other in others} == {(None, True)}


@pytest.mark.parametrize(
    ("activation", "loss_fn"),
    [
        (nn.LeakyReLU(0.1), nn.MSELoss()),
        (nn.Hardtanh(), nn.MSELoss()),
        (nn.PReLU(), nn.MSELoss()),
        (nn.Tanh(), nn.L1Loss()),
        (nn.ReLU(inplace=True), nn.L1Loss()),
        (nn.ELU(), nn.HuberLoss(delta=0.1)),
    ],
    ids=str,
)
def test_other_kinks_in_models_and_losses(activation, loss_fn):
    loss = regression(nn.Linear(2, 2), activation, nn.Linear(2, 1), loss_fn=loss_fn)
    assert fault(loss, dd.refine(loss, loss.start()).x, 0) is None


@pytest.mark.slow
def test_connect_joins_two_minima_of_a_net(small_map):
    a, b = small_map.minima[:2]
    land = dd.connect(kinks.small(), a.x, b.x, max_attempts=40, patience=None, callbacks=joined)
    chain = land.path(*land.ends)
    assert [chain[0].value, chain[-1].value] == pytest.approx([a.value, b.value], abs=kinks.DIGITS)
    assert [fault(kinks.small(), point.x, point.index) for point in chain] == [None] * len(chain)


def test_max_pooling():
    front = nn.Unflatten(1, (1, 2)), nn.Conv1d(1, 3, 2, padding=1), nn.ReLU()
    loss = regression(*front, nn.MaxPool1d(3), nn.Flatten(), nn.Linear(3, 1))
    point = dd.refine(loss, loss.start())
    assert (fault(loss, point.x, 0), point.kinks > 0) == (None, True)


def test_a_hinge_loss_gives_the_support_vector_machine():
    inputs = torch.tensor([[2.0, 0], [3, 1], [0, 0], [-1, 2]])
    data = inputs, torch.tensor([[1.0], [1], [-1], [-1]])
    hinge = dd.ModelLoss(
        nn.Linear(2, 1), lambda out, y: F.relu(1 - y * out).mean(), data, weight_decay=1e-2
    )
    point = dd.refine(hinge, torch.zeros(3))
    assert (point.x.tolist(), point.kinks) == (pytest.approx([1, 0, -1]), 2)


def test_a_hessian_on_kinks_can_be_summed_in_parts(monkeypatch):
    loss = mlp("iris", [3, 2], "relu")
    x = loss.start()
    x[[0, 1, 2, 3, 12]] = 0  # The first unit is on all its kinks.
    whole = dd.classify(loss, x)
    for name in ("_CPU_TILE", "_LARGEST_TILE"):
        monkeypatch.setattr(network, name, 2000)
    parts = dd.classify(loss, x)
    assert parts.kinks > 0
    torch.testing.assert_close(parts.eigenvalues, whole.eigenvalues)


@pytest.mark.filterwarnings("ignore:The run stopped")
@pytest.mark.parametrize(
    ("width", "examples", "reason"), [(600, 12, "2,401 variables"), (10, 5000, "its data")]
)
def test_a_net_that_is_too_large_says_so(width, examples, reason, monkeypatch):
    monkeypatch.setattr(survey, "_MOST_NUMBERS", 20_000)
    loss = regression(nn.Linear(2, width), nn.ReLU(), nn.Linear(width, 1), examples=examples)
    with pytest.warns(UserWarning, match=f"kinks that this run cannot hold.*{reason}"):
        dd.explore(loss, max_seconds=0)
    with pytest.warns(UserWarning, match=reason), contextlib.suppress(dd.SearchFailed):
        dd.refine(loss, loss.start(), max_steps=1)


@pytest.mark.filterwarnings("ignore:The run stopped")
def test_a_run_stops_within_a_hessian(monkeypatch):
    """On a clock that each backward pass moves by a second."""
    model, data = kinks.cnn(examples=20)
    loss, passes = dd.ModelLoss(model, nn.CrossEntropyLoss(), data, weight_decay=1e-3), []

    def count_from_here(event):
        if isinstance(event, dd.events.RunStarted):
            grad = torch.autograd.grad
            monkeypatch.setattr(
                torch.autograd, "grad", lambda *a, **k: passes.append(1) or grad(*a, **k)
            )

    monkeypatch.setattr(time, "perf_counter", lambda: float(len(passes)))
    land = dd.explore(loss, max_seconds=4, callbacks=count_from_here)
    assert (land.stop_reason, land.count()) == ("max_seconds", 0)
    assert len(passes) <= 6


@pytest.mark.slow
@pytest.mark.parametrize("make", [kinks.deep, kinks.cnn])
def test_a_trained_net_refines_to_a_true_minimum(make):
    model = kinks.trained(make, 0)
    loss = dd.ModelLoss(model, nn.CrossEntropyLoss(), make()[1], weight_decay=1e-3)
    point = dd.refine(loss, loss.start())
    assert (fault(loss, point.x, 0), point.kinks > 0) == (None, True)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["1-3-1", "iris", "wine"])
def test_the_benchmarks_goals(name):
    case = kinks.CASES[name]

    def stop(event):
        return isinstance(event, dd.events.Progress) and case.goal(event.landscape)

    loss, land = case.run(0, 10 * case.seconds, stop)
    assert case.goal(land)
    assert faults(loss, land) == []
