"""The adaptive method's plan for the lowest minimum: tribes of walkers that hop between basins.

Hops need only gradients. A minimum is verified, and listed, only if it is among the lowest.
"""

import bisect
import math
import statistics
from collections import deque
from dataclasses import dataclass
from itertools import islice
from typing import NamedTuple

import torch
from torch import Tensor

from ddcid_torch.curvature.probe import normal
from ddcid_torch.explorer.bandit import Bandit
from ddcid_torch.explorer.strategy import Expedition, Outcome, Strategy, Ticket
from ddcid_torch.search.diffusion import few_coordinates
from ddcid_torch.search.quasi_newton import QuasiNewton
from ddcid_torch.search.trust import Descent

# Kicks, as (whether only a few coordinates move, how far each moves in length scales).
_KICKS = ((False, 0.1), (False, 0.2), (False, 0.3), (False, 0.7), (True, 0.6), (True, 1.5))
# Their weights before anything is learnt, and that of each of the potential's own jumps.
_KICK_PRIORS, _JUMP_PRIOR = (1, 4, 2, 1, 1, 1), 2
_TRIBE_SIZE = 8
# An easy minimum is found by the first few walkers, so a new tribe joins only now and then.
_ROUNDS_TO_NEXT_TRIBE = 8
# The temperature, as a share of the typical rise from one minimum to the next.
_WARMTH = 0.25
# A tribe starts afresh after this many hops for each variable without a record of its own.
_PATIENCE = 3
# Each tribe but the first settles on the best of this many fresh starts for each variable.
_FOUNDERS = 0.5
# Fresh starts are drawn this many at a time, which costs little more than drawing one.
_STOCK = 32
# How many of the lowest minima a hop must be among, to be verified.
_LISTED = 3
_VERIFY_EVERY = 16
_WALKERS = 40


@dataclass(eq=False)
class Tribe:
    """Walkers that hop from one shared minimum, which moves by Metropolis's rule."""

    x: Tensor | None = None
    value: float = math.inf
    record: float = math.inf
    idle: int = 0
    founders: int = 0
    """Fresh starts that it has yet to try, to settle on the best of them."""


class Hop(NamedTuple):
    tribe: Tribe
    kick: int | None
    start_value: float
    ceiling: float
    """The value that the hop must get below. Drawn beforehand, it lets a hopeless hop end early."""


