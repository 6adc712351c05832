"""Gradients along a path: in float64 to measure it, and in float32, where that will do, to move."""

import math
import time
from functools import cached_property, partial

import torch
from torch import Tensor

from ddcid_torch.problem.derivatives import Gradient
from ddcid_torch.problem.objective import Objective

# float32 serves while its error is below this share of the differences that matter.
_ERROR_SHARE = 1e-3
# A batch takes no longer than this, which bounds its memory whatever the potential holds inside.
_BATCH_SECONDS = 0.1
# Batches of these sizes are timed, for as long as they are quick.
_TIMED_BATCHES = (2, 16, 128)


class PathGradients:
    """Points `(B, n)`, values and gradients are float64, however they are computed."""

    def __init__(self, objective: Objective) -> None:
        self.objective = objective.precise or objective
        self.seconds_each = math.inf
        """The least time that one precise gradient has taken."""
        self._given = objective if objective.precise else None

    def precise(self, x: Tensor) -> tuple[Tensor, Tensor]:
        began = time.perf_counter()
        results = in_float64(self.objective, x)
        self.seconds_each = min(self.seconds_each, (time.perf_counter() - began) / len(x))
        return results

    def in_batches(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """`precise`, for any number of points.

        How many there are depends on the clock, so they stay out of the counts that a seed repeats.
        """
        calls = self.objective.calls
        counted = calls.gradients
        size = max(2, int(_BATCH_SECONDS / self.seconds_each))
        values, gradients = zip(*map(self.precise, x.split(size)), strict=True)
        calls.gradients = counted
        return torch.cat(values), torch.cat(gradients)

    def time_batches(self, x: Tensor) -> None:
        """Improve `seconds_each` at the `(n,)` point `x`. A batch may cost little more than one."""
        for size in _TIMED_BATCHES:
            if size * self.seconds_each > _BATCH_SECONDS:
                return
            self.in_batches(x.repeat(size, 1))

    def resolving(self, difference: float) -> Gradient:
        """The cheapest way that tells apart values which differ by this much."""
        coarse, error = self._float32
        return partial(in_float64, coarse) if error < _ERROR_SHARE * difference else self.precise

    @cached_property
    def _float32(self) -> tuple[Objective, float]:
        """The objective in float32, and the error of its values between the two starts."""
        objective = self.objective
        coarse = self._given or objective.coarse
        if coarse is objective:
            return objective, math.inf
        a, b = objective.starts
        x = torch.stack([a.lerp(b, 1 / 3), a.lerp(b, 2 / 3)])
        value, gradient = in_float64(coarse, x)
        exact_value, exact_gradient = self.precise(x)
        if not (gradient - exact_gradient).norm() < _ERROR_SHARE * exact_gradient.norm():
            return objective, math.inf
        return coarse, float(((value - exact_value).abs() + coarse.eps * exact_value.abs()).max())


def in_float64(objective: Objective, x: Tensor) -> tuple[Tensor, Tensor]:
    value, gradient = objective.gradient(x.to(objective.dtype))
    return value.double(), gradient.double()
