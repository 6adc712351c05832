"""The estimate of what is still unseen."""

import numpy as np
import pytest

from ddcid_torch.landscape.coverage import estimate
from tests.landscape.handmade import landscape_of, point_at


@pytest.mark.parametrize(
    ("visits", "unseen", "fraction"),
    [
        pytest.param([], 0, 1, id="nothing"),
        pytest.param([2, 7, 30], 0, 1, id="all seen again"),
        pytest.param([1, 2, 9], 1, 3 / 4, id="jackknife"),
        pytest.param([1] * 9 + [2], 18, 10 / 28, id="Chao"),
    ],
)
def test_worked_cases(visits, unseen, fraction):
    result = estimate(visits)
    assert (result.found, result.unseen, result.fraction) == (len(visits), unseen, fraction)


def test_it_recovers_the_size_of_an_urn():
    _, visits = np.unique(np.random.default_rng(0).integers(5000, size=4000), return_counts=True)
    result = estimate(visits.tolist())
    assert result.found < 3000
    assert result.found + result.unseen == pytest.approx(5000, rel=0.1)


def test_minima_and_saddles_are_estimated_apart():
    land = landscape_of(point_at(0, visits=5), point_at(1, 1), point_at(2, 1), point_at(3, 2))
    assert (land.coverage.minima.fraction, land.coverage.saddles.fraction) == (1, 0.5)
