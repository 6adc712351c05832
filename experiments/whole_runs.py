"""Runs for experiments, in which a run that was cut short must never become a figure."""

import ddcid_torch as dd


def explore(potential, **options):
    """`dd.explore`, but Ctrl-C and SIGTERM end the experiment and not just one of its runs."""
    land = dd.explore(potential, **options)
    if land.stop_reason == "interrupted":
        raise KeyboardInterrupt
    return land
