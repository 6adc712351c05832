"""Share out attempts among moves, by what each has lately yielded for its cost."""

import numpy as np
from numpy.typing import NDArray

# Every move keeps an even part of this share, as the last points need moves that rarely pay.
_EVEN_SHARE = 0.25
# The record of a move halves in weight after this many of its own tries.
_HALF_LIFE = 100
# A move is presumed average until it has been tried about this often.
_PRIOR_TRIES = 5


class Bandit:
    def __init__(self, arms: int, random: np.random.Generator, learns: bool = True) -> None:
        self._random, self._learns = random, learns
        self._rewards, self._costs, self._tries = ([0.0] * arms for _ in range(3))

    def draw(self, count: int, allowed: NDArray[np.bool_] | None = None) -> list[int]:
        even = np.ones(len(self._tries)) if allowed is None else allowed.astype(float)
        weights = even / even.sum()
        rewards, costs, tries = np.array([self._rewards, self._costs, self._tries])
        if self._learns and rewards.any():
            prior = _PRIOR_TRIES / tries.sum()
            rates = even * ((rewards + prior * rewards.sum()) / (costs + prior * costs.sum())) ** 2
            weights = _EVEN_SHARE * weights + (1 - _EVEN_SHARE) * rates / rates.sum()
        ladder = weights.cumsum()
        arms: list[int] = ladder.searchsorted(self._random.random(count) * ladder[-1]).tolist()
        return arms

    def reward(self, arm: int, reward: float, cost: float) -> None:
        fade = 0.5 ** (1 / _HALF_LIFE)
        self._rewards[arm] = fade * self._rewards[arm] + reward
        self._costs[arm] = fade * self._costs[arm] + cost
        self._tries[arm] = fade * self._tries[arm] + 1
