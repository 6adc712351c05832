"""The adaptive method's ways to begin a search."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from ddcid_torch.curvature.local_model import normal, unit
from ddcid_torch.explorer.centring import origin_models
from ddcid_torch.explorer.methods import Adaptive
from ddcid_torch.explorer.strategy import RunContext, RunTask
from ddcid_torch.search.diffusion import Colour, Diffusion, Noise, coloured_noise
from ddcid_torch.search.impatient_climb import ImpatientClimb
from ddcid_torch.search.phase import GradientPhase, Phase
from ddcid_torch.search.trust import Descent, ImpatientNewton, Newton, climb, descent, quasi_newton
from ddcid_torch.search.walkers import Walkers

# A climb that has not arrived after this share of `max_steps` is rarely worth more.
_CLIMB_SHARE = 0.2
# The next minimum lies this many times as far as a change of inertia.
_HOP_REACH = 3
# An escape covers its reach in at most this many strides.
_MOST_STRIDES = 3
# A nudge of this many length scales breaks a symmetry that would hold a search on a ridge.
_NUDGE = 0.05
# A fall begins this many length scales from its saddle, where the slope is already clear.
_FALL = 0.35
# It takes one of these numbers of steps, as sooner or later rounding errors break the symmetry.
_FALL_STEPS = (8, 16, 24)
# In steps of L-BFGS: a step with the Hessian, by whether the net is large enough to precondition,
# and a step of a climb along a valley.
_CURVED_STEP_COSTS, _VALLEY_STEP_COST = {False: 4.0, True: 20.0}, 2.0
# The same for a step with `eigh`, for each variable.
_EIGH_COST = 0.2
# Launching and recording a search take about as long as this many steps with the Hessian.
_FIXED_STEPS = 5


class Moves:
    def __init__(self, run: RunContext, method: Adaptive) -> None:
        self._run = run
        context, steps = run.context, method.max_steps
        self.descent = descent(context, steps) if method.quasi_newton else Descent(context, steps)
        shorter = max(1, int(_CLIMB_SHARE * steps))
        self.newton = ImpatientNewton(context, shorter)
        self.climb = (
            climb(context, shorter, ImpatientClimb) if method.climb else Newton(context, shorter)
        )
        self._diffusion = Diffusion(context, method.diffusion_steps, then=self.climb)
        # Newton's method keeps whatever symmetry the kick left, which a climb would break.
        self._to_any_index = Diffusion(context, method.diffusion_steps, then=self.newton)
        self._within_symmetry = quasi_newton(context, steps, then=self.newton)
        self._falls = [quasi_newton(context, most, then=self.newton) for most in _FALL_STEPS]

    def end_descents_at(self, known: Callable[[Walkers], Tensor]) -> None:
        """`known` picks out the descents that need go no further. Newton's are quick anyway."""
        for phase in (self.descent, self._within_symmetry):
            if isinstance(phase, GradientPhase):
                phase.known = known

    def cost(self, task: RunTask, placed: bool) -> float:
        """About what a search took, in steps of L-BFGS. `placed` is whether it began by `place`."""
        context = self._run.context
        curved = _CURVED_STEP_COSTS[context.objective.prices.preconditioned]
        if context.curvature.all_modes:
            curved = max(curved, _EIGH_COST * context.objective.dim)
        phases = self._phases(placed)
        phase = phases.get(task.index, phases[1])
        step = _VALLEY_STEP_COST if phase is self.climb else 1.0
        steps = task.local_steps * (step if isinstance(phase, GradientPhase) else curved)
        return curved * (_FIXED_STEPS + task.diffusive_steps) + steps

    def search(self, tasks: Sequence[RunTask], x: Tensor, modes: Tensor | None = None) -> None:
        """From `(B, n)` points straight to the index that each task seeks.

        `modes` `(B, n)` are guesses at the lowest mode there, of length 1.
        """
        self._launch(self._phases(placed=False), tasks, x, modes)

    def place(self, tasks: Sequence[RunTask], x: Tensor) -> None:
        """The same from points that were built from listed ones, and so may be symmetric."""
        context = self._run.context
        nudged = self._run.tensor([task.index is not None for task in tasks])[:, None]
        nudges = _NUDGE * context.scales.length * unit(normal(x, context.generator))
        self._launch(self._phases(placed=True), tasks, x + nudged * nudges)

    def fall(self, tasks: Sequence[RunTask]) -> None:
        """Down exactly one unstable mode of each task's origin, which keeps some symmetry."""
        run = self._run
        origins = [task.origin for task in tasks if task.origin is not None]
        model = origin_models(run, origins)
        slots = run.random.integers([origin.index for origin in origins]).tolist()
        signs = run.tensor(run.random.choice([-1.0, 1.0], (len(tasks), 1)))
        headings = signs * model.modes[list(range(len(tasks))), slots]
        x = model.x + _FALL * run.context.scales.length * headings
        phase = self._falls[run.random.integers(len(self._falls))]
        run.engine.launch(phase, run.context.walkers(tasks, x))

    def _phases(self, placed: bool) -> dict[int | None, Phase]:
        """Where a search begins, for a minimum, for a saddle (1), and for any index."""
        if not placed:
            return {0: self.descent, 1: self.climb, None: self.newton}
        # A climb along the valley would forget the start, and find the softest mode's saddle.
        # The lowest point that has a symmetry is critical, and often a saddle that climbs miss.
        return {0: self.descent, 1: self.climb.then or self.climb, None: self._within_symmetry}

    def _launch(
        self,
        by_index: dict[int | None, Phase],
        tasks: Sequence[RunTask],
        x: Tensor,
        modes: Tensor | None = None,
    ) -> None:
        phases = [by_index.get(task.index, by_index[1]) for task in tasks]
        for phase in dict.fromkeys(phases):
            rows = [row for row, own in enumerate(phases) if own is phase]
            walkers = self._run.context.walkers([tasks[row] for row in rows], x[rows])
            if modes is not None:
                walkers.tracked_modes[:, 0] = modes[rows]
            self._run.engine.launch(phase, walkers)

    def escape(
        self,
        tasks: Sequence[RunTask],
        colours: Sequence[Colour],
        reaches: Sequence[float],
        down: Sequence[bool],
    ) -> None:
        """Leave each task's origin along coloured noise, for `reaches` in length scales.

        Those that go `down` leave within the unstable modes, and those that go up across them.
        """
        run, context = self._run, self._run.context
        origins = [task.origin for task in tasks if task.origin is not None]
        model = origin_models(run, origins)
        aims = [
            self._aim(task, origin.index, falls)
            for task, origin, falls in zip(tasks, origins, down, strict=True)
        ]
        source, aim = run.tensor([[origin.index for origin in origins], aims], torch.long)
        falling = run.tensor(down, torch.bool)
        unstable = torch.arange(model.modes.shape[1], device=aim.device) < source[:, None]
        barred = torch.where(falling[:, None], ~unstable, unstable & (aim > source)[:, None])
        group = context.objective.potential.group_size
        heading = coloured_noise(
            run.tensor(colours, torch.long), model, barred, group, context.generator
        )
        reach = context.scales.length * run.tensor(reaches)
        # A hop to another minimum needs no change of inertia, only a landing place.
        if hops := [row for row, task in enumerate(tasks) if task.index == 0]:
            landings = model.x + _HOP_REACH * reach[:, None] * heading
            self.search([tasks[row] for row in hops], landings[hops])
        least = run.tensor(run.random.integers(1, _MOST_STRIDES + 1, len(tasks)), torch.long)
        noise = (heading, least, source - (aim == source).long(), falling)
        for phase, any_index in ((self._diffusion, False), (self._to_any_index, True)):
            rows = [
                r for r, t in enumerate(tasks) if t.index != 0 and (t.index is None) == any_index
            ]
            if not rows:
                continue
            own = model[rows]
            walkers = context.walkers([tasks[row] for row in rows], own.x, near=own)
            walkers.radius = reach[rows] / least[rows]
            walkers.step = walkers.radius[:, None] * heading[rows]
            walkers.index = aim[rows]
            walkers.state = Noise(*(field[rows] for field in noise))
            run.engine.launch(phase, walkers)

    def _aim(self, task: RunTask, source: int, down: bool) -> int:
        """The index at which the noise goes off."""
        if task.index is not None:
            return task.index
        return source - 1 if down else min(source + 1, self._run.context.tracked)
