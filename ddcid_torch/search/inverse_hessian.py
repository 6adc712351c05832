"""The BFGS estimate of an inverse Hessian, held in full."""

import copy
from typing import Self

import torch
from torch import Tensor

MOST_VARIABLES = 3000
"""Beyond this many, a product with the matrix costs more than a net's gradient."""
# Numbers in the estimates that are kept for later searches: 256 MB.
_KEPT_NUMBERS = 2**25
# Updates wait until there are this many, as one pass over the matrix can apply them all.
_WAITING = 24
# BFGS is slow to unlearn stiffness, so a step that meets less than it expected softens the whole
# estimate (Al-Baali 1998), by this power of the ratio.
_SOFTENING = 0.1


class InverseHessian:
    """Starts as the symmetric `(n, n)` `matrix`, which it never changes."""

    def __init__(self, matrix: Tensor) -> None:
        self._matrix, self._scale = matrix, 1.0
        self._left = self._right = matrix.new_empty(0, len(matrix))

    @classmethod
    def scalar(cls, softness: float, like: Tensor) -> Self:
        """The same along every direction of the `(n,)` vector."""
        return cls(torch.full_like(like, softness).diag())

    def __matmul__(self, vector: Tensor) -> Tensor:
        waiting = torch.mv(self._left.T, torch.mv(self._right, vector))
        return waiting.addmv_(self._matrix, vector, beta=self._scale, alpha=self._scale)

    def copy(self) -> Self:
        return copy.copy(self)

    def learn(
        self, move: Tensor, change: Tensor, image: Tensor, expected: float = 0.0
    ) -> tuple[float, Tensor, Tensor]:
        """Take in that `move` made this `change` in the gradient (Nocedal and Wright, eq. 6.17).

        `image` is `self @ change`, and `expected` is the sᵀHs that the step was chosen by. The
        estimate E becomes cE + LᵀR. Returns c, and L and R `(2, n)`.
        """
        curvature = float(move @ change)
        softening = max(1.0, expected / curvature) ** _SOFTENING
        stretch = (1 + softening * float(change @ image) / curvature) / (2 * curvature)
        half = torch.add(stretch * move, image, alpha=-softening / curvature)
        left, right = torch.stack([move, half]), torch.stack([half, move])
        self._scale *= softening
        self._left = torch.cat([self._left, left / self._scale])
        self._right = torch.cat([self._right, right])
        if len(self._left) == 2 * _WAITING:
            scale, self._scale = self._scale, 1.0
            self._matrix = self._matrix.addmm(self._left.T, self._right, beta=scale, alpha=scale)
            self._left = self._right = self._left[:0]
        return softening, left, right


class KeptInverses:
    """The estimates with which recent searches ended, for later ones to start from."""

    def __init__(self) -> None:
        self._kept: list[tuple[Tensor, InverseHessian]] = []

    def keep(self, x: Tensor, inverse: InverseHessian) -> None:
        self._kept = [(x, inverse.copy()), *self._kept][: max(2, _KEPT_NUMBERS // len(x) ** 2)]

    def near(self, x: Tensor, reach: float) -> InverseHessian | None:
        """A copy of the one that is nearest to `(n,)`, if that is within `reach`."""
        if not self._kept:
            return None
        distance, nearest = (torch.stack([y for y, _ in self._kept]) - x).norm(dim=1).min(dim=0)
        return self._kept[int(nearest)][1].copy() if distance < reach else None
