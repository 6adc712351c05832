"""The independent check must accept true points, and refuse false ones and copies."""

import numpy as np
import pytest
import torch
from scipy.spatial.transform import Rotation

from experiments.peers.clusters import connected_saddles, potential_of, start_of
from experiments.reference import Cluster, distinct

BOND = 2 ** (1 / 6)
TRIANGLE = BOND * np.array([[0, 0, 0], [1, 0, 0], [0.5, 0.75**0.5, 0]])
TETRAHEDRON = np.vstack([TRIANGLE, BOND * np.array([0.5, 12**-0.5, (2 / 3) ** 0.5])]).ravel()
RHOMBUS = 0.998 * np.vstack([TRIANGLE, TRIANGLE[2] * [1, -1, 1]]).ravel()


@pytest.mark.parametrize("cluster", [Cluster(6), Cluster(6, rho=10)], ids=str)
def test_derivatives_agree_with_autograd(cluster):
    x, potential = start_of(cluster, 0), potential_of(cluster)
    energy, gradient = cluster.energy_and_gradient(x)
    point = torch.tensor(x)
    assert energy == pytest.approx(float(potential(point)))
    assert np.allclose(gradient, torch.func.grad(potential)(point))
    assert np.allclose(cluster.hessian(x), torch.autograd.functional.hessian(potential, point))


def test_false_points_are_refused():
    four = Cluster(4)
    assert four.is_global_minimum(TETRAHEDRON + 1e-4 * np.arange(12))
    assert four.check(RHOMBUS).index == 1
    assert not four.is_global_minimum(RHOMBUS)
    assert four.check(1.05 * TETRAHEDRON) is None
    assert four.check(np.full(12, np.nan)) is None
    assert four.check(np.vstack([TRIANGLE, [0, 0, 50]]).ravel()) is None


def test_copies_count_once_and_saddles_need_two_minima():
    four = Cluster(4)
    turned = Rotation.from_rotvec([1, 2, 3]).apply(-RHOMBUS.reshape(4, 3)[::-1]).ravel()
    assert len(distinct([four.check(x) for x in (RHOMBUS, TETRAHEDRON, turned)])) == 2
    assert connected_saddles(four, [(x, TETRAHEDRON, TETRAHEDRON) for x in (RHOMBUS, turned)]) == 1
    assert connected_saddles(four, [(RHOMBUS, TETRAHEDRON, turned), (TETRAHEDRON,) * 3]) == 0
