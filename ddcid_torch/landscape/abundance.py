"""How many points no search has reached, if the rates at which points are reached are lognormal.

A point with rate λ has Poisson(λ) visits, and log λ is normal with mean μ and deviation σ. With
a half-normal prior on σ, and flat ones on μ and the logarithm of the total, the number of unseen
points is a mixture of negative binomials over a grid of (μ, σ).
"""

from bisect import bisect_left
from collections.abc import Sequence
from functools import cache

import numpy as np
import scipy
from numpy.typing import NDArray

Array = NDArray[np.float64]

# The upper ends of the classes of visits. A last class holds all higher counts, as just how common
# a common point is says little about the rare ones.
_CLASSES = np.array([0, 1, 2, 3, 4, 6, 9, 14, 22, 35])
# Rates are only roughly lognormal, so more points than this do not make μ and σ any surer.
_MOST_EVIDENCE = 150
# The grid runs from points that are nearly all unseen to points that are all in the last class.
_MEANS, _DEVIATIONS = np.arange(-6, 8, 0.05), np.arange(0.1, 2.55, 0.1)
_LOG_RATES = np.arange(-16, 18, 0.08)
# The scale of σ's prior. Log visits in whole maps deviate by 0.4 (Shubert) to 1.9 (an iris net).
_USUAL_DEVIATION = 1.5
# The posterior is stood in for by this many of its models, at evenly spaced quantiles.
_DRAWS = 200


def unseen_quantiles(visits: Sequence[int], levels: Sequence[float], most: int) -> list[int]:
    """Posterior quantiles of the number of unseen points. `most` stands for any more than that."""
    shares_seen, log_chances, log_priors = _models()
    classes = np.searchsorted(_CLASSES, np.maximum(visits, 1))
    likelihoods = log_chances @ np.bincount(classes - 1, minlength=len(_CLASSES))
    posterior = log_priors + likelihoods * min(1, _MOST_EVIDENCE / len(visits))
    ladder = np.exp(posterior - posterior.max()).cumsum()
    seen = shares_seen[ladder.searchsorted(ladder[-1] * (np.arange(_DRAWS) + 0.5) / _DRAWS)]

    def chance_of_at_most(unseen: int) -> float:
        return float(scipy.special.betainc(len(visits), unseen + 1, seen).mean())

    return [bisect_left(range(most), level, key=chance_of_at_most) for level in levels]


@cache
def _models() -> tuple[Array, Array, Array]:
    """For each (μ, σ): the chance of being seen, then of each class if so, and the prior.

    The first ascends, and the other two are logarithms.
    """
    by_rate = np.diff(scipy.special.pdtr(_CLASSES, np.exp(_LOG_RATES)[:, None]), axis=1, append=1)
    rows = []
    for deviation in _DEVIATIONS:
        density = np.exp(-0.5 * ((_LOG_RATES - _MEANS[:, None]) / deviation) ** 2)
        rows.append(density @ by_rate / density.sum(axis=1, keepdims=True))
    chances = np.concatenate(rows).clip(min=np.finfo(float).tiny)
    seen = chances.sum(axis=1)
    priors = np.repeat(-0.5 * (_DEVIATIONS / _USUAL_DEVIATION) ** 2, len(_MEANS))
    order = seen.argsort()
    return seen[order].clip(max=1), np.log(chances / seen[:, None])[order], priors[order]
