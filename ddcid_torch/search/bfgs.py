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
from ddcid_torch.search.inverse_hessian import InverseHessian
from ddcid_torch.search.path_gradients import in_float64
from ddcid_torch.search.scales import Scales

Result = TypeVar("Result")
Steps = Generator[None, None, Result]
"""A search that may be left after any gradient, and returns its result."""

# The longest step, and the least radius with which a descent begins, in length scales.
_LONGEST_STEP, _LEAST_RADIUS = 0.5, 0.1
# The next step's greatest length, as a multiple of an accepted and of a rejected one's.
_GROWTH, _SHRINKAGE = 3.0, 0.4
# The lowest mode is refined by at most this many products, until λ has this relative error.
_MODE_STEPS, _MODE_ERROR = 8, 0.05


class BfgsWalker:
    """Stands at `x` `(n,)`. `inverse` estimates |H|⁻¹, and learns from each step.

    Products with the Hessian come from `operator`, or else from differences of gradients.
    `retract` leads `(B, n)` points back to a surface of constraints.
    """

    def __init__(
        self,
        gradient: Gradient,
        scales: Scales,
        x: Tensor,
        inverse: InverseHessian,
        operator: Callable[[Tensor], Function] | None = None,
        retract: Function | None = None,
    ) -> None:
        self._evaluate, self.scales, self.inverse = gradient, scales, inverse
        self._operator, self._retract = operator, retract
        self._radius = 0.0
        self.place(x)

    def place(self, x: Tensor) -> None:
        self.x, self.value, self.gradient = self._at(x)

    @classmethod
    def on(cls, objective: Objective, length: float, x: Tensor, inverse: InverseHessian) -> Self:
        """A walker in float64, whatever the precision of the objective's derivatives."""

        def operator(points: Tensor) -> Function:
            product = objective.operator(points.to(objective.dtype))
            return lambda vectors: product(vectors.to(objective.dtype)).to(vectors)

        scales = Scales(length, objective.eps)
        retract = None if objective.space.constraints is None else objective.space.retract
        return cls(partial(in_float64, objective), scales, x, inverse, operator, retract)

    def copy(self) -> Self:
        twin = copy.copy(self)
        twin.inverse = self.inverse.copy()
        return twin

    def descend(
        self,
        steps: int,
        tolerance: float,
        normal: Tensor | None = None,
        reach: float = math.inf,
        fall: float = math.inf,
    ) -> Steps[bool]:
        """Go downhill, at right angles to the unit `normal` `(n,)` if there is one.

        Returns whether it came to a step shorter than `tolerance`, within `reach` of its start,
        whose slope promises a `fall` in g of no more than this.
        """
        self._radius = max(self._radius, _LEAST_RADIUS * self.scales.length)
        start = self.x
        # The gradient and any normal, and their images, which spare all but one product a step.
        vectors = torch.stack([self.gradient] if normal is None else [self.gradient, normal])
        images = torch.stack([self.inverse @ vector for vector in vectors])
        for _ in range(steps):
            if reach < math.inf and norm(self.x - start) > reach:
                break
            step = -images[0]
            if normal is not None:
                along, response = (images @ normal).tolist()
                step.add_(images[1], alpha=along / response if response else math.nan)
            length = float(norm(step))
            if not (length > tolerance or -float(step @ self.gradient) > fall):
                return length <= tolerance
            self._try(step, length, vectors, images)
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
                self.inverse.learn(move, change, self.inverse @ change)
        return value, mode

    def _at(self, x: Tensor) -> tuple[Tensor, float, Tensor]:
        if self._retract is not None:
            x = self._retract(x[None])[0]
        value, gradient = self._evaluate(x[None])
        return x, float(value), gradient[0]

    def _difference(self, vector: Tensor) -> Tensor:
        width = self.scales.eps**0.5 * (self.scales.length + float(norm(self.x)))
        product: Tensor = (self._evaluate(self.x + width * vector)[1] - self.gradient) / width
        return product

    def _try(self, step: Tensor, length: float, vectors: Tensor, images: Tensor) -> None:
        """Go along `step` if g falls, and learn from it either way. Updates the rows in place."""
        share = min(1.0, self._radius / length)
        step, length = share * step, share * length
        x, value, gradient = self._at(self.x + step)
        step = step if self._retract is None else x - self.x
        change, image = gradient - self.gradient, self.inverse @ gradient
        rise = value - self.value
        slope, curvature = float(step @ self.gradient), float(step @ change)
        if abs(rise) < rounding(value, self.scales.eps):
            rise = slope + curvature / 2
        image_of_change = image - images[0]
        if rise <= 0 and math.isfinite(curvature):
            self.x, self.value, self.gradient = x, value, gradient
            vectors[0], images[0] = gradient, image
            longest = _LONGEST_STEP * self.scales.length
            self._radius = min(max(self._radius, _GROWTH * length), longest)
        else:
            self._radius = _SHRINKAGE * length
        # A wild trial says more about a far-off wall than about the valley.
        if max(rise, 0.0) < curvature < math.inf:
            factor, left, right = self.inverse.learn(step, change, image_of_change, -share * slope)
            images.addmm_(vectors @ left.T, right, beta=factor)


def _across(vector: Tensor, normal: Tensor) -> Tensor:
    return vector - (vector @ normal) * normal
