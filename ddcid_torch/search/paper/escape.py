"""Basin escaping by coloured diffusion, which the Hessian's inertia switches off."""

from collections.abc import Sequence
from typing import Any, ClassVar

import torch
from torch import Tensor

from ddcid_torch.curvature.probe import Probe, normal
from ddcid_torch.search.paper import equations
from ddcid_torch.search.paper.drifts import Drift, PaperPhase
from ddcid_torch.search.walkers import Verdict, Walkers, verdicts


class Escape(PaperPhase):
    """The first kick counts as a diffusive step."""

    diffusing = True
    stiffest: ClassVar[bool]
    """Whether the noise lies along v₁, or else along vₙ."""

    def drift(self, walkers: Walkers, probe: Probe, moving: Tensor) -> Drift:
        raise NotImplementedError

    def switches_off(self, indefinite: Tensor) -> Tensor:
        """Whether the noise has done its work, given whether n₋(H) ≠ 0."""
        raise NotImplementedError

    def kicked(self, tickets: Sequence[Any], origins: Probe) -> Walkers:
        """Walkers that are about to take the first step off these critical points."""
        walkers = self.terrain.walkers(tickets, origins.x, near=origins)
        walkers.step = equations.first_kick(*self._noise(origins), self.rules.alpha)
        return walkers

    def advance(self, walkers: Walkers, probe: Probe) -> Tensor:
        walkers.move_to(probe.x, probe.value, probe.gradient, probe.finite)
        walkers.steps = walkers.steps + 1
        off = self.switches_off(equations.negative_modes(probe, self.zero).any(dim=1))
        moving = probe.finite & ~off & (walkers.steps < self.max_steps)
        vector, h = self.drift(walkers, probe, moving)
        step = equations.diffusive_step(vector, h, *self._noise(probe), self.rules.alpha)
        walkers.step = torch.where((h > 0)[:, None], step, 0.0)
        return verdicts(
            (~probe.finite, Verdict.NOT_FINITE),
            (off, Verdict.DONE),
            (~moving, Verdict.TIME_UP),
            (h == 0, Verdict.STALLED),
        )

    def _noise(self, probe: Probe) -> tuple[Tensor, Tensor]:
        """The mode v, and the white noise W that it colours."""
        choice, white = normal(probe.x.expand(2, -1, -1), self.terrain.generator)
        tolerance = self.rules.repeat_tolerance
        return equations.extreme_mode(probe, self.stiffest, tolerance, choice), white


class MinimumToSaddle(Escape):
    """Diffused damped Newton, with noise along v₁, until n₋(H) ≠ 0."""

    stiffest = True

    def drift(self, walkers: Walkers, probe: Probe, moving: Tensor) -> Drift:
        return self.damped_newton(walkers, probe, moving)

    def switches_off(self, indefinite: Tensor) -> Tensor:
        return indefinite


class SaddleToMinimum(Escape):
    """Diffused double descent or gradient descent, with noise along vₙ, until n₋(H) = 0."""

    stiffest = False

    def drift(self, walkers: Walkers, probe: Probe, moving: Tensor) -> Drift:
        return self.double_descent(walkers, probe, moving, spell=1)

    def switches_off(self, indefinite: Tensor) -> Tensor:
        return ~indefinite
