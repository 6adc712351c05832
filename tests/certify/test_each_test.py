"""Each test of the verifier, by itself, on the false point that it exists to stop."""

import math

import pytest
import torch
from torch import nn

import ddcid_torch as dd
from ddcid_torch.certify import verification
from ddcid_torch.certify.candidates import FlatPoint
from ddcid_torch.certify.stiffness import stiffest_allowed
from ddcid_torch.curvature.choice import choose_curvature
from ddcid_torch.problem.prepare import prepare
from ddcid_torch.search.context import SearchContext
from ddcid_torch.search.scales import Scales


def saturated_net(weight_decay=0.0):
    inputs, labels = torch.tensor([[-2.0], [0.0], [0.0], [2.0]]), torch.tensor([0, 0, 1, 1])
    torch.manual_seed(0)
    model = nn.Sequential(nn.Linear(1, 2), nn.Tanh(), nn.Linear(2, 2))
    return dd.ModelLoss(model, nn.CrossEntropyLoss(), (inputs, labels), weight_decay=weight_decay)


SATURATED = [30 * w for w in (1, 1.1, 1, -1.2, -1, -1, 1, 1, 0, 0)]
# The name of a test, a potential, its false point, and the cause to be given.
FALSE_POINTS = {
    "is_finite": (lambda x: x[0].sqrt() + x[1] ** 2, [-1, 0], "not_finite"),
    "in_region": (lambda x: (x[0] - 3) ** 2 + x[1] ** 2, [3, 0], "left_region"),
    "no_faded_gradient": (lambda x: (-x[0] - 20).exp() + x[1] ** 2, [0, 0], "flat"),
    "has_converged": (lambda x: x[0] ** 3 + x[0] + x[1] ** 2, [0, 0], "stalled"),
    "spectrum_is_finite": (lambda x: x[0].square() ** 0.75 + x[1] ** 2, [0, 0], "not_finite"),
    "no_hidden_slope": (lambda x: 1e-9 * x[0] + x[1] ** 2, [0, 0], "flat"),
    "matches_values": (lambda x: math.cos(3 * x[0].item()) + x @ x, [0, 0], "wrong_derivatives"),
    "is_smooth": (lambda x: x @ x - x[0].abs(), [0, 0], "kink"),
    "index_is_certain": (
        lambda x: -(torch.arange(1, 201) * x**2).sum(),
        [0] * 200,
        "unresolved_index",
    ),
    "too_stiff": (lambda x: (x[0] * x[1] - 1) ** 2, [1e4, 1e-4], "unresolved_index"),
    "saturation": (saturated_net(), SATURATED, "flat"),
    "plateau_on_lines": (lambda x: x[1] ** 2 - (-400 * x[0] ** 2).exp(), [1.5, 0], "flat"),
    "merely_soft": (lambda x: x[0] ** 2 + 1e16 * x[1] ** 2, [0, 0], "unresolved_index"),
    "inflection": (lambda x: x[0] ** 7 + (x[1] - x[0] ** 2) ** 2, [0, 0], "inflection"),
    "terrace": (lambda x: (99 * x[0]).tanh() + (x[1] - x[0] ** 2) ** 2, [0.8, 0.64], "flat"),
}
ALL = [test for test, _ in [*verification.POSITION_TESTS, *verification.SPECTRUM_TESTS]]
ALL += verification.FLAT_POINT_TESTS


def verdict(monkeypatch, name, potential, point):
    """The verifier's, if it had only the test of this name."""
    for group in ("POSITION_TESTS", "SPECTRUM_TESTS"):
        kept = [entry for entry in getattr(verification, group) if entry[0].__name__ == name]
        passes = (lambda context, batch: torch.ones(1, dtype=torch.bool), None)
        monkeypatch.setattr(verification, group, kept or [passes])
    flat = [test for test in verification.FLAT_POINT_TESTS if test.__name__ == name]
    monkeypatch.setattr(verification, "FLAT_POINT_TESTS", flat)

    bounds = None if isinstance(potential, dd.ModelLoss) else [(-2, 2)] * len(point)
    objective = prepare(potential, bounds=bounds, check_derivatives=False)
    generator = torch.Generator().manual_seed(0)
    curvature = choose_curvature(objective, "lanczos" if len(point) > 100 else "dense", generator)
    context = SearchContext(objective, curvature, Scales(1.0, objective.eps), generator)
    with torch.no_grad():
        (failure,), certificate = verification.verify(context, torch.tensor([point], dtype=float))
        if failure is None and certificate.zero.any():
            flat_point = FlatPoint(context, certificate, stiffest_allowed(context))
            return verification.rejection_reason(flat_point)
    return failure


def test_a_decay_that_is_lost_in_rounding_does_not_excuse_a_plateau(monkeypatch):
    assert verdict(monkeypatch, "saturation", saturated_net(1e-30), SATURATED) == "flat"


def test_a_linear_net_can_saturate_under_cross_entropy(monkeypatch):
    data = torch.tensor([[-1.0], [1.0]]), torch.tensor([0, 1])
    loss = dd.ModelLoss(torch.nn.Linear(1, 2), torch.nn.CrossEntropyLoss(), data)
    assert verdict(monkeypatch, "saturation", loss, [-400.0, 400.0, 0.0, 0.0]) == "flat"


def test_every_test_has_its_false_point():
    assert [test.__name__ for test in ALL] == list(FALSE_POINTS)


@pytest.mark.parametrize("name", FALSE_POINTS)
def test_it_stops_its_false_point(monkeypatch, name):
    potential, point, cause = FALSE_POINTS[name]
    assert verdict(monkeypatch, name, potential, point) == cause


@pytest.mark.parametrize("name", FALSE_POINTS)
def test_it_passes_a_true_point_on_a_ring_of_minima(monkeypatch, name):
    assert verdict(monkeypatch, name, lambda x: (x @ x - 1) ** 2, [0.6, 0.8]) is None
