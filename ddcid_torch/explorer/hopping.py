"""The adaptive method's plan for the lowest minimum: chains of walkers that hop between basins.

Hops need only gradients. A minimum is verified, and listed, only if it is among the lowest.
"""

import bisect
import math
import statistics
from collections import deque
from dataclasses import dataclass
from itertools import islice

import torch
from torch import Tensor

from ddcid_torch.curvature.local_model import normal
from ddcid_torch.explorer.bandit import Bandit
from ddcid_torch.explorer.strategy import Outcome, RunContext, RunTask, Strategy
from ddcid_torch.search.diffusion import few_coordinates
from ddcid_torch.search.trust import Descent, rough_descent

# Kicks, as (whether only a few coordinates move, how far each moves in length scales).
_KICKS = ((False, 0.1), (False, 0.2), (False, 0.3), (False, 0.7), (True, 0.6), (True, 1.5))
# Their weights before anything is learnt, and that of each of the potential's own jumps.
_KICK_PRIORS, _JUMP_PRIOR = (1, 4, 2, 1, 1, 1), 2
_CHAIN_SIZE = 8
# An easy minimum is found by the first few walkers, so a new chain joins only now and then.
_ROUNDS_TO_NEXT_CHAIN = 8
# The temperature, as a share of the typical rise from one minimum to the next.
_TEMPERATURE = 0.25
# A chain starts afresh after this many hops for each variable, and a few more, with no record.
_PATIENCE, _LEAST_PATIENCE = 3, 20
# Each chain but the first settles on the best of this many fresh starts for each variable.
_TRIAL_STARTS = 0.5
# Fresh starts are drawn this many at a time, which costs little more than drawing one.
_STOCK = 32
# How many of the lowest minima a hop must be among, to be verified.
_LISTED = 3
# While a target is unmet, rounds between verifications.
_VERIFY_EVERY = 16
_WALKERS = 40
# Rises from one minimum to the next that set the temperature, and the few that set `_level`.
_RISES, _RECENT_RISES = 64, 5
# What launching a hop costs, in steps.
_FIXED_COST = 10
# A hop's value is good to this share of a typical rise, plus this multiple of its rounding.
_HOP_ACCURACY, _ROUNDING = 1e-5, 100


@dataclass(eq=False)
class HoppingChain:
    """Walkers that hop from one shared minimum, which moves by Metropolis's rule."""

    x: Tensor | None = None
    value: float = math.inf
    record: float = math.inf
    idle: int = 0
    trial_starts: int = 0
    """Fresh starts that it has yet to try, to settle on the best of them."""


@dataclass(eq=False, kw_only=True)
class Hop(RunTask):
    """Its `ceiling` is Metropolis's, drawn beforehand so that a hopeless hop can end early."""

    chain: HoppingChain
    kick: int | None = None
    start_value: float = math.inf
    verify: bool = False


@dataclass(eq=False, kw_only=True)
class Finish(RunTask):
    """The exact descent from the end of a hop that is among the lowest."""

    hop_value: float
    attempt: bool = False


