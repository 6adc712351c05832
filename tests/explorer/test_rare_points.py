"""What a map does for its last points, and when it stops."""

from math import comb
from types import SimpleNamespace

import pytest
import torch
from scipy.optimize import minimize
from torch import nn

import ddcid_torch as dd
from ddcid_torch.app.nets import linear_autoencoder
from ddcid_torch.explorer import known_minima, manifolds
from ddcid_torch.explorer.options import checked
from ddcid_torch.explorer.pieces import Pieces
from ddcid_torch.explorer.stopping import Stopping
from ddcid_torch.landscape.graph import PointGraph
from ddcid_torch.landscape.records import Stats
from experiments import rare_points
from experiments.completeness import until_found
from experiments.flow_check import agreement
from experiments.known_maps import LJ7
from experiments.nets import autoencoder_is_complete
from experiments.reference import Cluster


class Point:
    def __init__(self, graph, index):
        self.id, self.index, self.visits = len(graph.points), index, 5
        graph.points.append(self)
        graph.by_index.setdefault(index, []).append(self)


def test_every_index_of_four_double_wells_is_found():
    counts = [comb(4, k) * 2 ** (4 - k) for k in range(5)]
    weights = torch.tensor([1.0, 2.0, 5.0, 11.0], dtype=torch.float64)
    land = dd.explore(
        lambda x: weights @ (x**2 - 1) ** 2,
        bounds=[(-2, 2)] * 4,
        max_index=4,
        max_attempts=3000,
        callbacks=[until_found(counts)],
    )
    assert [land.count(k) for k in range(5)] == counts
    assert all(point.index == (point.x.abs() < 1e-6).sum() for point in land.points)


def test_searches_for_high_indices_of_a_cluster_end():
    land = dd.explore(LJ7.potential, max_index=10, max_attempts=500, patience=None)
    assert land.stats.failures.get("step_limit", 0) < 0.1 * land.stats.searches
    true = LJ7.confirmed(land.points)
    assert true.total() == land.count()
    assert max(true) >= 5


def test_a_flow_that_ran_out_of_steps_goes_on():
    """Twelve steps are too few for these flows, and twice as many are enough."""
    camel, method = dd.potentials.Camel(), dd.methods.Adaptive(max_steps=4, flow_tolerance=0.03)
    saddles = dd.explore(camel, max_attempts=400, method=dd.methods.Adaptive(edges=False))
    land = dd.explore(camel, resume=saddles, max_attempts=0, method=method)
    assert land.stats.failures["step_limit"] > 0
    assert agreement(camel, land) == land.count(1)


def test_a_descent_that_ends_early_is_in_the_basin_that_it_names(monkeypatch):
    reached, stops = known_minima.KnownMinima.reached, []

    def noted(self, walkers):
        mask = reached(self, walkers)
        stops.extend(zip(walkers.tasks[mask.numpy()], walkers.x[mask].numpy(), strict=True))
        return mask

    monkeypatch.setattr(known_minima.KnownMinima, "reached", noted)
    dd.explore(dd.potentials.LennardJones(11), max_index=0, max_attempts=400, patience=None)
    assert len(stops) > 100
    for task, x in stops:
        end = minimize(Cluster(11).energy_and_gradient, x, jac=True, method="CG", tol=1e-4)
        assert end.fun == pytest.approx(task.reached.value, abs=1e-7)


def test_ending_descents_early_saves_work_and_loses_no_minimum(monkeypatch):
    options = {"max_index": 0, "max_attempts": 300, "patience": None}
    early = dd.explore(LJ7.potential, **options)
    monkeypatch.setattr(known_minima, "_NEAR", 0.0)
    full = dd.explore(LJ7.potential, **options)
    assert early.count(0) == full.count(0) == 4
    assert early.stats.hessians < 0.7 * full.stats.hessians


def test_classes_with_one_loss_and_index_are_told_apart_without_a_walk(monkeypatch):
    monkeypatch.setattr(manifolds, "slide", None)
    stop = until_found([1, 1, 2, 1, 1])
    land = dd.explore(linear_autoencoder(4, 2), max_index=4, max_attempts=600, callbacks=[stop])
    assert [point.value for point in land.with_index(2)] == pytest.approx([5, 5])


def test_outputs_that_change_along_a_manifold_do_not_split_it():
    """With two equal variances, a projection on any line of their plane is one circle of minima."""
    data = torch.cat([torch.eye(2), -torch.eye(2)]).double()
    model = nn.Sequential(nn.Linear(2, 1, bias=False), nn.Linear(1, 2, bias=False))
    loss = dd.ModelLoss(model, nn.MSELoss(), (data, data), weight_decay=0.05)
    assert dd.explore(loss, max_index=0, max_attempts=12).count(0) == 1


def test_pieces_follow_a_growing_map():
    graph = PointGraph()
    pieces, (a, b, c) = Pieces(graph), [Point(graph, 0) for _ in range(3)]
    graph.connect(Point(graph, 1), b, c)
    graph.connect(Point(graph, 1), a, None)
    assert (pieces.strays(), pieces.same(b, c), pieces.same(a, b)) == ([a], True, False)
    graph.connect(Point(graph, 1), a, c)
    d = Point(graph, 0)
    assert pieces.strays() == [d]


@pytest.mark.parametrize(("loop", "stops_at"), [(True, 1100), (False, 2000)])
def test_a_late_loop_renews_only_the_shortest_drought(loop, stops_at):
    graph, stats = PointGraph(), Stats()
    land = SimpleNamespace(graph=graph, stats=stats, best=None, count=lambda: len(graph.points))
    stopping = Stopping(checked(max_attempts=9999), land, began=0.0, drought=100)
    a, b = Point(graph, 0), Point(graph, 0)
    graph.connect(Point(graph, 1), a, b)
    stats.attempts, late = 1000, Point(graph, 1)
    stopping.found(late)
    graph.connect(late, a, a if loop else b)
    while stopping.reason(edges_idle=True) is None:
        stats.attempts += 1
    assert stats.attempts == stops_at


@pytest.mark.slow
def test_a_wider_autoencoder_is_complete():
    land, _ = rare_points.autoencoder(6, 3, max_attempts=5000)
    assert autoencoder_is_complete(land, 6, 3)
