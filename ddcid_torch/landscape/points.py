"""Critical points and the connections between them."""

from dataclasses import dataclass, field
from typing import Literal

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from ddcid_torch.curvature.inertia import Inertia


@dataclass(frozen=True, slots=True, eq=False)
class Identity:
    """What tells a point from all others, without needing the potential.

    Two points of one index are the same if their values differ by at most `value_tolerance`
    and their fingerprints by at most `tolerance` in every entry. A `flat` point has zero modes,
    and its fingerprint stands for its whole manifold where the potential offers one.
    """

    fingerprint: NDArray[np.float64]
    tolerance: float
    value_tolerance: float
    flat: bool = False


@dataclass(slots=True, eq=False)
class CriticalPoint:
    """A verified critical point. Its tensors are on the CPU.

    `eigenvalues` ascend and leave out rigid motions; the Lanczos route keeps only the extremal
    ones. `visits` counts the searches that ended here, having begun elsewhere, and `found_at`
    the attempts that had ended before the first of them. `kinks` counts the kinks that the point
    lies on. `global_minimum` says on what grounds it is held to be the lowest of all, if any.
    """

    id: int
    x: Tensor = field(repr=False)
    value: float
    grad_norm: float
    inertia: Inertia
    eigenvalues: Tensor = field(repr=False)
    identity: Identity = field(repr=False)
    visits: int = 1
    found_at: int = field(default=0, repr=False)
    metrics: dict[str, float] = field(default_factory=dict)
    kinks: int = 0
    global_minimum: Literal["proved", "searched"] | None = None

    @property
    def index(self) -> int:
        """The number of negative eigenvalues: 0 at a minimum, 1 at a mountain pass."""
        return self.inertia.negative


@dataclass(frozen=True, slots=True)
class Connection:
    """Where gradient flow from the two sides of a saddle ends; `None` if it leaves the region.

    A hub is a pass that joins more than two minima. It has a connection for each pair of them.

    A connection `along_curve` is no flow. Its saddle is the highest point of a curve between the
    two minima, which may pass through other basins on the way.
    """

    saddle: CriticalPoint
    minima: tuple[CriticalPoint | None, CriticalPoint | None]
    along_curve: bool = False
