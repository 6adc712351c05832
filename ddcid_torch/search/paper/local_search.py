"""Reaching a critical point: double descent to a minimum, and damped Newton to a saddle."""

import torch
from torch import Tensor

from ddcid_torch.curvature.dense import Dense
from ddcid_torch.curvature.probe import Probe, norm
from ddcid_torch.search.paper.drifts import Drift, PaperPhase
from ddcid_torch.search.paper.equations import keeps_iterating, stopping_tolerance
from ddcid_torch.search.scales import newton_within
from ddcid_torch.search.walkers import Verdict, Walkers, verdicts


class LocalSearch(PaperPhase):
    """The stopping rule only ends a search. The verifier says whether its end is a point."""

    def drift(self, walkers: Walkers, probe: Probe, moving: Tensor) -> Drift:
        raise NotImplementedError

    def enter(self, walkers: Walkers) -> None:
        super().enter(walkers)
        walkers.memory["tolerances"] = walkers.x.new_zeros(len(walkers), 2)

    def advance(self, walkers: Walkers, probe: Probe) -> Tensor:
        rules, memory, first = self.rules, walkers.memory, walkers.steps == 0
        own = stopping_tolerance(torch.stack([probe.gradient, probe.x], 1), rules.atol, rules.rtol)
        memory["tolerances"] = torch.where(first[:, None], own, memory["tolerances"])
        moved = torch.where(first, torch.inf, norm(walkers.step))
        going = keeps_iterating(probe.gradient, moved, memory["tolerances"])
        walkers.move_to(probe.x, probe.value, probe.gradient, probe.finite)

        moving = going & probe.finite & (walkers.steps < self.max_steps)
        vector, h = self.drift(walkers, probe, moving)
        stepped = h > 0
        walkers.step = torch.where(stepped[:, None], h[:, None] * vector, 0.0)
        walkers.steps = walkers.steps + stepped
        # At a critical point rounding hides every decrease, which is no reason to abandon it.
        there = newton_within(probe, self.scales.slopes(probe), self.scales.arrival)
        return verdicts(
            (~probe.finite, Verdict.NOT_FINITE),
            (~going | (there & ~stepped), Verdict.DONE),
            (~moving, Verdict.STEP_LIMIT),
            (~stepped, Verdict.STALLED),
        )


class DoubleDescent(LocalSearch):
    def drift(self, walkers: Walkers, probe: Probe, moving: Tensor) -> Drift:
        return self.double_descent(walkers, probe, moving, self.rules.gradient_steps)


class DampedNewton(LocalSearch):
    def drift(self, walkers: Walkers, probe: Probe, moving: Tensor) -> Drift:
        curvature = self.terrain.curvature
        if not isinstance(curvature, Dense):
            # The tick's subspace suits descent. An indefinite system needs a better one.
            probe = curvature.newton_probe(probe.x, walkers.radius)
        return self.damped_newton(walkers, probe, moving)
