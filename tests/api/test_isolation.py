"""A run depends on its seed alone, and leaves torch's global state as it was."""

import numpy as np
import pytest
import torch

import ddcid_torch as dd
from ddcid_torch.potentials import Camel, DoubleWell, LennardJones
from experiments.known_maps import CAMEL, audit
from experiments.reference import Cluster

needs_cuda = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA GPU")

RUNS = {
    "map": (Camel(), {"max_attempts": 100, "walkers": 50, "max_index": 2}),
    "minimum": (LennardJones(7), {"goal": "minimum", "max_attempts": 40, "walkers": 20}),
    "cluster": (LennardJones(5), {"max_attempts": 100, "walkers": 16, "max_points": 2}),
    "lanczos": (DoubleWell(), {"curvature": "lanczos", "max_attempts": 8, "walkers": 4}),
}


def record(land):
    points = [(p.id, p.x.tolist(), p.value, p.inertia, p.visits) for p in land.points]
    edges = [(c.saddle.id, [end and end.id for end in c.minima]) for c in land.connections]
    return points, edges, land.stats.gradients, land.stats.failures


def global_state():
    random = torch.get_rng_state().tolist(), np.random.get_state()[1].tolist()  # noqa: NPY002
    return random, torch.get_default_dtype(), torch.get_num_threads(), torch.is_grad_enabled()


@pytest.mark.parametrize("name", RUNS)
def test_only_the_seed_matters(name):
    """A tensor made on the default device, and not on the run's, would fail on `meta`."""
    potential, options = RUNS[name]
    before = global_state()
    first = dd.explore(potential, seed=5, **options)
    assert global_state() == before
    assert first.points
    torch.rand(1)
    with torch.device("meta"):
        again = dd.explore(potential, seed=5, device="cpu", **options)
    assert record(again) == record(first)


def test_another_seed_gives_another_run():
    first, second = (record(dd.explore(Camel(), seed=seed, max_attempts=1)) for seed in (0, 1))
    assert first != second


def test_watching_a_run_does_not_change_it():
    plain = dd.explore(Camel(), max_attempts=40, walkers=20)
    watched = dd.explore(Camel(), max_attempts=40, walkers=20, callbacks=[lambda _: None])
    assert record(watched)[:2] == record(plain)[:2]


def test_local_tools_keep_to_their_device():
    def ring(x):
        return (x.square().sum() - 1) ** 2

    before = global_state()
    with torch.device("meta"):
        assert dd.classify(ring, [1, 0], device="cpu").inertia == (1, 1, 0)
        assert dd.refine(ring, [1, 1], device="cpu").inertia == (1, 1, 0)
        land = dd.connect(DoubleWell(), [-1, 0], [1, 0], device="cpu", walkers=4, max_attempts=12)
    assert land.barrier(*land.ends) == pytest.approx(1)
    assert global_state() == before


def test_the_users_module_is_not_changed():
    class Bowl(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.centre = torch.nn.Parameter(torch.tensor([0.5, -0.25]))

        def forward(self, x):
            return (x - self.centre).square().sum()

    bowl = Bowl()
    assert dd.explore(bowl, [0, 0], max_attempts=1).best.x.tolist() == pytest.approx([0.5, -0.25])
    assert (bowl.centre.dtype, bowl.centre.grad, bowl.training) == (torch.float32, None, True)


@needs_cuda
@pytest.mark.parametrize("curvature", ["dense", "lanczos"])
def test_the_camel_on_cuda(curvature):
    land = dd.explore(Camel(), device="cuda", curvature=curvature, max_index=2, max_attempts=1500)
    assert audit(CAMEL, land, 2) == (0, 0)


@needs_cuda
@pytest.mark.parametrize("goal", ["map", "minimum"])
def test_a_cluster_on_cuda(goal):
    cluster, before = Cluster(13), torch.cuda.get_rng_state()
    land = dd.explore(LennardJones(13), device="cuda", goal=goal, target=cluster.target)
    assert cluster.is_global_minimum(land.best.x.numpy())
    assert torch.equal(torch.cuda.get_rng_state(), before)
