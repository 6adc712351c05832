"""`classify` and `refine`: what is at one point, and which critical point is near it."""

import warnings
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from ddcid_torch.api.exploring import own_autograd_mode
from ddcid_torch.certify.candidates import Certificate
from ddcid_torch.certify.kinks.verification import describe_on_kinks
from ddcid_torch.certify.zero_modes import zero_modes
from ddcid_torch.curvature.choice import choose_curvature
from ddcid_torch.curvature.inertia import Inertia
from ddcid_torch.explorer.advice import kinks_note, runs_away
from ddcid_torch.explorer.kinks.recorder import KinkRecorder, recorder_for
from ddcid_torch.explorer.kinks.searches import to_index
from ddcid_torch.explorer.methods import Adaptive
from ddcid_torch.explorer.modes import ModeCache
from ddcid_torch.explorer.options import whole
from ddcid_torch.explorer.recorder import Recorder
from ddcid_torch.explorer.strategy import Outcome, RunTask
from ddcid_torch.landscape.landscape import Landscape
from ddcid_torch.landscape.points import CriticalPoint
from ddcid_torch.landscape.records import Problem
from ddcid_torch.problem.constraints import ConstraintsLike
from ddcid_torch.problem.derivative_check import faults_at
from ddcid_torch.problem.kinks.route import Array
from ddcid_torch.problem.objective import Objective
from ddcid_torch.problem.potential import Function
from ddcid_torch.problem.prepare import prepare
from ddcid_torch.problem.region import as_points
from ddcid_torch.search.calibration import measure_scales
from ddcid_torch.search.context import SearchContext
from ddcid_torch.search.kinks.context import finish
from ddcid_torch.search.kinks.survey import survey
from ddcid_torch.search.phase import Phase
from ddcid_torch.search.scales import Scales, newton_within
from ddcid_torch.search.trust import Newton, climb, descent

# A point that was typed, or kept in float32, may miss a surface by this share of its norm.
_ROUNDED_INPUT = 1e-4

# Newton's method arrives within this many steps from a start that is near.
_STEPS_IF_NEAR = 10


class SearchFailed(RuntimeError):
    """`refine` reached no verified point of the index asked for. `cause` names the reason."""

    def __init__(self, message: str, cause: str = "") -> None:
        super().__init__(message)
        self.cause = cause


@dataclass(frozen=True)
class Classification:
    """The value, slope and curvature at a point, which need not be critical.

    On the Lanczos route `eigenvalues` are only the extremal ones, with their `residuals`
    ‖Hv − λv‖, and `index` is only a lower bound unless `index_is_exact`. If the point lies
    on `kinks`, the gradient is the shortest there, and the eigenvalues are those along the kinks.
    """

    value: float
    grad_norm: float
    inertia: Inertia
    eigenvalues: Tensor = field(repr=False)
    residuals: Tensor = field(repr=False)
    index_is_exact: bool
    kinks: int = 0

    @property
    def index(self) -> int:
        return self.inertia.negative


def classify(
    potential: Function,
    x: Any,
    *,
    constraints: ConstraintsLike | None = None,
    curvature: str = "auto",
    device: torch.device | str | None = None,
    dtype: torch.dtype = torch.float64,
) -> Classification:
    """What the potential is like at `x`, without moving.

    >>> classify(lambda x: x[0] ** 2 - 3 * x[1] ** 2, [0.0, 0.0]).eigenvalues.tolist()
    [-6.0, 2.0]
    """
    with own_autograd_mode():
        objective = _around(potential, x, None, constraints, device, dtype)
        _require_on_surface(objective, x)
        generator = torch.Generator(objective.device).manual_seed(0)
        route = choose_curvature(objective, curvature, generator)
        if (on_kinks := _classified_on_kinks(objective)) is not None:
            return on_kinks
        spectrum = route.spectrum(objective.starts)
        if not spectrum.finite:
            raise ValueError("the potential or a derivative is NaN or infinite at x")
        scales = Scales(objective.length, objective.eps)
        level = objective.hessian_error * spectrum.stiffness[:, None]
        zero = (spectrum.eigenvalues.abs() <= level) & spectrum.exact
        if newton_within(spectrum, scales.slopes(spectrum), scales.resolution):
            # At a critical point, agree with what a run would report there.
            zero = zero_modes(SearchContext(objective, route, scales, generator), spectrum)
        return Classification(
            float(spectrum.value),
            float(spectrum.gradient.norm()),
            Certificate(spectrum, zero).inertias()[0],
            spectrum.eigenvalues[spectrum.exact].cpu(),
            spectrum.residuals[spectrum.exact].cpu(),
            _follows_values(objective) and bool(spectrum.resolved),
        )


