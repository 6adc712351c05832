"""One walker that learns the whole inverse Hessian from gradients, and passes it on.

A net's Hessian has hundreds of stiff directions above a floor of soft ones. L-BFGS forgets them as
fast as it learns them, whereas here a search inherits all that the one before it found out.
"""

import copy
import math
from collections.abc import Callable, Generator
from functools import partial
from typing import Self, TypeVar

import torch
from torch import Tensor

from ddcid_torch.curvature.local_model import norm, unit
from ddcid_torch.problem.derivatives import Gradient
from ddcid_torch.problem.objective import Objective
from ddcid_torch.problem.potential import Function
from ddcid_torch.search.band import rounding
from ddcid_torch.search.path_gradients import in_float64
from ddcid_torch.search.scales import Scales

Result = TypeVar("Result")
Steps = Generator[None, None, Result]
"""A search that may be left after any gradient, and returns its result."""

# The longest step, and the least radius with which a descent begins, in length scales.
_LONGEST_STEP, _LEAST_RADIUS = 0.5, 0.1
# The next step's greatest length, as a multiple of an accepted and of a rejected one's.
_GROWTH, _SHRINKAGE = 3.0, 0.4
# BFGS is slow to unlearn stiffness, so a step that meets less than it expected softens the whole
# estimate (Al-Baali 1998), by this power of the ratio.
_SOFTENING = 0.1
# The lowest mode is refined by at most this many products, until λ has this relative error.
_MODE_STEPS, _MODE_ERROR = 8, 0.05


class BfgsWalker:
    """Stands at `x` `(n,)`. `inverse` `(n, n)` estimates |H|⁻¹, and is updated in place.

    Products with the Hessian come from `operator`, or else from differences of gradients.
    """

    def __init__(
        self,
        gradient: Gradient,
        scales: Scales,
        x: Tensor,
        inverse: Tensor,
        operator: Callable[[Tensor], Function] | None = None,
    ) -> None:
        self._evaluate, self.scales, self.inverse = gradient, scales, inverse
        self._operator = operator
        self._radius = 0.0
        self.place(x)

    def place(self, x: Tensor) -> None:
        self.x, (self.value, self.gradient) = x, self._at(x)

    @classmethod
    def coarse(cls, objective: Objective, length: float, x: Tensor, inverse: Tensor) -> Self:
        """A walker whose derivatives are in float32, where that pays."""
        coarse = objective.coarse

        def operator(points: Tensor) -> Function:
            product = coarse.operator(points.to(coarse.dtype))
            return lambda vectors: product(vectors.to(coarse.dtype)).to(vectors)

        return cls(partial(in_float64, coarse), Scales(length, coarse.eps), x, inverse, operator)

    def copy(self) -> Self:
        twin = copy.copy(self)
        twin.inverse = self.inverse.clone()
        return twin

    def descend(
        self, steps: int, tolerance: float, normal: Tensor | None = None, reach: float = math.inf
    ) -> Steps[bool]:
        """Go downhill, at right angles to the unit `normal` `(n,)` if there is one.

        Returns whether it came to a step shorter than `tolerance`, within `reach` of its start.
        """
        self._radius = max(self._radius, _LEAST_RADIUS * self.scales.length)
        start = self.x
        for _ in range(steps):
            if norm(self.x - start) > reach:
                break
            if normal is None:
                step = -(self.inverse @ self.gradient)
            else:
                step, response = torch.stack([-self.gradient, normal]) @ self.inverse
                step = step - response * (step @ normal) / (response @ normal)
            length = float(norm(step))
            if not length > tolerance:
                return length <= tolerance
            share = min(1.0, self._radius / length)
            self._try(share * step, -share * share * float(step @ self.gradient))
            yield
        return False

    def lowest_mode(self, guess: Tensor) -> Steps[tuple[float, Tensor]]:
        """The lowest eigenvalue and its mode `(n,)`, on the side of `guess`, by Davidson's method.

        Its products teach `inverse` too.
        """
        product = self._operator(self.x[None]) if self._operator else self._difference
        basis, images = guess[None], product(guess[None])
        while True:
            values, vectors = torch.linalg.eigh((basis @ images.T).nan_to_num(0, 0, 0))
            lowest = vectors[:, 0] * vectors[0, 0].sign()
            value, mode, image = float(values[0]), lowest @ basis, lowest @ images
            residual = image - value * mode
            fresh = _across(self.inverse @ residual, mode)
            rough = len(basis) == 1 or residual @ fresh > _MODE_ERROR * abs(value)
            if len(basis) > _MODE_STEPS or not rough:
                break
            for _ in range(2):  # Once leaves rounding errors that would pass for a soft mode.
                fresh = unit(fresh - basis @ fresh @ basis)
            basis = torch.cat([basis, fresh[None]])
            images = torch.cat([images, product(fresh[None])])
            yield
        for vector, own_image in zip(basis[1:], images[1:], strict=True):
            move, change = _across(vector, mode), own_image - (vector @ mode) * image
            if move @ change > abs(value) * (move @ move):
                self._learn(move, change, 0.0)
        return value, mode

    def _at(self, x: Tensor) -> tuple[float, Tensor]:
        value, gradient = self._evaluate(x[None])
        return float(value), gradient[0]

    def _difference(self, vector: Tensor) -> Tensor:
        width = self.scales.eps**0.5 * (self.scales.length + float(norm(self.x)))
        product: Tensor = (self._evaluate(self.x + width * vector)[1] - self.gradient) / width
        return product

    def _try(self, step: Tensor, expected: float) -> None:
        """Take the step if g falls, and learn from it either way. `expected` is its sᵀHs."""
        value, gradient = self._at(self.x + step)
        rise, change = value - self.value, gradient - self.gradient
        if abs(rise) < rounding(value, self.scales.eps):
            rise = float((gradient + self.gradient) @ step) / 2
        curvature, length = float(step @ change), float(norm(step))
        # A wild trial says more about a far-off wall than about the valley.
        if curvature > max(rise, 0.0):
            self._learn(step, change, expected)
        if rise <= 0 and gradient.isfinite().all():
            self.x, self.value, self.gradient = self.x + step, value, gradient
            longest = _LONGEST_STEP * self.scales.length
            self._radius = min(max(self._radius, _GROWTH * length), longest)
        else:
            self._radius = _SHRINKAGE * length

    def _learn(self, move: Tensor, change: Tensor, expected: float) -> None:
        """The BFGS update (Nocedal and Wright, equation 6.17), in one pass over the matrix."""
        curvature = float(move @ change)
        softening = max(1.0, expected / curvature) ** _SOFTENING
        image = softening * (self.inverse @ change)
        half = ((1 + change @ image / curvature) / 2 * move - image) / curvature
        self.inverse.addmm_(torch.stack([move, half]).T, torch.stack([half, move]), beta=softening)


def _across(vector: Tensor, normal: Tensor) -> Tensor:
    return vector - (vector @ normal) * normal
