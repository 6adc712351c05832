"""Batched L-BFGS: cheap downhill steps for where the Hessian is not worth its price."""

import torch
from torch import Tensor

from ddcid_torch.curvature.probe import dot, norm
from ddcid_torch.search.walkers import GradientPhase, Verdict, Walkers, verdicts

_HISTORY = 8
_STEPS_IN_A_TICK = 10


def quasi_newton_step(gradient: Tensor, moves: Tensor, changes: Tensor, gain: Tensor) -> Tensor:
    """The L-BFGS step, with the two-loop recursion as two triangular solves.

    `moves` and `changes` are the pairs s and y, `(B, m, n)`, oldest first; unused rows are zero.
    `gain` `(B,)` is the first guess at H⁻¹.
    """
    products = moves @ changes.mT
    curvatures = products.diagonal(dim1=1, dim2=2)
    curvatures.masked_fill_(curvatures == 0, 1.0)
    row = gradient[:, None]
    alpha = torch.linalg.solve_triangular(products, (row @ moves.mT).mT, upper=True).mT
    guess = torch.baddbmm(row, alpha, changes, alpha=-1).mul_(gain[:, None, None])
    right = torch.baddbmm(alpha * curvatures[:, None], guess, changes.mT, alpha=-1)
    beta = torch.linalg.solve_triangular(products.mT, right.mT, upper=False).mT
    return torch.baddbmm(guess, beta, moves, beta=-1, alpha=-1)[:, 0]


class QuasiNewton(GradientPhase):
    """Downhill until the steps are short. What it reaches is not yet a verified minimum."""

    def enter(self, walkers: Walkers) -> None:
        count, dim = walkers.x.shape
        history = walkers.x.new_zeros(count, _HISTORY, dim)
        walkers.memory = {
            "moves": history,
            "changes": history,
            "gain": torch.zeros_like(walkers.value),
        }

    def advance(self, walkers: Walkers) -> Tensor:
        if walkers.value.isinf().any():
            self._step(walkers, first=walkers.value.isinf())
        longest = torch.zeros_like(walkers.value)
        for remaining in range(_STEPS_IN_A_TICK, 0, -1):
            length = self._step(walkers)
            if remaining <= 3:
                longest = torch.maximum(longest, length)
        walkers.steps = walkers.steps + _STEPS_IN_A_TICK
        return verdicts(
            (~walkers.value.isfinite(), Verdict.NOT_FINITE),
            (longest <= self.scales.arrival, Verdict.DONE),
            (walkers.steps >= self.max_steps, Verdict.TIME_UP),
        )

    def _step(self, walkers: Walkers, first: Tensor | None = None) -> Tensor:
        """Try `step`, learn from it even if it is rejected, and choose the next."""
        memory, move = walkers.memory, walkers.step
        trial = walkers.x + move
        value, gradient = self.terrain.objective.gradient(trial)
        change = gradient - walkers.gradient
        curvature, squared = dot(move, change), dot(change, change)
        sound = (value + squared).isfinite()
        accepted = (value <= walkers.value) & sound
        # A wild trial says more about a far-off wall than about the valley.
        useful = (curvature > 0) & sound & (accepted | (value - walkers.value < curvature))
        if first is not None:
            useful &= ~first
        for name, newest in (("moves", move), ("changes", change)):
            newest = torch.where(useful[:, None], newest, 0.0)
            memory[name] = torch.cat([memory[name][:, 1:], newest[:, None]], dim=1)
        walkers.move_to(trial, value, gradient, accepted)

        length = norm(move)
        radius = torch.where(accepted, torch.maximum(walkers.radius, 1.5 * length), 0.4 * length)
        gain = torch.where(useful, curvature / squared, 2 * memory["gain"])
        if first is not None:
            radius = torch.where(first, walkers.radius, radius)
            gain = torch.where(first, (radius / 4 / norm(walkers.gradient)).nan_to_num(0, 0), gain)
        step = quasi_newton_step(walkers.gradient, memory["moves"], memory["changes"], gain)
        length = norm(step)
        walkers.step = (step * (radius / length).clamp_(max=1)[:, None]).nan_to_num_(0, 0, 0)
        walkers.radius, memory["gain"] = radius, gain
        return torch.minimum(length, radius).nan_to_num_(0)
