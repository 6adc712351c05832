import numpy as np
import pytest
import torch
from scipy.spatial.distance import cdist, pdist

import ddcid_torch as dd
from ddcid_torch.potentials.rearrange import doubled, grown, to_core, to_hollow, twist


def generator():
    return torch.Generator().manual_seed(0)


def test_grown_clusters_are_bonded_and_free_of_overlaps():
    for positions in grown(8, 15, generator()).numpy():
        assert pdist(positions).min() > 0.7
        assert (cdist(positions, positions) < 1.25).sum(axis=1).min() >= 4  # itself and three


def test_a_stray_atom_is_the_one_moved_to_a_hollow():
    before = grown(8, 12, generator())
    before[:, -1] += 5
    after = to_hollow(before, generator())
    assert torch.equal(after[:, :-1], before[:, :-1])
    for positions in after.numpy():
        assert (np.abs(cdist(positions[-1:], positions[:-1]) - 1) < 0.25).sum() >= 3


@pytest.mark.parametrize("move", [to_hollow, to_core, twist, doubled])
def test_moves_change_the_shape_and_stay_finite(move):
    before = grown(16, 12, generator())
    after = move(before, generator())
    assert after.isfinite().all()
    changes = [np.abs(pdist(a) - pdist(b)).max() for a, b in zip(after, before, strict=True)]
    assert np.median(changes) > 0.2


@pytest.mark.parametrize("atoms", [12, 13])
def test_a_doubled_cluster_is_nearly_its_own_inverse_or_half_turn(atoms):
    after = doubled(grown(16, atoms, generator()), generator()).numpy()
    assert after.shape == (16, atoms, 3)
    gaps = np.array(
        [
            [cdist(positions, positions * signs).min(axis=1).max() for positions in after]
            for signs in ((-1, -1, -1), (-1, -1, 1))
        ]
    )
    assert ((1e-3 < gaps.min(axis=0)) & (gaps.min(axis=0) < 0.1)).all()
    assert set(gaps.argmin(axis=0)) == {0, 1}


@pytest.mark.parametrize(("atoms", "lowest"), [(17, -61.317995), (23, -92.844472)])
def test_larger_clusters_reach_the_cambridge_database_minimum(atoms, lowest):
    potential = dd.potentials.LennardJones(atoms)
    land = dd.explore(potential, goal="minimum", target=lowest + 1e-4, max_attempts=3000)
    assert land.best.value == pytest.approx(lowest, abs=1e-6)
