"""Share out attempts among moves, by what each has lately yielded for its cost."""

from collections import Counter, defaultdict
from collections.abc import Hashable, Sequence

import numpy as np

# This share of the effort is spread evenly, as the last points need moves that rarely pay.
_EVEN_SHARE = 0.2
# The rest goes in proportion to this power of a move's yield for its cost.
_GREED = 3
# When no move yields this much for each try, small differences are noise, and effort goes
# ever more by the first power.
_TELLING_YIELD = 0.02
# The record of a move halves in weight after this many of its own tries.
_HALF_LIFE = 100
# A move is presumed average until it has been tried about this often.
_PRIOR_TRIES = 3


class Bandit:
    def __init__(self, arms: int, random: np.random.Generator, learns: bool = True) -> None:
        self._random, self._learns = random, learns
        self._rewards, self._costs, self._tries = ([0.0] * arms for _ in range(3))

    def draw(self, count: int, priors: Sequence[float] | None = None) -> list[int]:
        """`priors` weigh the moves before anything is learnt; zero rules one out."""
        weights = np.ones(len(self._tries)) if priors is None else np.array(priors, dtype=float)
        rewards, costs, tries = records = np.array([self._rewards, self._costs, self._tries])
        if self._learns and rewards.any():
            rewards, costs, tries = records + _PRIOR_TRIES * records.sum(1)[:, None] / tries.sum()
            rates = rewards / costs / (rewards / costs).max()
            greed = 1 + (_GREED - 1) * min(1.0, (rewards / tries).max() / _TELLING_YIELD)
            earned = weights * rates**greed
            effort = (
                _EVEN_SHARE * weights / weights.sum() + (1 - _EVEN_SHARE) * earned / earned.sum()
            )
            weights = effort * tries / costs
        ladder = weights.cumsum()
        arms: list[int] = ladder.searchsorted(self._random.random(count) * ladder[-1]).tolist()
        return arms

    def reward(self, arm: int, reward: float, cost: float) -> None:
        fade = 0.5 ** (1 / _HALF_LIFE)
        self._rewards[arm] = fade * self._rewards[arm] + reward
        self._costs[arm] = fade * self._costs[arm] + cost
        self._tries[arm] = fade * self._tries[arm] + 1


class NestedBandit:
    """Chooses a family of moves, and then one of them. `families` names each move's.

    Among hundreds of moves each is tried too seldom to be judged, but its family is not.
    """

    def __init__(
        self, families: Sequence[Hashable], random: np.random.Generator, learns: bool = True
    ) -> None:
        members = defaultdict(list)
        for arm, family in enumerate(families):
            members[family].append(arm)
        self._members = list(members.values())
        self._places = {
            arm: (family, rank)
            for family, arms in enumerate(self._members)
            for rank, arm in enumerate(arms)
        }
        self._outer = Bandit(len(members), random, learns)
        self._inner = [Bandit(len(arms), random, learns) for arms in self._members]

    def draw(self, count: int, priors: Sequence[float]) -> list[int]:
        own = [[priors[arm] for arm in arms] for arms in self._members]
        drawn = []
        for family, share in Counter(self._outer.draw(count, list(map(sum, own)))).items():
            arms = self._members[family]
            ranks = self._inner[family].draw(share, own[family]) if len(arms) > 1 else [0] * share
            drawn += [arms[rank] for rank in ranks]
        return drawn

    def reward(self, arm: int, reward: float, cost: float) -> None:
        family, rank = self._places[arm]
        self._outer.reward(family, reward, cost)
        self._inner[family].reward(rank, reward, cost)
