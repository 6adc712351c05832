"""The estimate of what is still unseen, on urns whose contents are known."""

import math

import numpy as np
import pytest

from ddcid_torch.landscape.coverage import estimate
from ddcid_torch.landscape.records import Stats
from tests.landscape.handmade import landscape_of, point_at

RATES = {
    "even": lambda random, size: np.ones(size),
    "lognormal": lambda random, size: random.lognormal(0, 1.5, size),
    "gamma": lambda random, size: random.gamma(2, size=size),
    "Zipf": lambda random, size: 1 / np.arange(1, size + 1),
}


def visits_to(rates, draws, random):
    counts = random.multinomial(draws, rates / rates.sum())
    return counts[counts > 0].tolist()


@pytest.mark.parametrize("kind", RATES)
@pytest.mark.parametrize("size", [30, 2000])
def test_the_interval_holds_the_size_of_an_urn(kind, size):
    random = np.random.default_rng(0)
    intervals = [
        estimate(visits_to(RATES[kind](random, size), int(effort * size), random)).interval
        for effort in np.geomspace(0.3, 100, 40)
    ]
    assert np.mean([low <= size <= high for low, high in intervals]) >= 0.85
    low, high = intervals[-1]
    assert 0.9 * size <= low <= high <= 1.25 * size


def test_it_recovers_the_size_of_an_urn():
    result = estimate(visits_to(np.ones(5000), 4000, np.random.default_rng(0)))
    assert result.found < 3000
    assert result.found + result.unseen == pytest.approx(5000, rel=0.1)
    assert result.fraction == pytest.approx(result.found / 5000, rel=0.1)


@pytest.mark.parametrize("visits", [[200], [60, 70], [100, 180, 424], [10**7] * 3])
def test_points_that_are_all_common_leave_no_sign_of_more(visits):
    result = estimate(visits)
    assert (result.interval, result.fraction) == ((len(visits), len(visits)), 1)


def test_without_evidence_there_is_no_upper_end():
    never_again, brief = estimate([1] * 500), estimate([20, 20], Stats(attempts=40, verified=40))
    assert never_again.too_short
    assert brief.too_short
    assert never_again.interval[1] == brief.interval[1] == math.inf
    assert (estimate([]).interval, estimate([]).fraction) == ((0, math.inf), 1)


def test_minima_and_saddles_are_estimated_apart():
    land = landscape_of(point_at(0, visits=500), point_at(1, 1), point_at(2, 1), point_at(3, 2))
    minima, saddles = land.coverage.minima, land.coverage.saddles
    assert (minima.found, minima.unseen, minima.up_to) == (1, 0, land.best.value)
    assert (saddles.found, saddles.up_to) == (2, land.saddles[-1].value)
    assert saddles.fraction < 0.5


def test_a_late_burst_of_common_points_widens_the_interval():
    land = landscape_of(*(point_at(k, visits=40) for k in range(10)))
    land.stats.attempts = land.stats.verified = 400
    assert land.coverage.minima.interval == (10, 10)
    for point in land.minima[-2:]:
        point.found_at = 300
    assert land.coverage.minima.interval[1] >= 15
