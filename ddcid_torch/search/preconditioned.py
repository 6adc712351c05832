"""Preconditioned L-BFGS, in float32 where that pays: the quickest way along a net's bent valleys.

Newton's steps are cut short there, as a straight step leaves the valley's floor. These steps cost
one gradient each, and the preconditioner takes each back to the floor.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from ddcid_torch.curvature.local_model import dot, norm
from ddcid_torch.problem.objective import Objective
from ddcid_torch.problem.potential import Function
from ddcid_torch.search.phase import GradientPhase, Verdict, verdicts
from ddcid_torch.search.quasi_newton import quasi_newton_step
from ddcid_torch.search.walkers import State, Walkers

_HISTORY = 20
STEPS_IN_A_TICK = 10
"""One preconditioner serves for this many steps."""
STEPS_FOR_ONE = 10
"""A search may take this many of these steps for each that it is allowed with a Hessian."""
# The preconditioner's damping, as a share of ‖∇g‖/L.
_DAMPING = 0.2
# Measuring the gain takes a second solve, so it is done once in this many steps.
_GAIN_STEPS = 3
# The next step's greatest length, as a multiple of an accepted and of a rejected one's.
_GROWTH, _SHRINKAGE = 4.0, 0.4
# A change in g within this multiple of its precision is measured by the trapezium rule instead.
_ROUNDING = 16
# One short step may be a rejected one, so arriving takes this many in a row.
_SHORT_STEPS = 5


@dataclass
class Memory(State):
    moves: Tensor  # (B, m, n): the latest changes in x, oldest first; unused rows are zero
    changes: Tensor  # (B, m, n): those in ∇g
    gain: Tensor  # (B,): the first guess at H⁻¹, as a multiple of the preconditioner
    reach: Tensor  # (B,): the greatest length of the next step

    @staticmethod
    def empty(objective: Objective, walkers: Walkers) -> "Memory":
        reach = walkers.radius.to(objective.dtype)
        pairs = reach.new_zeros(len(reach), _HISTORY, objective.dim)
        return Memory(pairs, pairs, torch.ones_like(reach), reach)


class Relaxation:
    """One tick's steps from `(B, n)` points, in the objective's precision. They update `memory`."""

    def __init__(self, objective: Objective, x: Tensor, memory: Memory, length: float) -> None:
        self._objective, self._memory = objective, memory
        self.x = x.to(objective.dtype)
        self.value, self.gradient = objective.gradient(self.x)
        damping = (_DAMPING / length * norm(self.gradient)).nan_to_num_(0, 0, 0)
        self.precondition = objective.preconditioner(self.x, damping)

    def run(self, across: Function = lambda vectors: vectors) -> Tensor:
        """Go downhill within the range of the projection `across`. Returns the last steps' size."""
        memory = self._memory
        spare = (0, 0, 0, STEPS_IN_A_TICK)
        moves, changes = (torch.nn.functional.pad(t, spare) for t in (memory.moves, memory.changes))

        def guess(rows: Tensor) -> Tensor:
            return across(self.precondition(across(rows[:, 0]))).mul_(memory.gain[:, None])[:, None]

        lengths = []
        for slot in range(STEPS_IN_A_TICK):
            latest = slice(slot, slot + _HISTORY)
            gradient = across(self.gradient)[:, None]
            step = quasi_newton_step(gradient, moves[:, latest], changes[:, latest], guess)
            step = across(step[:, 0])
            lengths.append(torch.fmin(norm(step), memory.reach))
            move, change, rise = self._try(step * (lengths[-1] / norm(step))[:, None])
            change = across(change)
            # A wild trial says more about a far-off wall than about the valley.
            useful = (curvature := dot(move, change)) > rise.clamp(min=0)
            moves[:, latest.stop] = move.where(useful[:, None], 0.0)
            changes[:, latest.stop] = change.where(useful[:, None], 0.0)
            if slot % _GAIN_STEPS == 0:
                gain = curvature / dot(change, self.precondition(change))
                memory.gain = torch.where(useful & (gain > 0), gain, memory.gain)
            memory.reach = torch.where(rise <= 0, _GROWTH, _SHRINKAGE) * lengths[-1]
        memory.moves, memory.changes = moves[:, -_HISTORY:], changes[:, -_HISTORY:]
        return torch.stack(lengths[-_SHORT_STEPS:]).amax(dim=0)

    def _try(self, step: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Take the step if g falls. Returns the changes in x, ∇g and g, taken or not."""
        trial = self._objective.space.retract(self.x + step.nan_to_num_(0, 0, 0))
        value, gradient = self._objective.gradient(trial)
        move, change, rise = trial - self.x, gradient - self.gradient, value - self.value
        trapezium = dot(gradient + self.gradient, move) / 2
        hidden = rise.abs() < _ROUNDING * self._objective.eps * value.abs()
        rise = torch.where(hidden | ~trapezium.isfinite(), trapezium, rise)
        taken = (rise <= 0) & rise.isfinite()
        self.x = torch.where(taken[:, None], trial, self.x)
        self.gradient = torch.where(taken[:, None], gradient, self.gradient)
        self.value = torch.where(taken, value, self.value)
        return move, change, rise

    def hand_back(self, walkers: Walkers) -> None:
        walkers.x, walkers.value, walkers.gradient = (
            t.to(walkers.x) for t in (self.x, self.value, self.gradient)
        )
        walkers.step = torch.zeros_like(walkers.x)


class PreconditionedDescent(GradientPhase[Memory]):
    """Downhill until the steps are short. The end is not yet verified."""

    def enter(self, walkers: Walkers) -> None:
        walkers.state = Memory.empty(self.context.objective.coarse, walkers)

    def advance(self, walkers: Walkers[Memory]) -> Tensor:
        objective, x = self.context.objective.coarse, walkers.x + walkers.step
        relaxation = Relaxation(objective, x, walkers.state, self.scales.length)
        done = relaxation.run() <= self.scales.arrival
        relaxation.hand_back(walkers)
        walkers.steps = walkers.steps + STEPS_IN_A_TICK
        return verdicts(
            (~walkers.value.isfinite(), Verdict.NOT_FINITE),
            (done, Verdict.DONE),
            (walkers.steps >= self.max_steps, Verdict.TIME_UP),
        )
