import numpy as np
import pytest
import torch
from scipy.spatial.distance import cdist, pdist
from scipy.spatial.transform import Rotation

import ddcid_torch as dd
from ddcid_torch.systems.clusters.rearrange import (
    doubled,
    grown,
    symmetrised,
    to_core,
    to_hollow,
    twist,
)


def generator():
    return torch.Generator().manual_seed(0)


def test_grown_clusters_are_bonded_and_free_of_overlaps():
    for positions in grown(8, 15, generator()).numpy():
        assert pdist(positions).min() > 0.7
        assert (cdist(positions, positions) < 1.25).sum(axis=1).min() >= 4  # itself and three


@pytest.mark.parametrize("atoms", [4, 7, 10, 13])
def test_doubled_clusters_have_an_exact_mirror_or_half_turn(atoms):
    cluster = dd.potentials.LennardJones(atoms)
    before = cluster.positions(cluster.sample(40, generator())) / cluster.bond_length
    kinds = set()
    for positions in doubled(before, generator()).numpy():
        errors = [
            cdist(positions * s, positions).min(axis=1).max() for s in ([-1, 1, 1], [-1, -1, 1])
        ]
        assert min(errors) < 1e-9
        kinds.add(np.argmin(errors))
    assert kinds == {0, 1}


def test_a_stray_atom_is_the_one_moved_to_a_hollow():
    before = grown(8, 12, generator())
    before[:, -1] += 5
    after = to_hollow(before, generator())
    assert torch.equal(after[:, :-1], before[:, :-1])
    for positions in after.numpy():
        assert (np.abs(cdist(positions[-1:], positions[:-1]) - 1) < 0.25).sum() >= 3


@pytest.mark.parametrize("move", [to_hollow, to_core, twist])
def test_moves_change_the_shape_and_stay_finite(move):
    before = grown(16, 12, generator())
    after = move(before, generator())
    assert after.isfinite().all()
    changes = [np.abs(pdist(a) - pdist(b)).max() for a, b in zip(after, before, strict=True)]
    assert np.median(changes) > 0.2


def orders_of_symmetry(positions):
    """Each k for which a turn of 1/k about z, perhaps with a flip, changes almost nothing."""
    return {
        order
        for order in range(2, 7)
        for flip in (1, -1)
        if cdist(
            positions, Rotation.from_euler("z", 2 * np.pi / order).apply(positions) * (1, 1, flip)
        )
        .min(axis=1)
        .max()
        < 0.1
    }


@pytest.mark.parametrize(("atoms", "orders"), [(4, {2, 3, 4}), (13, {2, 3, 4, 5, 6}), (20, {2, 5})])
def test_symmetrised_clusters_have_axes_of_many_orders_and_no_overlaps(atoms, orders):
    after = symmetrised(grown(100, atoms, generator()).double(), generator()).numpy()
    assert after.shape == (100, atoms, 3)
    found = [orders_of_symmetry(positions) for positions in after]
    assert all(found)
    assert set.union(*found) >= orders
    assert np.median([pdist(positions).min() for positions in after]) > 0.7


@pytest.mark.parametrize(
    ("atoms", "lowest"), [(17, -61.317995), (23, -92.844472), (55, -279.248470)]
)
def test_larger_clusters_reach_the_cambridge_database_minimum(atoms, lowest):
    potential = dd.potentials.LennardJones(atoms)
    land = dd.explore(potential, goal="minimum", target=lowest + 1e-4, max_attempts=3000)
    assert land.best.value == pytest.approx(lowest, abs=1e-6)
