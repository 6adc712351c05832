"""A check on points of a piecewise-smooth function that knows nothing of its kinks.

It calls only the function and plain autograd, so it shares no code with what it checks.
"""

from collections.abc import Callable

import numpy as np
import torch
from scipy.optimize import nnls
from torch import Tensor

Function = Callable[[Tensor], Tensor]

GRADIENT_RADIUS, SHORTEST_GRADIENT, SAMPLES = 1e-8, 1e-6, 3
VALUE_RADIUS, VALUE_ROUNDING = 1e-4, 1e-14
# Most points need fewer samples than the first. The second parts all but coinciding kinks.
_EASY_ROUNDS, _BISECTIONS = 60, 12


def gradient(function: Function, x: Tensor) -> Tensor:
    with torch.enable_grad():
        leaf = x.detach().clone().requires_grad_()
        return torch.autograd.grad(function(leaf), leaf)[0]


class _Jumps:
    """Independent jumps in the gradient, each with the unit vector along which it is met."""

    def __init__(self, gradient_at: Function, size: int) -> None:
        self._at = gradient_at
        self._jumps = self._normals = torch.zeros(0, size, dtype=torch.float64)

    def learn(self, a: Tensor, b: Tensor) -> None:
        """Narrow the way from `a` to `b` down to one jump that is not a sum of known ones."""
        before, after, basis = self._at(a), self._at(b), torch.linalg.qr(self._normals.T).Q

        def unexplained(change: Tensor) -> Tensor:
            return (change - basis @ (change @ basis)).norm()

        for _ in range(_BISECTIONS):
            if unexplained(after - before) < SHORTEST_GRADIENT / 4:
                return
            middle = self._at((a + b) / 2)
            if unexplained(middle - before) > unexplained(after - middle):
                b, after = (a + b) / 2, middle
            else:
                a, before = (a + b) / 2, middle
        jump = after - before
        self._jumps = torch.vstack([self._jumps, jump])
        self._normals = torch.vstack([self._normals, _unit(jump) * (jump @ (b - a)).sign()])

    def against(self, vector: Tensor, otherwise: Tensor) -> Tensor:
        """A direction in which the gradient has the least product with `vector`."""
        sides = -(self._jumps @ vector).sign()
        return _unit(torch.linalg.pinv(self._normals) @ sides + 0.01 * otherwise)


def shortest_gradient(function: Function, x: Tensor, rounds: int = 1500, seed: int = 0) -> float:
    """The distance from zero to the convex hull of gradients sampled within `GRADIENT_RADIUS`.

    A sample against the shortest vector so far helps most at creases (Wolfe 1975). Ridges need the
    other side, so a third are random. The rest are useful earlier ones pushed along it, or lie on
    the best side of every jump in the gradient that bisection has found.
    """
    random, gradients, directions = np.random.default_rng(seed), [], []
    shortest, weights = torch.zeros_like(x), np.zeros(0)
    jumps = _Jumps(lambda d: gradient(function, x + GRADIENT_RADIUS * d), len(x))
    for turn in range(rounds):
        noise = _unit(torch.from_numpy(random.standard_normal(len(x))))
        direction = _unit(10 ** random.uniform(-2, 0.5) * noise - _unit(shortest))
        if turn % 3 == 1:
            direction = noise
        elif turn % 3 == 2:
            earlier = directions[random.choice(turn, p=weights / weights.sum())]
            direction = _unit(earlier - 10 ** random.uniform(-1, 0.5) * direction)
            if turn > _EASY_ROUNDS and turn % 2:
                jumps.learn(earlier, noise)
                direction = jumps.against(shortest, direction)
        directions.append(direction)
        gradients.append(gradient(function, x + GRADIENT_RADIUS * direction).numpy())
        columns = np.array(gradients).T
        scale = np.abs(columns).max() or 1.0
        matrix = np.vstack([columns / scale, np.ones(len(gradients))])
        weights = nnls(matrix, np.append(np.zeros(len(x)), 1.0), maxiter=50 * len(gradients))[0]
        shortest = torch.from_numpy(columns @ weights / weights.sum())
        if shortest.norm() <= SHORTEST_GRADIENT / 2:
            break
    return float(shortest.norm())


def greatest_fall(function: Function, x: Tensor, starts: int = 4, steps: int = 12) -> float:
    """How far below g(x) descents get within `VALUE_RADIUS`, also in the zero weights alone."""
    generator, zero = torch.Generator().manual_seed(0), x.abs() < 1e-9
    level, fall = float(function(x)), 0.0
    for moving in [torch.ones_like(zero)] * starts + [zero] * 4 * starts * bool(zero.any()):
        direction = _unit(torch.randn(len(x), generator=generator, dtype=x.dtype) * moving)
        for step in range(steps):
            there = x + VALUE_RADIUS * direction
            fall = max(fall, level - float(function(there)))
            slope = gradient(function, there) * moving
            turn = _unit(slope - (slope @ direction) * direction)
            direction = _unit(direction - 0.75**step * turn)
    return fall


def fault(function: Function, x: Tensor, index: int) -> str | None:
    """What is wrong with `x` as a critical point of this index, if anything."""
    x = x.double()
    # One short combination proves the point critical, but a sample may miss a narrow piece.
    lengths = (shortest_gradient(function, x, seed=seed) for seed in range(SAMPLES))
    if all(length > SHORTEST_GRADIENT for length in lengths):
        return f"the shortest gradient is longer than {SHORTEST_GRADIENT}"
    if index == 0:
        fall = greatest_fall(function, x)
        if fall > VALUE_ROUNDING * (1 + abs(float(function(x)))):
            return f"a point nearby is lower by {fall:.1e}"
    return None


def _unit(vector: Tensor) -> Tensor:
    return vector / vector.norm().clamp(min=1e-300)
