"""What a second worker gains, and what `kill -9` costs.

python -m experiments.workers speed [PROBLEM ...] [--seconds S] [--seeds N]
python -m experiments.workers kills [--trials N]
"""

import argparse
import itertools
import multiprocessing
import os
import random
import signal
import sqlite3
import tempfile
import time
import warnings
from contextlib import closing, suppress
from pathlib import Path

import numpy as np
import psutil
from scipy.spatial import KDTree

import ddcid_torch as dd
from ddcid_torch.app.nets import mlp
from ddcid_torch.io import store_writer
from ddcid_torch.potentials import LennardJones, Shubert
from experiments.tables import print_header, print_row
from experiments.whole_runs import explore

# Points whose values and spectra agree this closely are taken for one.
_SAME = 1e-7
# A process that has not got as far as it should after this many seconds has hung.
_HUNG_SECONDS = 120
# A trial resumes what the last one left, but a store that grew for ever would be slow to check.
_TRIALS_IN_A_FOLDER = 3


def iris(activation):
    return mlp(data="iris", hidden=[8], activation=activation, weight_decay=3e-4)


PROBLEMS = {
    "iris": lambda: iris("tanh"),
    "lj13": lambda: LennardJones(13),
    "relu": lambda: iris("relu"),
}


def repeats(land):
    """Pairs of points with one value and spectrum, which owes nothing to their fingerprints."""
    points = land.points
    pairs = KDTree([[point.value] for point in points]).query_pairs(_SAME)
    return sum(
        a.inertia == b.inertia and np.allclose(a.eigenvalues, b.eigenvalues, _SAME, _SAME)
        for a, b in ((points[i], points[j]) for i, j in pairs)
    )


def speed(names, seconds, seeds):
    """Whole runs with one thread a process, the workers' start included.

    One worker and two take turns, so that a drift in the machine's speed favours neither.
    """
    print_header(
        "problem", "seed", "verified a second", "with two workers", "ratio", "points", "repeated"
    )
    for name, seed in itertools.product(names, range(seeds)):
        options = {"max_seconds": seconds, "patience": None, "seed": seed}
        lands = [explore(PROBLEMS[name](), workers=count, **options) for count in (1, 2)]
        one, two = (land.stats.verified / land.stats.seconds for land in lands)
        points = " and ".join(str(land.count()) for land in lands)
        rates = f"{one:.1f}", f"{two:.1f}", f"{two / one:.2f}"
        print_row(name, seed, *rates, points, sum(map(repeats, lands)))


def kills(trials):
    """Each trial kills the worker at a random moment, and at another the main process."""
    moments, faults = random.Random(0), []
    with tempfile.TemporaryDirectory() as folder:
        for trial in range(trials):
            faults += kill_both(Path(folder, str(trial // _TRIALS_IN_A_FOLDER)), moments)
    print_header("kills of a worker", "of the main process", "faults")
    print_row(trials, trials, ", ".join(faults) or "none")


def kill_both(folder, moments):
    """What went wrong, in words."""
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["ddcid_torch.app.nets", "ddcid_torch.report.run_folder"])
    reported = context.Event()
    main = context.Process(target=_endless_run, args=(folder, reported))
    main.start()
    try:
        if not reported.wait(_HUNG_SECONDS):
            return ["no worker reported"]
        time.sleep(moments.uniform(0, 0.5))
        before = dd.Landscape.load(folder)
        os.kill(workers_of(main.pid)[0].pid, signal.SIGKILL)
        faults = [] if until(lambda: _goes_on(folder, before)) else ["the run did not go on"]
        time.sleep(moments.uniform(0, 0.5))
        children, last = psutil.Process(main.pid).children(), dd.Landscape.load(folder)
    finally:
        main.kill()
        main.join()
    if not until(lambda: not any(map(is_alive, children))):
        faults.append("a process was left")
    return faults + _losses(folder, before) + _losses(folder, last)


def workers_of(pid):
    return [child for child in psutil.Process(pid).children() if "LokyProcess" in _command(child)]


def is_alive(process):
    with suppress(psutil.NoSuchProcess):
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    return False


def until(condition):
    deadline = time.monotonic() + _HUNG_SECONDS
    while not (met := condition()) and time.monotonic() < deadline:
        time.sleep(0.2)
    return met


def _command(process):
    with suppress(psutil.NoSuchProcess):
        return " ".join(process.cmdline())
    return ""


class _ShubertThatKnowsItsFinder(Shubert):
    def metrics(self, x):
        return {"process": os.getpid()}


def _endless_run(folder, reported):
    def watch(event):
        if (
            isinstance(event, dd.events.PointFound)
            and event.point.metrics["process"] != os.getpid()
        ):
            reported.set()

    # With commits back to back, a kill often lands inside one.
    store_writer.FLUSH_SECONDS = 0.002
    warnings.simplefilter("ignore")
    dd.explore(
        _ShubertThatKnowsItsFinder(),
        bounds=[(-300, 300)] * 2,
        workers=2,
        walkers=4,
        patience=None,
        resume=folder if (folder / "landscape.sqlite").exists() else None,
        output_dir=folder,
        tensorboard=False,
        report=False,
        callbacks=[watch],
    )


def _goes_on(folder, before):
    land = dd.Landscape.load(folder)
    return land.count() > before.count() and any("was lost" in note for note in land.notes)


def _losses(folder, before):
    with closing(sqlite3.connect(folder / "landscape.sqlite")) as database:
        sound = database.execute("PRAGMA integrity_check").fetchall() == [("ok",)]
    after = dd.Landscape.load(folder)
    kept = list(zip(before.graph.points, after.graph.points, strict=False))
    checks = {
        "the store is damaged": sound,
        "a point was lost": len(kept) == before.count() and all(a.x.equal(b.x) for a, b in kept),
        "a visit was lost": all(a.visits <= b.visits for a, b in kept),
        "a connection was lost": before.graph.connections.keys() <= after.graph.connections.keys(),
        "a point is repeated": not KDTree([p.x.tolist() for p in after.points]).query_pairs(0.01),
    }
    return [fault for fault, passed in checks.items() if not passed]


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("section", choices=["speed", "kills"])
    parser.add_argument("problems", nargs="*", metavar="PROBLEM", help=", ".join(PROBLEMS))
    parser.add_argument("--seconds", type=float, default=30)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--trials", type=int, default=50)
    options = parser.parse_args(arguments)
    if options.section == "speed":
        speed(options.problems or ["iris", "lj13"], options.seconds, options.seeds)
    else:
        kills(options.trials)


if __name__ == "__main__":
    main()
