"""One step on a quadratic model that keeps the nearby creases exactly.

The step minimises base·d + ½ dᵀ(H + τI)d + Σ jump · max(offset + normal·d, 0), as in Fletcher's
Sℓ₁QP. Its dual has one bounded force for each surface. A ridge keeps the force of its own side,
which can only overstate g. So g falls all the way along a step, which never jumps a barrier.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy

from ddcid_torch.problem.kinks.route import Array, Mask
from ddcid_torch.search.kinks.box_qp import box_qp
from ddcid_torch.search.kinks.context import length_of
from ddcid_torch.search.kinks.surfaces import Held, Surfaces

Linear = Callable[[Array], Array]

# H need only be positive along the held surfaces. Springs across them, of these multiples of its
# stiffness, make it positive everywhere without changing a step that stays on them.
_SPRINGS = (0.0, 1.0, 100.0)
# A negative eigenvalue counts as this share of its size, so each step goes five times as far down
# its mode. Damping alone would make the model convex too, but would slow every other mode.
_NEGATIVE_SHARE = 0.25


class Step(NamedTuple):
    move: Array  # (n,)
    forces: Array  # (G,)
    held: Mask  # (G,): the creases on which the step ends
    reaction: float  # the force that keeps the step within the plane, if there is one
    imbalance: float  # the length of the gradient with those forces


class Model:
    """Steps are likely to end on the `expected` kinks. They are kept square to the
    unit vector `plane`, if there is one.
    """

    def __init__(
        self,
        surfaces: Surfaces,
        hessian: Array,
        stiffness: float,
        expected: Held,
        plane: Array | None,
    ) -> None:
        members = (surfaces.kinks[surfaces.first, None] == expected.kinks).any(axis=1)
        held = members & (surfaces.jumps > 0)
        self.surfaces, self.hessian, self.stiffness = surfaces, hessian, stiffness
        self._held, self._plane = held, plane
        self._normals, self._across = surfaces.normals, surfaces.normals[held]
        if plane is not None:
            self._normals = np.vstack([self._normals, plane])
            self._across = np.vstack([self._across, plane])
        self._spectrum: tuple[Array, Array] | None = None
        self._forces = np.where(held, surfaces.forces, surfaces.jumps * (surfaces.offsets > 0))

    def step(self, damping: float) -> Step:
        base, jumps, offsets = self.surfaces.base, self.surfaces.jumps, self.surfaces.offsets
        normals = self._normals
        spring, scale, unscale = self._convex(damping)
        gradient = base + spring * offsets[self._held] @ self.surfaces.normals[self._held]
        own = jumps * (offsets > 0)
        low, high, start = (
            np.where(jumps > 0, 0.0, own),
            np.where(jumps > 0, jumps, own),
            self._forces,
        )
        if self._plane is not None:
            offsets, start = np.append(offsets, 0.0), np.append(start, 0.0)
            low, high = np.append(low, -np.inf), np.append(high, np.inf)
        scaled = scale(np.vstack([gradient, normals]).T)
        pull, columns = scaled[:, 0], scaled[:, 1:]
        forces = box_qp(columns.T @ columns, pull @ columns - offsets, low, high, start)
        self._forces = forces[: len(jumps)]
        return Step(
            unscale(-pull - columns @ forces),
            self._forces,
            ((low < forces) & (forces < high))[: len(jumps)],
            float(forces[-1]) if self._plane is not None else 0.0,
            length_of(base + forces @ normals),
        )

    def _convex(self, damping: float) -> tuple[float, Linear, Linear]:
        """The spring that makes the damped Hessian some LLᵀ, and the maps L⁻¹ and L⁻ᵀ."""
        springs = [share * self.stiffness for share in _SPRINGS[: 3 if len(self._across) else 1]]
        if self._spectrum is None:
            across = self._across.T @ self._across
            for spring in springs:
                matrix = self.hessian + spring * across
                matrix.flat[:: len(matrix) + 1] += damping
                factor, failed = scipy.linalg.lapack.dpotrf(matrix, lower=1, overwrite_a=1)
                if not failed:
                    return (
                        spring,
                        lambda b: scipy.linalg.lapack.dtrtrs(factor, b, lower=1)[0],  # noqa: B023
                        lambda b: scipy.linalg.lapack.dtrtrs(factor, b, lower=1, trans=1)[0],  # noqa: B023
                    )
            self._spectrum = np.linalg.eigh(self.hessian + springs[-1] * across)
        eigenvalues, vectors = self._spectrum
        root = vectors / np.sqrt(np.maximum(eigenvalues, -_NEGATIVE_SHARE * eigenvalues) + damping)
        return springs[-1], root.T.dot, root.dot


def model_fall(surfaces: Surfaces, hessian: Array, move: Array) -> float:
    """How far the model, without its damping, falls along `move`."""
    before, after = surfaces.offsets, surfaces.offsets + surfaces.normals @ move
    kinked = surfaces.jumps @ (np.maximum(after, 0) - np.maximum(before, 0))
    return -float(move @ (surfaces.base + hessian @ move / 2) + kinked)
