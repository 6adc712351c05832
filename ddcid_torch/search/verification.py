"""The test that every reported point has passed, whichever search proposed it."""

from dataclasses import dataclass, fields

import torch
from torch import Tensor

from ddcid_torch.curvature.inertia import Inertia
from ddcid_torch.curvature.probe import Probe, Spectrum, dot, norm, normal, unit
from ddcid_torch.search.outcomes import Failure
from ddcid_torch.search.scales import newton_within
from ddcid_torch.search.walkers import Terrain

# Convergence to a degenerate point is only linear.
_POLISH_STEPS = 100
# A candidate that Newton's method carries further, in length scales, was not near a point.
_POLISH_REACH = 0.05


@dataclass
class Certificate:
    """The spectra of B polished candidates, with their verdicts."""

    spectrum: Spectrum
    zero: Tensor  # (B, m): the modes whose sign is not established
    failures: list[Failure | None]

    def select(self, rows: list[int]) -> "Certificate":
        return Certificate(self.spectrum[rows], self.zero[rows], [self.failures[r] for r in rows])

    def inertias(self) -> list[Inertia]:
        spectrum = self.spectrum
        # A negative Ritz value proves a negative eigenvalue, even before it has converged.
        negative = (spectrum.eigenvalues < 0) & ~self.zero & (norm(spectrum.modes) > 0)
        counts = torch.stack(
            [spectrum.size, self.zero.sum(dim=1), negative.sum(dim=1), spectrum.past_zero]
        )
        return [
            Inertia(size - zero - below, zero, below) if complete else Inertia(None, None, below)
            for size, zero, below, complete in counts.T.tolist()
        ]


def verify(terrain: Terrain, x: Tensor) -> Certificate:
    """Polish `(B, n)` candidates, and check that each is a smooth critical point in the region."""
    scales = terrain.scales
    x, converged, last = polish(terrain, x, _POLISH_REACH * scales.length)
    spectrum = last if isinstance(last, Spectrum) else _spectrum_where(terrain, x, converged)
    smooth, curved = _smoothness(terrain, spectrum)
    zero = zero_modes(terrain, spectrum) | (~curved[:, None] & spectrum.exact)
    # On the matrix-free route, a soft mode can hide from the gradient's Krylov space.
    converged &= newton_within(
        spectrum, scales.slopes(spectrum) * spectrum.exact, scales.resolution
    )
    faint = norm(spectrum.gradient) <= scales.resolution * spectrum.stiffness
    checks = {
        Failure.NOT_FINITE: spectrum.finite,
        Failure.LEFT_REGION: terrain.objective.admits(x, 10 * scales.acceptance),
        Failure.FLAT: converged | ~faint,
        Failure.STALLED: converged,
        Failure.KINK: smooth,
        Failure.UNRESOLVED_INDEX: spectrum.resolved,
    }
    failures = [
        next((cause for cause, passed in zip(checks, row, strict=True) if not passed), None)
        for row in torch.stack(list(checks.values()), dim=1).tolist()
    ]
    return Certificate(spectrum, zero, failures)


def polish(
    terrain: Terrain, x: Tensor, reach: float | Tensor
) -> tuple[Tensor, Tensor, Probe | None]:
    """Newton's method, for at most `reach`. Returns the points, and whether each converged.

    On the dense route it also returns their spectra, which it has had to compute.
    """
    scales, start = terrain.scales, x
    x, converged = x.clone(), torch.zeros(len(x), dtype=torch.bool, device=x.device)
    reach = torch.ones_like(x[:, 0]) * reach
    rows = torch.arange(len(x), device=x.device)
    spectra: Spectrum | None = None
    for _ in range(_POLISH_STEPS):
        probe = terrain.curvature.newton_probe(x[rows], reach[rows])
        if isinstance(probe, Spectrum):
            spectra = probe if spectra is None else _overwrite(spectra, rows, probe)
        slopes = scales.slopes(probe)
        converged[rows] = done = newton_within(probe, slopes, scales.acceptance)
        damping = norm(slopes)[:, None] / (10 * scales.length)
        gains = probe.eigenvalues.sign() / (probe.eigenvalues.abs() + damping)
        onward = probe.x - probe.combine((gains * slopes).nan_to_num_(0, 0, 0))
        going = ~done & probe.finite & (norm(onward - start[rows]) <= reach[rows])
        going &= (onward != probe.x).any(dim=1)
        rows = rows[going]
        if not len(rows):
            break
        x[rows] = onward[going]
    return x, converged, spectra


