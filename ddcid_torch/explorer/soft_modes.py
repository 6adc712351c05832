"""Climbs along each minimum's softest modes, where a net's lowest and cheapest saddles lie.

In thousands of dimensions a random kick is nearly square to those modes, and a climb from it
wanders. So these come before other attempts, and where searches are dear, instead of them.
"""

import heapq
from collections.abc import Sequence

import torch
from torch import Tensor

from ddcid_torch.curvature.local_model import norm, unit
from ddcid_torch.explorer.strategy import RunContext, RunTask
from ddcid_torch.landscape.points import CriticalPoint
from ddcid_torch.search.phase import Phase

# The modes of each minimum that are climbed, each both ways.
_MODES = 4
# The first step, in length scales.
_FIRST_STEP = 0.2
# A climb that sets out within 60° of one of this many latest saddles nearly always ends there.
_TOWARDS, _LATEST_SADDLES = 0.5, 200
# Where a batch holds at least this many searches, these climbs are only this share of them.
_MANY, _SHARE = 4, 0.5


class SoftModes:
    """Does nothing unless the problem has a preconditioner, and saddles are wanted."""

    def __init__(self, run: RunContext, climb: Phase) -> None:
        self._run, self._climb = run, climb
        self._used = run.context.objective.prices.preconditioned and run.options.max_index > 0
        self.dear = self._used and run.context.curvature.useful_walkers < _MANY
        """Whether a search costs so much that none should start on mere chance."""
        self._waiting: list[tuple[int, float, int, float]] = []
        """The rank of the mode, the value and number of the minimum, and the sign."""
        self._seen = 0

    def launch(self, room: int) -> int:
        """Start some of the waiting climbs, the softest first, and say how many."""
        if not self._used:
            return 0
        minima = self._run.landscape.graph.by_index.get(0, [])
        for number, point in enumerate(minima[self._seen :], self._seen):
            for rank in range(_MODES):
                for sign in (1.0, -1.0):
                    heapq.heappush(self._waiting, (rank, point.value, number, sign))
        self._seen = len(minima)
        if not self.dear:
            room = int(self._run.random.binomial(room, _SHARE))
        started = 0
        while count := min(room - started, len(self._waiting)):
            chosen = [heapq.heappop(self._waiting) for _ in range(count)]
            ranks, _, numbers, signs = zip(*chosen, strict=True)
            started += self._start([minima[number] for number in numbers], ranks, signs)
        return started

    def _start(
        self, origins: list[CriticalPoint], ranks: Sequence[int], signs: Sequence[float]
    ) -> int:
        run, context = self._run, self._run.context
        model = run.modes.at(origins)
        # Zero modes lead along the minimum's own manifold.
        slots = [rank + (p.inertia.zero or 0) for rank, p in zip(ranks, origins, strict=True)]
        last = (norm(model.modes) > 0).sum(dim=1) - 1
        modes = model.modes[list(range(len(origins))), run.tensor(slots, torch.long).minimum(last)]
        headings = run.tensor(signs)[:, None] * modes
        rows = [row for row, back in enumerate(self._lead_back(model.x, headings)) if not back]
        if rows:
            tasks = [RunTask(origin=origins[row], index=1) for row in rows]
            walkers = context.walkers(tasks, model.x[rows])
            walkers.tracked_modes[:, 0] = modes[rows]
            walkers.step = _FIRST_STEP * context.scales.length * headings[rows]
            run.engine.launch(self._climb, walkers)
        return len(rows)

    def _lead_back(self, x: Tensor, headings: Tensor) -> list[bool]:
        """A flow from a saddle arrives at its minimum, a row of `x`, along the softest mode."""
        saddles = self._run.landscape.graph.by_index.get(1, [])[-_LATEST_SADDLES:]
        if not saddles:
            return [False] * len(x)
        places = self._run.modes.positions(saddles)
        climbs = zip(x, headings, strict=True)
        return [bool((unit(places - start) @ way > _TOWARDS).any()) for start, way in climbs]
