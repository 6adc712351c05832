"""A convex quadratic programme with bounds, solved by an active-set method from a warm start.

SciPy's bounded solvers cannot start from the last solution, which here is nearly always right.
"""

import numpy as np
import scipy

from ddcid_torch.problem.kinks.route import Array

# Dependent kinks make Q singular. A pull this weak, beside its diagonal, holds y near its start.
_PROXIMITY = 1e-12
# Step lengths that are compared when a step meets bounds.
_SHARES = 16


def box_qp(quadratic: Array, linear: Array, low: Array, high: Array, start: Array) -> Array:
    """The y in [low, high] that minimises ½ yᵀQy + cᵀy."""
    y = np.clip(start, low, high)
    pull = _PROXIMITY * quadratic.diagonal()
    quadratic, linear = quadratic + np.diag(pull), linear - pull * y
    free = (low < y) & (y < high)
    optimal = not free.any()
    for _ in range(8 * len(y) + 8):
        slope = quadratic @ y + linear
        if optimal:
            inward = np.where(slope < 0, y < high, (y > low) & (slope > 0)) & ~free
            if not inward.any():
                break
            free |= inward
        (rows,) = free.nonzero()
        block, slope = quadratic[rows][:, rows], slope[rows]
        _, step, failed = scipy.linalg.lapack.dposv(block, -slope)
        if failed:
            break
        here, least, most = y[rows], low[rows], high[rows]
        there = here + step
        optimal = bool(((least <= there) & (there <= most)).all())
        if not optimal:
            there = _projected(block, slope, step, least - here, most - here)
            blocked = there == np.where(step > 0, most - here, least - here)
            there = np.where(blocked, np.where(step > 0, most, least), here + there)
            free[rows[blocked]] = False
            optimal = not free.any()
        y[rows] = there
    return y


def _projected(quadratic: Array, slope: Array, step: Array, low: Array, high: Array) -> Array:
    """The best of the moves along `step` that stop each entry at its bound, and at least one."""
    bound = np.where(step > 0, high, low)
    room = np.divide(bound, step, out=np.full(len(step), np.inf), where=step != 0)
    shares = np.sort(room[room < 1])
    shares = np.append(shares[:: 1 + len(shares) // _SHARES], 1.0)[:, None]
    moves = np.where(room <= shares, bound, shares * step)
    changes = np.einsum("ij,ij->i", moves @ quadratic / 2 + slope, moves)
    return np.asarray(moves[changes.argmin()])