def zero_modes(terrain: Terrain, spectrum: Spectrum) -> Tensor:
    """The eigenvalues `(B, m)` whose sign could differ at the exact critical point.

    No fixed threshold can tell the soft mode of a badly scaled minimum from what is left of
    x³'s zero mode. So shift the point by its own uncertainty, and see which eigenvalues hold.
    """
    scales, sizes = terrain.scales, spectrum.eigenvalues.abs()
    slopes = spectrum.along(spectrum.gradient)
    doubt = 4 * (slopes.abs() + scales.gradient_noise(spectrum)[:, None]) / sizes
    doubt = doubt.nan_to_num_(0.0).clamp_(max=100 * scales.acceptance) * spectrum.exact
    towards = torch.where(slopes * spectrum.eigenvalues > 0, -doubt, doubt)
    shifted = terrain.curvature.rayleigh(
        spectrum.x + spectrum.combine(towards), spectrum.modes, spectrum.exact
    )
    unstable = ~((shifted - spectrum.eigenvalues).abs() < sizes / 2)
    rounding = sizes <= terrain.objective.hessian_error * spectrum.stiffness[:, None]
    # A gradient that is lost in rounding can still be a long Newton step from a root.
    adrift = (scales.slopes(spectrum) == 0) & (slopes.abs() > scales.resolution * sizes)
    return (unstable | rounding | adrift) & spectrum.exact


def _smoothness(terrain: Terrain, spectrum: Spectrum) -> tuple[Tensor, Tensor]:
    """Whether nearby values and gradients agree with the derivatives; whether H explains them.

    The Hessian's error in predicting a nearby gradient shrinks with the distance if g is smooth,
    and does not at a kink.
    """
    scales, x, stiffness = terrain.scales, spectrum.x, spectrum.stiffness
    direction = unit(spectrum.combine(normal(spectrum.eigenvalues, terrain.generator)))
    if spectrum.modes.shape[1] == x.shape[1] and bool(
        spectrum.exact.sum(dim=1).eq(spectrum.size).all()
    ):
        image = spectrum.combine(spectrum.along(direction) * spectrum.eigenvalues)
    else:
        image = terrain.objective.operator(x)(direction)
    near = scales.eps**0.4 * scales.length
    distances = x.new_tensor([near, -near, 32 * near, -32 * near])[:, None, None]
    values, gradients = terrain.objective.gradient((x + distances * direction).flatten(0, 1))
    surprise = gradients.unflatten(0, (4, -1)) - spectrum.gradient - distances * image
    errors = norm(surprise) / distances[:, :, 0].abs()
    close, far = errors[:2].amax(dim=0), errors[2:].amax(dim=0)
    allowed = (1e-6 + terrain.objective.hessian_error) * stiffness
    allowed = allowed + 4 * scales.gradient_noise(spectrum) / near
    # Part of a potential can leave autograd unnoticed; its values then give it away.
    ahead, behind = values.unflatten(0, (4, -1))[2:]
    mismatch = (ahead - behind - 64 * near * dot(spectrum.gradient, direction)).abs()
    bound = (stiffness + far) * (32 * near) ** 2 + 4 * scales.value_noise(spectrum)
    smooth = ((close <= allowed) | (close <= far / 4)) & (mismatch <= bound)
    return smooth, close <= stiffness / 2 + allowed


def _spectrum_where(terrain: Terrain, x: Tensor, wanted: Tensor) -> Spectrum:
    return terrain.curvature.spectrum(x)


def _overwrite(spectra: Spectrum, rows: Tensor, newer: Spectrum) -> Spectrum:
    for field in fields(spectra):
        getattr(spectra, field.name)[rows] = getattr(newer, field.name)
    return spectra
