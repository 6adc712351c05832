"""How often a connection agrees with an ODE integration of gradient flow.

python -m experiments.flow_check [--quick]
"""

import argparse

import numpy as np
import torch
from scipy.integrate import solve_ivp

import ddcid_torch as dd
from experiments.nets import xor

_FIRST_STEP = 1e-4


def derivatives(potential):
    """NumPy functions for the gradient and the Hessian, in closed form where there is one."""

    def gradient(y):
        x = torch.from_numpy(y)
        own = potential.batch_gradient(x[None])
        return (own[1][0] if own else torch.autograd.functional.jacobian(potential, x)).numpy()

    def hessian(y):
        x = torch.from_numpy(y)
        own = potential.batch_hessian(x[None])
        return (own[2][0] if own else torch.autograd.functional.hessian(potential, x)).numpy()

    return gradient, hessian


def flow_ends(potential, saddle):
    """Where x′ = −∇g ends from the two sides of a saddle; `None` outside the bounds."""
    gradient, hessian = derivatives(potential)
    x = saddle.numpy()
    eigenvalues, modes = np.linalg.eigh(hessian(x))
    ends = []
    for sign in (1, -1):
        end = solve_ivp(
            lambda _, y: -gradient(y),
            (0, 1e4 / -eigenvalues[0] + 1e4),
            x + sign * _FIRST_STEP * modes[:, 0],
            method="LSODA",
            jac=lambda _, y: -hessian(y),
            rtol=1e-7,
            atol=1e-9,
        ).y[:, -1]
        box = zip(end, potential.bounds or [], strict=False)
        ends.append(torch.tensor(end) if all(a <= y <= b for y, (a, b) in box) else None)
    return ends


def agrees(potential, minima, ends):
    def same(minimum, end):
        if minimum is None or end is None:
            return minimum is None and end is None
        prints = potential.fingerprint(torch.stack([minimum.x, end]))
        level = abs(float(potential(end)) - minimum.value) < 1e-6
        return level and bool(torch.allclose(*prints, atol=1e-3))

    return any(all(map(same, minima, order)) for order in (ends, ends[::-1]))


def agreement(potential, land):
    """How many saddles have the connection that the integration gives."""
    return sum(
        agrees(potential, connection.minima, flow_ends(potential, connection.saddle.x))
        for connection in land.connections
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true")
    problems = {"camel": dd.potentials.Camel()}
    if not parser.parse_args().quick:
        problems["Boggs"] = dd.potentials.Boggs()
        problems["LJ9"] = dd.potentials.LennardJones(9)
        problems["XOR 2-2-2"] = xor()
        problems["Morse-8, ρ = 14"] = dd.potentials.Morse(8, 14)
    print("| problem | saddles | connections that agree |\n| --- | --- | --- |")
    for name, potential in problems.items():
        land = dd.explore(potential, max_attempts=8000)
        print(f"| {name} | {land.count(1)} | {agreement(potential, land)} |", flush=True)


if __name__ == "__main__":
    main()
