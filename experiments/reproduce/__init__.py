"""The reproduction of the paper. `python -m experiments.reproduce` runs it."""