class Hopping(Strategy):
    def __init__(self, run: RunContext) -> None:
        super().__init__(run)
        steps = run.options.method.max_steps
        self._hop = rough_descent(self.context, steps, target=run.options.target)
        self._finish = Descent(self.context, steps)
        self._jumps = self.context.objective.potential._jumps()
        self._priors = [*_KICK_PRIORS, *(_JUMP_PRIOR for _ in self._jumps)]
        self._kicks = Bandit(len(self._priors), self.random)
        self._chains = [HoppingChain()]
        self._rises: deque[float] = deque(maxlen=_RISES)
        self._recent_rise = 0.0
        self._lowest = [point.value for point in self.landscape.minima[:_LISTED]]
        self._starts = self.context.objective.starts
        self._stock = self._starts[:0]
        self._promising: list[Outcome] = []
        self._unlisted: dict[float, Tensor] = {}
        self._rounds = 0
        if (best := self.landscape.best) is not None:
            self._chains = [HoppingChain(run.modes.positions([best])[0], best.value, best.value)]

    def width(self, efficient: int) -> int:
        # A hop builds on the last, so depth matters more than breadth.
        return max(1, min(efficient, _WALKERS)) if self._hop.batched else 1

    def launch(self, count: int) -> None:
        joined = 1 + self._rounds // _ROUNDS_TO_NEXT_CHAIN
        count = min(count, joined * _CHAIN_SIZE - len(self.engine))
        if count <= 0:
            return
        while len(self._chains) * _CHAIN_SIZE < len(self.engine) + count:
            self._chains.append(self._later_chain())
        chains = [self._chains[i] for i in self.random.integers(len(self._chains), size=count)]
        given, self._starts = self._starts[:count], self._starts[count:]
        settled: list[HoppingChain] = []
        unsettled = chains[: len(given)]
        for chain in chains[len(given) :]:
            (unsettled if chain.x is None or chain.trial_starts > 0 else settled).append(chain)
            chain.trial_starts -= 1
        hops, x = [Hop(chain=chain, ceiling=chain.value) for chain in unsettled], [given]
        if len(unsettled) > len(given):
            x.append(self._fresh(len(unsettled) - len(given)))
        if settled:
            kicks = sorted(self._kicks.draw(len(settled), self._priors))
            temperature = _TEMPERATURE * statistics.median(self._rises) if self._rises else 0.0
            rises = self.random.exponential(temperature, len(settled)).tolist()
            for chain, kick, rise in zip(settled, kicks, rises, strict=True):
                ceiling = chain.value + rise
                hops.append(Hop(chain=chain, kick=kick, start_value=chain.value, ceiling=ceiling))
            x.append(self._kicked(torch.stack([t.x for t in settled if t.x is not None]), kicks))
        self.engine.launch(self._hop, self.context.walkers(hops, torch.cat(x)))

    def learn(self, outcome: Outcome) -> None:
        hop, value = outcome.task, outcome.value
        if isinstance(hop, Finish):
            self._unlisted.pop(hop.hop_value, None)
            if outcome.point is None or outcome.point.index > 0:
                self._lowest = [low for low in self._lowest if low != hop.hop_value]
            return
        assert isinstance(hop, Hop)
        region = self.context.space.region
        sound = outcome.failure is None and (region.open or bool(region.contains(outcome.x[None])))
        moved = sound and not self._level(value, hop.start_value)
        chain = hop.chain
        if hop.kick is not None:
            if moved and value > hop.start_value and hop.kick < len(_KICKS):
                self._rises.append(value - hop.start_value)
                self._recent_rise = statistics.median_low(
                    islice(reversed(self._rises), _RECENT_RISES)
                )
            cost = _FIXED_COST + outcome.task.local_steps
            self._kicks.reward(hop.kick, moved and value < hop.start_value, cost)
        chain.idle += 1
        allowed = 0.0 if hop.kick is None else hop.ceiling - hop.start_value
        if moved and value < hop.ceiling and value < chain.value + allowed:
            chain.x, chain.value = outcome.x, value
            if value < chain.record and not self._level(value, chain.record):
                chain.record, chain.idle = value, 0
        patience = _PATIENCE * self.context.objective.dim + _LEAST_PATIENCE
        if chain.idle > patience and chain in self._chains:
            self._chains[self._chains.index(chain)] = self._later_chain()
        if sound and value < hop.ceiling and self._competes(value):
            self._promising.append(outcome)
            self._unlisted = {v: x for v, x in self._unlisted.items() if v in self._lowest}
            self._unlisted[value] = outcome.x

    def unlisted_record(self) -> Tensor | None:
        value, best = min(self._unlisted, default=math.inf), self.landscape.best
        return self._unlisted[value] if value < (best.value if best else math.inf) else None

    def follow_up(self) -> None:
        self._promising = [o for o in self._promising if o.value in self._lowest]
        self._rounds += 1
        target = self.run.options.target
        arrived = target is not None and any(o.value <= target for o in self._promising)
        # Early records are soon beaten, and verifying each would cost more than finding it.
        due = target is None or self._rounds % _VERIFY_EVERY == 0 or not len(self.engine)
        if self._promising and (arrived or due):
            tasks = [Finish(hop_value=outcome.value) for outcome in self._promising]
            x = torch.stack([outcome.x for outcome in self._promising])
            self._promising = []
            self.engine.launch(self._finish, self.context.walkers(tasks, x))

    def _competes(self, value: float) -> bool:
        place = bisect.bisect(self._lowest, value)
        if place >= _LISTED or any(self._level(value, low) for low in self._lowest):
            return False
        self._lowest = sorted([*self._lowest, value])[:_LISTED]
        return True

    def _later_chain(self) -> HoppingChain:
        return HoppingChain(trial_starts=int(_TRIAL_STARTS * self.context.objective.dim))

    def _fresh(self, count: int) -> Tensor:
        if not self._rounds:
            return self._drawn(count)
        if len(self._stock) < count:
            self._stock = self._drawn(max(count, _STOCK))
        starts, self._stock = self._stock[:count], self._stock[count:]
        return starts

    def _drawn(self, count: int) -> Tensor:
        objective = self.context.objective
        if objective.space.region.open:
            low = objective.potential._low_sample(count, self.context.generator, self._rounds > 0)
            if low is not None:
                return objective.space.restrict(low)
        return self.run.sample(count)

    def _kicked(self, x: Tensor, kicks: list[int]) -> Tensor:
        """`kicks` ascend, and number the potential's own jumps after `_KICKS`."""
        objective, generator = self.context.objective, self.context.generator
        counts = [kicks.count(len(_KICKS) + number) for number in range(len(self._jumps))]
        plain, *shares = x.split([len(x) - sum(counts), *counts])
        parts = [self._shaken(plain, kicks[: len(plain)])] if len(plain) else []
        for jump, share in zip(self._jumps, shares, strict=True):
            if len(share):
                parts.append(
                    objective.space.restrict(jump(objective.space.embed(share), generator))
                )
        return objective.space.region.reflect(torch.cat(parts))

    def _shaken(self, x: Tensor, kicks: list[int]) -> Tensor:
        objective, generator = self.context.objective, self.context.generator
        local, size = self.run.tensor([_KICKS[kick] for kick in kicks]).T[:, :, None]
        moving = few_coordinates(x, objective.potential.group_size, generator) | (local == 0)
        return x.addcmul(size * moving, normal(x, generator), value=self.context.scales.length)

    def _level(self, a: float, b: float) -> bool:
        """Whether two values are one minimum's, to the accuracy of a hop."""
        size = min(abs(a), abs(b))
        # Hops that end high on a wall must not make all minima look alike.
        spread = min(self._recent_rise, size)
        return abs(a - b) <= _HOP_ACCURACY * spread + _ROUNDING * self.context.scales.eps * size