def refine(
    potential: Function,
    x: Any,
    index: int | None = 0,
    *,
    bounds: Any = None,
    constraints: ConstraintsLike | None = None,
    curvature: str = "auto",
    max_steps: int = 2 * Adaptive.max_steps,
    device: torch.device | str | None = None,
    dtype: torch.dtype = torch.float64,
) -> CriticalPoint:
    """One local search from `x`, to a verified point of `index`; `None` accepts any index.

    Raises `SearchFailed` if it reaches none.

    >>> round(refine(lambda x: (x[0] ** 2 - 1) ** 2 + x[1] ** 2, [0.2, 0.1], index=1).value, 9)
    1.0
    """
    index = None if index is None else whole(index, "index")
    max_steps = whole(max_steps, "max_steps", 1)
    with own_autograd_mode():
        objective = _around(potential, x, bounds, constraints, device, dtype)
        if index is not None and index > objective.dim:
            raise ValueError(f"index {index} exceeds the number of variables, {objective.dim}")
        generator = torch.Generator(objective.device).manual_seed(0)
        tracked = max(index or 0, 1)
        route = choose_curvature(
            objective, curvature, generator, None if index is None else tracked
        )
        context = SearchContext(objective, route, measure_scales(route), generator, tracked)
        recorder = recorder_for(context, Landscape(Problem({}, 0)), ModeCache(route))
        if not (objective.potential.smooth or isinstance(recorder, KinkRecorder)):
            warnings.warn(kinks_note(objective), stacklevel=2)
        outcome = _search_on_kinks(recorder, index, max_steps)
        if outcome is None or (index != 0 and not _suits(outcome)):
            smooth = _search(recorder, context, index, max_steps)
            outcome = smooth if outcome is None or _suits(smooth) else outcome
    return _point_of(outcome, objective)


def _around(
    potential: Function,
    x: Any,
    bounds: Any,
    constraints: ConstraintsLike | None,
    device: torch.device | str | None,
    dtype: torch.dtype,
) -> Objective:
    if len(as_points(x, "x")) != 1:
        raise ValueError("x must be one flat point")
    objective = prepare(
        potential, x, bounds, constraints=constraints, device=device, dtype=dtype, own_bounds=False
    )
    for assumption in objective.assumptions:
        warnings.warn(assumption, stacklevel=3)
    return objective


def _follows_values(objective: Objective) -> bool:
    if objective.space.constraints is not None or not any(faults_at(objective, objective.starts)):
        return True
    warnings.warn(
        "The values around x do not follow these derivatives, so the eigenvalues may be wrong. "
        "Either the curvature jumps at x, or a term that is felt only near x leaves autograd.",
        stacklevel=3,
    )
    return False


def _require_on_surface(objective: Objective, x: Any) -> None:
    given = as_points(x, "x")
    distance = float(torch.dist(objective.starts.cpu().double(), given))
    if distance > _ROUNDED_INPUT * (float(given.norm()) or objective.length):
        raise ValueError(
            f"x does not meet the constraints: it lies {distance:.3g} from their surface. "
            "Give a point on it, or use refine, which moves there"
        )


def _classified_on_kinks(objective: Objective) -> Classification | None:
    context, x = survey(objective, objective.length), _start(objective)
    found = None if context is None else describe_on_kinks(context, x)
    if found is None:
        return None
    eigenvalues = torch.from_numpy(found.eigenvalues)
    residuals = torch.zeros_like(eigenvalues)
    return Classification(*found[:3], eigenvalues, residuals, found.index_is_exact, found.kinks)


def _search(recorder: Recorder, context: SearchContext, index: int | None, steps: int) -> Outcome:
    def by(phase: Phase) -> Outcome:
        return recorder.search(phase, context.objective.starts[0], RunTask(index=index))[0]

    if index == 0:
        return by(descent(context, steps))
    # A climb by gradients finds its mode only as it goes, and may leave a saddle that is near.
    by_gradients = index is not None and context.objective.prices.preconditioned
    if by_gradients and _suits(near := by(Newton(context, min(steps, _STEPS_IF_NEAR)))):
        return near
    # Newton's method keeps to the nearest point; a climb insists on the index.
    outcome = by((Newton if index is None else climb)(context, steps))
    if index is not None and not _suits(outcome) and _suits(second := by(Newton(context, steps))):
        return second
    return outcome


def _search_on_kinks(recorder: Recorder, index: int | None, steps: int) -> Outcome | None:
    if not (isinstance(recorder, KinkRecorder) and recorder.register.context.jumps):
        return None
    register = recorder.register
    x = _start(register.context.function.objective)
    return recorder.outcome(RunTask(index=index), finish(to_index(register, x, index, steps)))


def _start(objective: Objective) -> Array:
    return (objective.precise or objective).starts[0].double().cpu().numpy()


def _suits(outcome: Outcome) -> bool:
    return outcome.point is not None and outcome.task.index in (None, outcome.point.index)


def _point_of(outcome: Outcome, objective: Objective) -> CriticalPoint:
    point, failure, index = outcome.point, outcome.failure, outcome.task.index
    if point is None:
        assert failure is not None
        runaway = index == 0 and runs_away(objective, outcome)
        advice = f" {objective.potential.runaway_advice}" if runaway else ""
        raise SearchFailed(f"no critical point was reached. {failure.message}{advice}", failure)
    if index not in (None, point.index):
        raise SearchFailed(
            f"the search ended at a point of index {point.index}, not {index}; start nearer to "
            "one, or pass index=None to accept it",
            "wrong_index",
        )
    return point
