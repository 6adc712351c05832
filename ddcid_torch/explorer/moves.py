"""The adaptive method's ways to begin a search."""

from collections.abc import Iterable, Sequence

import torch
from torch import Tensor

from ddcid_torch.explorer.methods import Adaptive
from ddcid_torch.explorer.strategy import Expedition, Ticket
from ddcid_torch.search.diffusion import Colour, Diffusion, coloured_noise
from ddcid_torch.search.trust import Climb, Descent, ImpatientNewton, Newton, descent

# A climb that has not arrived after this share of `max_steps` is rarely worth more.
_CLIMB_SHARE = 0.2


class Moves:
    def __init__(self, expedition: Expedition, method: Adaptive) -> None:
        self._expedition = expedition
        terrain, steps = expedition.terrain, method.max_steps
        self.descent = descent(terrain, steps) if method.quasi_newton else Descent(terrain, steps)
        shorter = max(1, int(_CLIMB_SHARE * steps))
        self.newton = ImpatientNewton(terrain, shorter)
        self.climb = (Climb if method.climb else Newton)(terrain, shorter)
        self._diffusion = Diffusion(terrain, method.diffusion_steps, then=self.climb)
        # Newton's method keeps whatever symmetry the kick left, which a climb would break.
        self._to_any_index = Diffusion(terrain, method.diffusion_steps, then=self.newton)

    def search(self, tickets: Sequence[Ticket], x: Tensor) -> None:
        """From `(B, n)` points straight to the index that each ticket seeks."""
        phases = [{0: self.descent, None: self.newton}.get(t.index, self.climb) for t in tickets]
        for phase in dict.fromkeys(phases):
            rows = [row for row, own in enumerate(phases) if own is phase]
            walkers = self._expedition.terrain.walkers([tickets[row] for row in rows], x[rows])
            walkers.index = self._indices(walkers.tickets)
            self._expedition.engine.launch(phase, walkers)

    def escape(
        self, tickets: Sequence[Ticket], colours: Sequence[Colour], reaches: Sequence[float]
    ) -> None:
        """Leave each ticket's origin along coloured noise, for `reaches` in length scales."""
        expedition, terrain = self._expedition, self._expedition.terrain
        probe = expedition.modes.at([t.origin for t in tickets if t.origin is not None])
        heading = coloured_noise(
            expedition.tensor(colours, torch.long),
            probe.eigenvalues,
            probe.modes,
            terrain.objective.potential.group_size,
            terrain.generator,
        )
        reach = terrain.scales.length * expedition.tensor(reaches)
        # A hop to another minimum needs no change of inertia, only a landing place.
        if hops := [row for row, ticket in enumerate(tickets) if ticket.index == 0]:
            landings = probe.x + 3 * reach[:, None] * heading
            self.search([tickets[row] for row in hops], landings[hops])
        for phase, any_index in ((self._diffusion, False), (self._to_any_index, True)):
            rows = [
                r for r, t in enumerate(tickets) if t.index != 0 and (t.index is None) == any_index
            ]
            if not rows:
                continue
            own = probe[rows]
            walkers = terrain.walkers([tickets[row] for row in rows], own.x, near=own)
            least = expedition.tensor(expedition.random.integers(1, 4, len(rows)), torch.long)
            walkers.radius = reach[rows] / least
            walkers.step = walkers.radius[:, None] * heading[rows]
            walkers.index = self._indices(walkers.tickets).clamp(min=1)
            walkers.memory = {"heading": heading[rows], "least": least}
            expedition.engine.launch(phase, walkers)

    def _indices(self, tickets: Iterable[Ticket]) -> Tensor:
        return self._expedition.tensor([ticket.index or 0 for ticket in tickets], torch.long)
