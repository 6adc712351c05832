"""The signs of a Hessian's eigenvalues."""

from typing import NamedTuple


class Inertia(NamedTuple):
    """How many eigenvalues are positive, zero and negative, not counting rigid motions.

    On the Lanczos route `positive` and `zero` are `None` where they are not known.
    """

    positive: int | None
    zero: int | None
    negative: int

    @property
    def complete(self) -> bool:
        return self.positive is not None and self.zero is not None
