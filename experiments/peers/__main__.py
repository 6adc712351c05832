"""Benchmark the explorer against its peers, on one thread each and the same problems and seeds.

    python -m experiments.peers [ROW ...] [--quick] [--ours] [--seeds N]

The peers come with `pip install -e ".[peers]"`. One that is absent is skipped, with the reason.
"""

import argparse
import platform
import subprocess
import sys
from importlib.metadata import version

import torch
from threadpoolctl import threadpool_limits

from experiments.peers import clusters, eigenpairs, searches
from experiments.peers.contest import Contest
from experiments.tables import print_header, print_row

ROWS = {
    "saddles": clusters.saddles,
    "minimum": clusters.minimum,
    "lj38": clusters.lj38,
    "searches": searches.rates,
    "eigenpairs": eigenpairs.extremal,
}
NAMES = [*ROWS, "logging"]


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("rows", nargs="*", metavar="ROW", help=f"of {', '.join(NAMES)}")
    parser.add_argument("--quick", action="store_true", help="tiny cases, to check that it runs")
    parser.add_argument("--ours", action="store_true", help="run our side alone, for tuning")
    parser.add_argument("--seeds", type=int, help="default: 5, and 10 for LJ38")
    options = parser.parse_args(arguments)
    if unknown := set(options.rows) - set(NAMES):
        parser.error(f"unknown rows {sorted(unknown)}; choose from {', '.join(NAMES)}")
    if options.seeds is not None and options.seeds < 1:
        parser.error("--seeds must be at least 1")
    chosen = options.rows or NAMES
    contest = Contest(options.quick, options.ours, options.seeds)

    libraries = ", ".join(f"{name} {version(name)}" for name in ("torch", "numpy", "scipy"))
    print(f"One thread on {platform.machine()}; {libraries}. Median (range) over seeds.\n")
    print_header("measure", "ours", "against", "theirs", "our advantage", "target")
    with threadpool_limits(1):
        for name in filter(ROWS.__contains__, chosen):
            for row in ROWS[name](contest):
                print_row(*row)
    if "logging" in chosen:
        print("\nTensorBoard and the store, on against off (target: at most +10%):\n", flush=True)
        size = ["--quick"] if options.quick else [f"--seeds={len(contest.seeds())}"]
        subprocess.run([sys.executable, "-m", "experiments.logging_overhead", *size], check=True)


if __name__ == "__main__":
    torch.set_num_threads(1)
    main()
