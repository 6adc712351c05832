"""The rows on atomic clusters. The peers get the explorer's compact random starts."""

import functools
import math
import statistics
import time

import numpy as np
import torch
from scipy.optimize import basinhopping

import ddcid_torch as dd
from experiments.peers import pele_side
from experiments.peers.contest import Row, figure, ratio, summary, times
from experiments.reference import MORSE_11, Cluster, distinct
from experiments.whole_runs import explore

SMALL = [*map(Cluster, (13, 19, 26)), *(Cluster(11, rho) for rho in MORSE_11)]
# Basin hopping's largest displacement of a coordinate, and its temperature (Wales and Doye's).
STEPSIZE, TEMPERATURE = 0.4, 0.8
# A run that has not reached the global minimum in this many seconds has failed.
PATIENCE, LJ38_PATIENCE = 30, 60


def potential_of(cluster, pinned=False):
    if cluster.rho is None:
        return dd.potentials.LennardJones(cluster.atoms, pinned=pinned)
    return dd.potentials.Morse(cluster.atoms, cluster.rho, pinned=pinned)


def start_of(cluster, seed):
    return potential_of(cluster).sample(1, torch.Generator().manual_seed(seed))[0].numpy()


def connected_saddles(cluster, triples):
    """How many distinct index-1 saddles lie above two true minima."""
    check = functools.cache(lambda data: cluster.check(np.frombuffer(data)))
    sound = []
    for triple in triples:
        saddle, *ends = points = [check(x.tobytes()) for x in triple]
        indices = [point and point.index for point in points]
        if indices == [1, 0, 0] and all(end.energy < saddle.energy for end in ends):
            sound.append(saddle)
    return len(distinct(sound))


def our_saddles(cluster, seed, seconds):
    land = explore(potential_of(cluster), max_seconds=seconds, patience=None, seed=seed)
    whole = [(c.saddle, *c.minima) for c in land.connections if None not in c.minima]
    return [[point.x.numpy() for point in triple] for triple in whole]


def our_hop(cluster, seed, seconds):
    began = time.perf_counter()
    land = explore(
        potential_of(cluster), goal="minimum", target=cluster.target, max_seconds=seconds, seed=seed
    )
    return time.perf_counter() - began, land.best and land.best.x.numpy()


def scipy_hop(cluster, seed, seconds):
    start, began = start_of(cluster, seed), time.perf_counter()
    result = basinhopping(
        cluster.energy_and_gradient,
        start,
        niter=10**9,
        T=TEMPERATURE,
        stepsize=STEPSIZE,
        minimizer_kwargs={"method": "L-BFGS-B", "jac": True, "options": {"gtol": 1e-3}},
        callback=lambda x, value, _: (
            bool(value <= cluster.target) or time.perf_counter() - began > seconds
        ),
        seed=seed,
    )
    return time.perf_counter() - began, result.x


def pele_hop(process, cluster, seed, seconds):
    start = start_of(cluster, seed)
    return process.submit(
        pele_side.hop, cluster, start, seed, seconds, STEPSIZE, TEMPERATURE
    ).result()


def seconds_to_minimum(hop, cluster, seeds, limit):
    """Infinite for a seed whose lowest point does not pass the check."""
    runs = (hop(cluster, seed, limit) for seed in seeds)
    return [seconds if cluster.is_global_minimum(x) else math.inf for seconds, x in runs]


def saddles(contest):
    cluster, seconds = (Cluster(7), 0.7) if contest.quick else (Cluster(13), 30)
    measure = f"distinct, verified, connected saddles of {cluster.name} in {seconds} s"
    excuse, ours, theirs = contest.excuse("pele"), [], []
    with pele_side.process() as process:
        # The sides take turns, so that a drift in the machine's speed favours neither.
        for seed in contest.seeds():
            ours.append(connected_saddles(cluster, our_saddles(cluster, seed, seconds)))
            if not excuse:
                start = start_of(cluster, seed)
                job = process.submit(pele_side.map_saddles, cluster, start, seed, seconds)
                theirs.append(connected_saddles(cluster, job.result()))
    outcome = [excuse] if excuse else [summary(theirs), times(ratio(ours, theirs)), "5×"]
    yield Row(measure, summary(ours), "pele", *outcome)


def minimum(contest):
    clusters, seeds = [Cluster(7), Cluster(11, 3)] if contest.quick else SMALL, contest.seeds()
    our_hop(Cluster(5), 0, PATIENCE)  # torch's first calls are slow, as any library's import is
    with pele_side.process() as process:
        hops = {"ours": our_hop, "scipy": scipy_hop, "pele": functools.partial(pele_hop, process)}
        seconds = {
            (side, cluster): seconds_to_minimum(hop, cluster, seeds, PATIENCE)
            for cluster in clusters
            for side, hop in hops.items()
            if side == "ours" or not contest.excuse(side)
        }

    def mean(side):
        medians = (statistics.median(seconds[side, cluster]) for cluster in clusters)
        return math.prod(medians) ** (1 / len(clusters))

    for side, peer, target in (("scipy", "SciPy basinhopping", "3×"), ("pele", "pele", "")):
        excuse = contest.excuse(side)
        for cluster in clusters if side == "scipy" or not excuse else []:
            ours, theirs = seconds["ours", cluster], seconds.get((side, cluster))
            outcome = [excuse] if excuse else [summary(theirs), times(ratio(theirs, ours))]
            measure = f"seconds to the global minimum of {cluster.name}"
            yield Row(measure, summary(ours), peer, *outcome)
        outcome = [excuse, ""] if excuse else [figure(mean(side)), times(mean(side) / mean("ours"))]
        yield Row("their geometric mean", figure(mean("ours")), peer, *outcome, target)


def lj38(contest):
    cluster, seeds = Cluster(8 if contest.quick else 38), contest.seeds(10)
    limit, theirs = 100.0, contest.excuse("pele")
    if not theirs:
        with pele_side.process() as process:
            hop = functools.partial(pele_hop, process)
            their_seconds = seconds_to_minimum(hop, cluster, seeds, LJ38_PATIENCE)
        limit = 10 * min(statistics.median(their_seconds), LJ38_PATIENCE)
        theirs = summary(their_seconds)
    ours = seconds_to_minimum(our_hop, cluster, seeds, limit)
    found = sum(seconds <= limit for seconds in ours)
    yield Row(
        f"seconds to the global minimum of {cluster.name}",
        summary(ours),
        "pele",
        theirs,
        f"{found} of {len(seeds)} within {figure(limit)} s",
        "7 of 10 within 10× pele's median",
    )
