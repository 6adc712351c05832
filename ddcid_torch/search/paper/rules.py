"""The paper's constants, and a named value for each one that it leaves open."""

from dataclasses import dataclass


@dataclass(frozen=True, kw_only=True)
class Rules:
    alpha: float = 1.0
    """The amplitude α of the noise, in the units of x. Published."""

    first_step: float = 1.0
    """The step size h with which a search begins. Published."""

    min_step: float = 2.0**-26
    """A search that would need a smaller h is abandoned. Published."""

    max_step: float = 2.0**5
    """h is never doubled beyond this. Published."""

    gradient_steps: int = 5
    """Gradient steps that are taken before double descent is tried again. Published."""

    threshold_cap: float = 0.9
    """Caps the threshold √n/10, which from n = 100 would rule out double descent altogether."""

    max_dampings: int = 10
    """Halvings of h in one double-descent step, beyond which gradient steps take over."""

    sufficient_decrease: float = 1e-4
    """An appreciable decrease is this share of what the slope promises (Armijo's rule)."""

    diffusion_steps: int = 10
    """Diffusive steps after which the noise goes off, even if the inertia has not changed."""

    atol: float = 1e-8
    """The stopping rule's absolute tolerance, on both the gradient and the step."""

    rtol: float = 1e-12
    """Its relative tolerance. Tiny, because ‖∇g(x₀)‖ is huge where atoms overlap."""

    repeat_tolerance: float = 1e-5
    """Eigenvalues count as repeated if they differ by at most this share of the largest |λ|."""

    def check(self) -> None:
        if not self.min_step <= self.first_step <= self.max_step:
            raise ValueError("method setting first_step must lie between min_step and max_step")
        for name, limit in (("threshold_cap", 1.0), ("sufficient_decrease", 0.5)):
            if (value := getattr(self, name)) >= limit:
                raise ValueError(f"method setting {name} must be below {limit}, not {value}")
