"""The cheap part of a long descent: BFGS on the function with its kinks rounded, ever less.

Many small kinks add up to a curvature that no Hessian between them shows. BFGS learns that too.
"""

from collections import deque

import numpy as np
import scipy
from torch import Tensor

from ddcid_torch.problem.kinks.piecewise import Piece
from ddcid_torch.problem.kinks.route import Array
from ddcid_torch.search.kinks.context import KinkContext, Search, Start, length_of
from ddcid_torch.search.kinks.merging import merged
from ddcid_torch.search.kinks.surfaces import Held

# The rounding's widths, in length scales.
_WIDTHS = (1e-2, 1e-3, 1e-4)
# Each gets at most this many steps for each variable, and this many more.
_STEPS, _MORE_STEPS = 2, 100
# It ends once this many steps lower g by less than this share of the rounding's own effect.
_WINDOW, _STALLED = 15, 0.02
# A unit that is within this many widths of another's ray may be parallel to it.
_PARALLEL = 10
# The first step sees the stiffest modes, and BFGS is slow to learn that the rest are softer.
_SOFTER = 100
# The weak Wolfe conditions (Nocedal and Wright, section 3.1), and the trials allowed to meet them.
_FALL, _FLATTENING, _TRIALS = 1e-4, 0.9, 12


class RoundedDescent:
    """Descents within one region, which share what they learn of its curvature."""

    def __init__(self, context: KinkContext, stride: float) -> None:
        self._context, self._stride = context, stride
        self._inverse: scipy.optimize.BFGS | None = None

    def narrowing(self, x: Array, widest: float, ceiling: float) -> Search[Start]:
        """Where an exact descent should take over, holding the kinks inside the last rounding.

        Units that end nearly parallel are made one, if that leaves g below the `ceiling`.
        """
        length = self._context.length
        for width in [w for w in _WIDTHS[:-1] if w * length <= widest] + [_WIDTHS[-1]]:
            piece = yield from self.at_width(x, width * length)
            x = merged(self._context, piece.x, _PARALLEL * width * length, ceiling)
        (inside,) = np.nonzero((piece.slopes > 0) & (piece.slopes < 1) & (piece.pulls != 0))
        inside = inside[np.argsort(-np.abs(piece.pulls[inside]))[: len(x)]]
        return Start(x, _WIDTHS[0] * length, Held(inside, piece.slopes[inside]))

    def at_width(self, x: Array, width: float) -> Search[Piece]:
        context = self._context
        widths = context.function.tensor(width * context.steepness)
        piece = context.function.rounded(x, widths)
        values = deque([np.inf], maxlen=_WINDOW)
        for _ in range(_STEPS * len(x) + _MORE_STEPS):
            slope = piece.gradient
            if not length_of(slope) > 0:
                break
            guess = width / length_of(slope) * slope
            move = -(guess if self._inverse is None else self._inverse.dot(slope))
            # A unit that is off stays off.
            trial = self._along(piece, move * ((piece.x != 0) | (slope != 0)), widths)
            if trial is None:
                break
            self._learn(trial.x - piece.x, trial.gradient - slope)
            piece = trial
            yield piece
            values.append(piece.value)
            if values[0] - piece.value < _STALLED * width**2 * context.force / context.length:
                break
        return piece

    def _along(self, piece: Piece, move: Array, widths: Tensor) -> Piece | None:
        """A lower point on the line, within the stride, where the slope has eased if it does."""
        longest = self._stride / (length_of(move) or 1.0)
        slope, short, long, share, best = move @ piece.gradient, 0.0, np.inf, min(1, longest), None
        for _ in range(_TRIALS):
            trial = self._context.function.rounded(piece.x + share * move, widths)
            if not (trial.finite and trial.value < piece.value + _FALL * share * slope):
                long = share
            elif move @ trial.gradient < _FLATTENING * slope and share < longest:
                short, best = share, trial
            else:
                return trial
            share = min(3 * share, longest) if long == np.inf else short + (long - short) / 3
        return best

    def _learn(self, move: Array, change: Array) -> None:
        if not move @ change > 0:
            return
        if self._inverse is None:
            scale = _SOFTER * float(move @ change / (change @ change))
            self._inverse = scipy.optimize.BFGS(min_curvature=0.0, init_scale=scale)
            self._inverse.initialize(len(move), "inv_hess")
        self._inverse.update(move, change)
