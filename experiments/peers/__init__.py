"""The benchmark against other tools. `python -m experiments.peers` runs it."""
