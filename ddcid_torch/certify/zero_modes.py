"""Which eigenvalues of a critical point are zero."""

import torch
from torch import Tensor

from ddcid_torch.certify import thresholds as limits
from ddcid_torch.curvature.local_model import Spectrum, dot, norm
from ddcid_torch.search.context import SearchContext


def zero_modes(context: SearchContext, spectrum: Spectrum) -> Tensor:
    """The eigenvalues `(B, m)` whose sign could differ at the exact critical point.

    No fixed threshold can tell the soft mode of a badly scaled minimum from what is left of
    x³'s zero mode. So shift the point by its own uncertainty, and see which eigenvalues hold.
    """
    scales, sizes = context.scales, spectrum.eigenvalues.abs()
    slopes, noise = spectrum.along(spectrum.gradient), scales.gradient_noise(spectrum)[:, None]
    zero = sizes <= rounding_level(context, spectrum)
    # A gradient that is lost in rounding can still be a long Newton step from a root.
    zero |= (slopes.abs() <= noise) & (slopes.abs() > scales.resolution * sizes)
    doubt = (limits.POSITION_DOUBT * (slopes.abs() + noise) / sizes).nan_to_num_(0.0, 0.0)
    away = torch.where(slopes * spectrum.eigenvalues > 0, doubt, -doubt)
    soft = sizes < scales.eps**limits.ORDINARY_MODE_POWER * spectrum.stiffness[:, None]
    # A short shift first, as a long one along a flat manifold would unsettle sound soft modes.
    for limit in (limits.SHORT_SHIFT * scales.acceptance, scales.arrival):
        undecided = spectrum.exact & ~zero
        doubtful = undecided & (soft | (doubt > scales.acceptance))
        rows = doubtful.any(dim=1).nonzero()[:, 0]
        if len(rows):
            shift = spectrum.combine(away.clamp(-limit, limit) * undecided)
            walls = undecided & ~doubtful
            moved = _floor_curvatures(
                context, spectrum[rows], shift[rows], doubtful[rows], walls[rows]
            )
            steady = (moved - spectrum.eigenvalues[rows]).abs() < sizes[rows] / 2
            zero[rows] |= doubtful[rows] & ~steady
        if not (spectrum.exact & ~zero & (doubt > limit)).any():
            break
    return zero & spectrum.exact


def _floor_curvatures(
    context: SearchContext, spectrum: Spectrum, shift: Tensor, wanted: Tensor, walls: Tensor
) -> Tensor:
    """The curvature `(B, m)` along each `wanted` mode after a `shift`, with the `walls` relaxed.

    A straight shift leaves the floor of a bent valley, such as that of a nearly free rotation.
    The walls' curvature would then swamp the floor's.
    """
    x, reach = context.space.retract(spectrum.x + shift), norm(shift)[:, None]
    compliances = torch.where(walls, spectrum.eigenvalues.reciprocal(), 0.0)
    for _ in range(limits.SHIFT_RELAXATIONS):
        steps = compliances * spectrum.along(context.objective.gradient(x)[1])
        x = context.space.retract(x - spectrum.combine(steps.nan_to_num_(0.0).clamp(-reach, reach)))
    slots = wanted.any(dim=0)
    modes = spectrum.modes[:, slots]
    images = context.curvature.images(x, modes)
    # Schur's complement, as the floor no longer runs quite along the old mode.
    slack = dot((images @ spectrum.modes.mT).square(), compliances[:, None])
    curvatures = spectrum.eigenvalues.clone()
    curvatures[:, slots] = dot(images, modes) - slack
    return curvatures


def settle(context: SearchContext, spectrum: Spectrum, wanted: Tensor) -> Tensor:
    """The zero modes, once none is negative beyond rounding at the `(B,)` `wanted` points.

    Calling such a mode zero would lower the index. If it is truly zero, more of Newton's steps
    shrink it to rounding, so `spectrum` is moved on in place until they have.
    """
    zero = zero_modes(context, spectrum)
    for step in range(limits.SETTLING_STEPS):
        rows = (doubtfully_negative(context, spectrum, zero) & wanted).nonzero()[:, 0]
        if not len(rows):
            break
        moving = spectrum.exact & (spectrum.eigenvalues.abs() > rounding_level(context, spectrum))
        if step % 3 == 0:
            # On a manifold the firm modes alone do it, and a step along the others only disturbs.
            moving &= ~zero
        steps = spectrum.newton_steps
        moving &= steps.abs() < limits.SETTLING_REACH * context.scales.arrival
        x = spectrum.x - spectrum.combine(torch.where(moving, steps, 0.0))
        newer = context.curvature.spectrum(context.space.retract(x[rows]))
        spectrum.overwrite(rows, newer)
        zero[rows] = zero_modes(context, newer)
    return zero


def doubtfully_negative(context: SearchContext, spectrum: Spectrum, zero: Tensor) -> Tensor:
    """Whether any of the `zero` modes is negative beyond rounding, `(B,)`."""
    return (zero & (spectrum.eigenvalues < -rounding_level(context, spectrum))).any(dim=1)


def rounding_level(context: SearchContext, spectrum: Spectrum) -> Tensor:
    """The |λ| that the Hessian's error alone can give, `(B, 1)`."""
    return context.objective.hessian_error * spectrum.stiffness[:, None]