class Hopping(Strategy):
    def __init__(self, expedition: Expedition) -> None:
        super().__init__(expedition)
        steps = expedition.options.method.max_steps
        self._hop = QuasiNewton(self.terrain, steps)
        self._finish = Descent(self.terrain, steps)
        self._jumps = self.terrain.objective.potential._jumps()
        self._priors = [*_KICK_PRIORS, *(_JUMP_PRIOR for _ in self._jumps)]
        self._kicks = Bandit(len(self._priors), self.random)
        self._tribes = [Tribe()]
        self._rises: deque[float] = deque(maxlen=64)
        self._recent_rise = 0.0
        self._lowest = [point.value for point in self.landscape.minima[:_LISTED]]
        self._starts = self.terrain.objective.starts
        self._stock = self._starts[:0]
        self._promising: list[Outcome] = []
        self._rounds = 0
        if (best := self.landscape.best) is not None:
            self._tribes = [Tribe(expedition.modes.positions([best])[0], best.value, best.value)]

    def width(self, efficient: int) -> int:
        # A hop builds on the last, so depth matters more than breadth.
        return max(1, min(efficient, _WALKERS))

    def launch(self, count: int) -> None:
        joined = 1 + self._rounds // _ROUNDS_TO_NEXT_TRIBE
        count = min(count, joined * _TRIBE_SIZE - len(self.engine))
        if count <= 0:
            return
        while len(self._tribes) * _TRIBE_SIZE < len(self.engine) + count:
            self._tribes.append(self._later_tribe())
        tribes = [self._tribes[i] for i in self.random.integers(len(self._tribes), size=count)]
        given, self._starts = self._starts[:count], self._starts[count:]
        settled: list[Tribe] = []
        unsettled = tribes[: len(given)]
        for tribe in tribes[len(given) :]:
            (unsettled if tribe.x is None or tribe.founders > 0 else settled).append(tribe)
            tribe.founders -= 1
        hops, x = [Hop(tribe, None, math.inf, tribe.value) for tribe in unsettled], [given]
        if len(unsettled) > len(given):
            x.append(self._fresh(len(unsettled) - len(given)))
        if settled:
            kicks = sorted(self._kicks.draw(len(settled), self._priors))
            warmth = _WARMTH * statistics.median(self._rises) if self._rises else 0.0
            rises = self.random.exponential(warmth, len(settled)).tolist()
            for tribe, kick, rise in zip(settled, kicks, rises, strict=True):
                hops.append(Hop(tribe, kick, tribe.value, tribe.value + rise))
            x.append(self._kicked(torch.stack([t.x for t in settled if t.x is not None]), kicks))
        tickets = [Ticket(plan=hop, verify=False) for hop in hops]
        walkers = self.terrain.walkers(tickets, torch.cat(x))
        walkers.memory["ceiling"] = self.expedition.tensor([hop.ceiling for hop in hops])
        if (target := self.expedition.options.target) is not None:
            walkers.memory["floor"] = torch.full_like(walkers.value, target)
        self.engine.launch(self._hop, walkers)

    def learn(self, outcome: Outcome) -> None:
        hop, value = outcome.ticket.plan, outcome.value
        if not isinstance(hop, Hop):
            if outcome.point is None or outcome.point.index > 0:
                self._lowest = [low for low in self._lowest if low != hop]
            return
        sound = outcome.failure is None and self.terrain.objective.inside(outcome.x)
        moved = sound and not self._level(value, hop.start_value)
        tribe = hop.tribe
        if hop.kick is not None:
            if moved and value > hop.start_value and hop.kick < len(_KICKS):
                self._rises.append(value - hop.start_value)
                self._recent_rise = statistics.median_low(islice(reversed(self._rises), 5))
            cost = 10 + outcome.ticket.local_steps
            self._kicks.reward(hop.kick, moved and value < hop.start_value, cost)
        tribe.idle += 1
        allowed = 0.0 if hop.kick is None else hop.ceiling - hop.start_value
        if moved and value < hop.ceiling and value < tribe.value + allowed:
            tribe.x, tribe.value = outcome.x, value
            if value < tribe.record and not self._level(value, tribe.record):
                tribe.record, tribe.idle = value, 0
        if tribe.idle > _PATIENCE * self.terrain.objective.dim + 20 and tribe in self._tribes:
            self._tribes[self._tribes.index(tribe)] = self._later_tribe()
        if sound and value < hop.ceiling and self._competes(value):
            self._promising.append(outcome)

    def follow_up(self) -> None:
        self._promising = [o for o in self._promising if o.value in self._lowest]
        self._rounds += 1
        target = self.expedition.options.target
        arrived = target is not None and any(o.value <= target for o in self._promising)
        # Early records are soon beaten, and verifying each would cost more than finding it.
        due = target is None or self._rounds % _VERIFY_EVERY == 0 or not len(self.engine)
        if self._promising and (arrived or due):
            tickets = [Ticket(plan=outcome.value, attempt=False) for outcome in self._promising]
            x = torch.stack([outcome.x for outcome in self._promising])
            self._promising = []
            self.engine.launch(self._finish, self.terrain.walkers(tickets, x))

    def _competes(self, value: float) -> bool:
        place = bisect.bisect(self._lowest, value)
        if place >= _LISTED or any(self._level(value, low) for low in self._lowest):
            return False
        self._lowest = sorted([*self._lowest, value])[:_LISTED]
        return True

    def _later_tribe(self) -> Tribe:
        return Tribe(founders=int(_FOUNDERS * self.terrain.objective.dim))

    def _fresh(self, count: int) -> Tensor:
        if not self._rounds:
            return self._drawn(count)
        if len(self._stock) < count:
            self._stock = self._drawn(max(count, _STOCK))
        starts, self._stock = self._stock[:count], self._stock[count:]
        return starts

    def _drawn(self, count: int) -> Tensor:
        objective = self.terrain.objective
        if objective.region.open:
            low = objective.potential._low_sample(count, self.terrain.generator, self._rounds > 0)
            if low is not None:
                return objective.restrict(low.to(objective.device, objective.dtype))
        return self.expedition.sample(count)

    def _kicked(self, x: Tensor, kicks: list[int]) -> Tensor:
        """`kicks` ascend, and number the potential's own jumps after `_KICKS`."""
        objective, generator = self.terrain.objective, self.terrain.generator
        counts = [kicks.count(len(_KICKS) + number) for number in range(len(self._jumps))]
        plain, *shares = x.split([len(x) - sum(counts), *counts])
        parts = [self._shaken(plain, kicks[: len(plain)])] if len(plain) else []
        for jump, share in zip(self._jumps, shares, strict=True):
            if len(share):
                parts.append(objective.restrict(jump(objective.embed(share), generator)))
        return objective.region.reflect(torch.cat(parts))

    def _shaken(self, x: Tensor, kicks: list[int]) -> Tensor:
        objective, generator = self.terrain.objective, self.terrain.generator
        local, size = self.expedition.tensor([_KICKS[kick] for kick in kicks]).T[:, :, None]
        moving = few_coordinates(x, objective.potential.group_size, generator) | (local == 0)
        return x.addcmul(size * moving, normal(x, generator), value=self.terrain.scales.length)

    def _level(self, a: float, b: float) -> bool:
        """Whether two values are one minimum's, to the accuracy of a hop."""
        size = min(abs(a), abs(b))
        # Hops that end high on a wall must not make all minima look alike.
        spread = min(self._recent_rise, size)
        return abs(a - b) <= 1e-5 * spread + 100 * self.terrain.scales.eps * size
