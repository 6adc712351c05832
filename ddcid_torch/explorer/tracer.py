"""Follow one walker through one search after another, and tell its story as events."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np
import torch

from ddcid_torch.curvature.dense import Dense
from ddcid_torch.curvature.inertia import Inertia
from ddcid_torch.curvature.probe import Probe, norm
from ddcid_torch.explorer.events import DiffusionSwitched, Event, WalkerStepped
from ddcid_torch.explorer.strategy import Outcome, Ticket
from ddcid_torch.landscape.records import Stats
from ddcid_torch.search.engine import Engine
from ddcid_torch.search.walkers import Phase, Terrain, Verdict, Walkers

# Up to this size the followed walker's whole inertia is worth a decomposition of its own.
_EXACT_DIM = 200
# Ticks to wait for a search that continues the story, before following any other.
_WAIT = 8


class TracingEngine(Engine):
    """Draws no random number and leaves the call counts alone, so it never changes a run."""

    def __init__(self, terrain: Terrain, stats: Stats, emit: Callable[[Event], None]) -> None:
        super().__init__(terrain)
        self._stats, self._emit = stats, emit
        self._followed: Ticket | None = None
        self._last: Outcome | None = None
        self._waited = _WAIT
        self._first = self._diffusing = False

    def launch(self, phase: Phase, walkers: Walkers) -> None:
        super().launch(phase, walkers)
        if self._followed is not None:
            return
        fresh = [t for t in walkers.tickets if not t.local_steps and not t.diffusive_steps]
        reached = self._last.point if self._last else None
        onward = [t for t in fresh if reached is not None and t.origin is reached]
        descends = self._last is not None and self._last.new and reached and reached.index > 0
        welcome = self._waited >= _WAIT or (phase.diffusing and not descends)
        self._followed = next(iter(onward or (fresh if welcome else ())), None)
        self._first = True

    def ended(self, outcomes: list[Outcome]) -> None:
        self._waited += 1
        for outcome in outcomes:
            if outcome.ticket is self._followed:
                self._followed, self._last, self._waited = None, outcome, 0

    def observe(self, phase: Phase, walkers: Walkers, probe: Probe | None, codes: Any) -> None:
        if self._followed is None:
            return
        for row in np.flatnonzero(walkers.tickets == self._followed).tolist():
            step = self._stats.traced_steps
            if phase.diffusing and not self._diffusing:
                self._diffusing = True
                self._emit(DiffusionSwitched(step, True, _why_on(self._followed)))
            value, slope = torch.stack([walkers.value[row], norm(walkers.gradient[row])]).tolist()
            if np.isfinite(value + slope * slope):
                x = self.terrain.objective.embed(walkers.x[row : row + 1])[0].to("cpu", copy=True)
                inertia = None if probe is None else self._inertia(probe[row : row + 1])
                self._stats.traced_steps += 1
                self._emit(
                    WalkerStepped(
                        step, x, value, slope * slope / 2, inertia, phase.diffusing, self._first
                    )
                )
                self._first = False
            if self._diffusing and codes[row]:
                self._diffusing = False
                self._emit(DiffusionSwitched(step, False, phase.explain(Verdict(codes[row]))))

    def _inertia(self, probe: Probe) -> Inertia | None:
        objective, curvature = self.terrain.objective, self.terrain.curvature
        if not probe.finite:
            return None
        whole = type(curvature) is Dense
        if whole or not isinstance(curvature, Dense) or objective.dim > _EXACT_DIM:
            eigenvalues = probe.eigenvalues[norm(probe.modes) > 0]
        else:
            calls, whole = dataclasses.asdict(objective.calls), True
            local = curvature.quadratic(probe.x)
            vars(objective.calls).update(calls)
            size = objective.dim - (0 if local.rigid is None else int(local.rigid))
            eigenvalues = torch.linalg.eigvalsh(local.hessian)[0, :size]
        values = eigenvalues.cpu().numpy()
        level = objective.eps**0.5 * np.abs(values).max()
        positive, negative = int((values > level).sum()), int((values < -level).sum())
        if not whole:
            return Inertia(None, None, negative)
        return Inertia(positive, len(values) - positive - negative, negative)


def _why_on(ticket: Ticket) -> str:
    if ticket.origin is None:
        return "to leave the starting point"
    kind = "minimum" if ticket.origin.index == 0 else f"index-{ticket.origin.index} saddle"
    return f"to leave {kind} {ticket.origin.id}, where g = {ticket.origin.value:.6g}"
