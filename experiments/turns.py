"""Time two jobs fairly on a machine whose speed drifts: they take short turns on one core.

POSIX only. Run one after the other, equal jobs can differ by half on a shared host.
"""

import multiprocessing
import os
import signal
import time
from concurrent.futures import ProcessPoolExecutor

TURN_SECONDS = 0.1


def race(*setups):
    """Each of two `setups` makes a job, untimed, in a new process. Returns (seconds, result)s."""
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(2, context) as pool:
        lanes = zip(setups, context.Pipe(), (True, False), strict=True)
        return [run.result() for run in [pool.submit(_run, *lane) for lane in lanes]]


def _run(setup, line, first):
    try:
        job = setup()
    except BaseException:
        line.send(False)
        raise
    line.send(True)
    if not line.recv():
        return None
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
    with _Turns(line, first):
        began = time.perf_counter()
        result = job()
        return time.perf_counter() - began, result


class _Turns:
    """Passes a baton over `line`. The process's clocks stand still while it waits."""

    def __init__(self, line, first):
        self._line, self._first = line, first
        self._rival_runs, self._waited = True, 0.0
        self._clock = time.perf_counter

    def __enter__(self):
        # A job that paces itself by the clock must not see its rival's turns.
        time.perf_counter = time.monotonic = lambda: self._clock() - self._waited
        signal.signal(signal.SIGALRM, self._pass)
        if not self._first:
            self._rival_runs = self._line.recv()
        self._set_alarm()

    def __exit__(self, *_):
        signal.signal(signal.SIGALRM, signal.SIG_IGN)
        self._line.send(False)
        if self._rival_runs:
            self._line.recv()  # closing this process would take time from the rival

    def _set_alarm(self):
        if self._rival_runs:
            signal.setitimer(signal.ITIMER_REAL, TURN_SECONDS)

    def _pass(self, *_):
        wall, cpu = self._clock(), time.process_time()
        self._line.send(True)
        self._rival_runs = self._line.recv()
        # What the job's other threads did meanwhile is still charged to it.
        self._waited += self._clock() - wall - (time.process_time() - cpu)
        self._set_alarm()
