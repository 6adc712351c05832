"""Connections are those of gradient flow."""

from math import cos, pi, sin

import pytest

import ddcid_torch as dd
from experiments.flow_check import agreement
from experiments.known_maps import BOGGS, CAMEL


def camel_gradient(x, y):
    return 8 * x - 8.4 * x**3 + 2 * x**5 + y, x + 16 * y**3 - 8 * y


def boggs_gradient(x, y):
    first, second = x**2 - y + 1, x - cos(pi * y / 2)
    return 2 * x * first + second, second * pi / 2 * sin(pi * y / 2) - first


@pytest.mark.parametrize(("known", "gradient"), [(CAMEL, camel_gradient), (BOGGS, boggs_gradient)])
def test_connections_agree_with_an_integration_of_the_flow(known, gradient):
    land = dd.explore(known.potential, max_attempts=1000, walkers=400)
    # The integrator takes thousands of steps, for which autograd is slow.
    twin = type(known.potential)()
    twin.batch_gradient = lambda x: (None, x.new_tensor([gradient(*x[0].tolist())]))
    assert agreement(twin, land) == known.counts[1]


def test_a_maximum_is_linked_to_the_saddles_round_it():
    """Minima at (±1, ±1), saddles on the axes, and a maximum at the origin."""
    land = dd.explore(
        lambda x: (x[0] ** 2 - 1) ** 2 + 2 * (x[1] ** 2 - 1) ** 2,
        bounds=[(-2, 2)] * 2,
        max_index=2,
        max_attempts=300,
        walkers=100,
    )
    (summit,) = land.with_index(2)
    assert [saddle.value for saddle in land.below(summit)] == pytest.approx([1, 1, 2, 2])
    for saddle in land.saddles:
        a, b = land.below(saddle)
        assert ((a.x + b.x) / 2).tolist() == pytest.approx(saddle.x.tolist(), abs=1e-8)
    a = land.best
    assert sorted(land.barrier(a, b) for b in land.minima) == pytest.approx([0, 1, 2, 2])


def test_flow_along_a_ridge_goes_on_past_the_lower_saddle():
    """Symmetry holds the flow from the origin on y = 0, up to the saddles at x = ±√1.25."""

    def ridge(x):
        return (x[0] ** 2 - 1.25) ** 2 + (0.5 - x[0] ** 2) * x[1] ** 2 + x[1] ** 4

    land = dd.explore(ridge, [0.0, 0.0], max_attempts=2, walkers=4)
    highest = land.connections[-1]
    assert highest.saddle.value == pytest.approx(1.25**2)
    assert sorted(float(end.x[0]) for end in highest.minima) == pytest.approx(
        [-(1.5**0.5), 1.5**0.5]
    )


def test_patience_waits_for_the_last_connection_without_new_attempts():
    starts = [[0, 1], [1, 0], [-1, 0]]
    land = dd.explore(dd.potentials.DoubleWell(), starts, patience=20, walkers=16, max_attempts=999)
    assert (land.stop_reason, len(land.connections)) == ("patience", 1)
    assert land.stats.attempts < 100


def test_edges_can_be_turned_off():
    method = dd.methods.Adaptive(edges=False)
    land = dd.explore(dd.potentials.DoubleWell(), [0, 1], method=method, max_attempts=2, walkers=2)
    assert (land.count(1), land.connections) == (1, [])
