"""Clusters of identical atoms bound by a pair energy, with batched closed-form derivatives."""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ddcid_torch.problem.potential import Jump, Potential
from ddcid_torch.systems.clusters.rearrange import (
    doubled,
    grown,
    spread,
    symmetrised,
    to_core,
    to_hollow,
    twist,
)

# Atoms further apart than this many bond lengths do not hold a cluster together.
_BOND_CUTOFF = 2.0
_ASYMMETRIC_SHARE = 0.25
# Of the first three atoms' nine coordinates, the pinned frame keeps x₂, x₃ and y₃.
_UNPINNED = (3, 6, 7)


def free_coordinates(atoms: int, pinned: bool) -> list[int]:
    """Which of the `3 * atoms` Cartesian coordinates a point holds. The others are 0."""
    return [i for i in range(3 * atoms) if not pinned or i in _UNPINNED or i >= 9]


class Cluster(Potential):
    """g = Σᵢ<ⱼ u(rᵢⱼ). Points are the same up to rotation, reflection and renumbering.

    `x` holds the `3 * atoms` Cartesian coordinates. With `pinned`, atom 1 sits at the origin,
    atom 2 on the x axis and atom 3 in the xy plane, which leaves `3 * atoms - 6`.
    """

    closed_form = _autograd_free = True
    bond_length: float
    free: Tensor
    first: Tensor
    second: Tensor

    def __init__(self, atoms: int, *, pinned: bool = False) -> None:
        super().__init__()
        if atoms < 2:
            raise ValueError(f"a cluster needs at least 2 atoms, not {atoms}")
        self.atoms = atoms
        self.pinned = pinned
        free = free_coordinates(atoms, pinned)
        self.dim = len(free)
        self.group_size = 3 if self.dim % 3 == 0 else 1
        self.length_scale = self.bond_length
        first, second = torch.triu_indices(atoms, atoms, 1, device="cpu")
        self.register_buffer("free", torch.tensor(free, device="cpu"), persistent=False)
        self.register_buffer("first", first, persistent=False)
        self.register_buffer("second", second, persistent=False)

    def pair_energy(self, squared: Tensor) -> Tensor:
        """u, given r²."""
        raise NotImplementedError

    def pair_terms(self, squared: Tensor) -> tuple[Tensor, Tensor]:
        """u and u′/r, given r²."""
        raise NotImplementedError

    def pair_stiffness(self, squared: Tensor) -> Tensor:
        """(u″ − u′/r)/r², given r²."""
        raise NotImplementedError

    def positions(self, x: Tensor) -> Tensor:
        """Cartesian coordinates `(..., atoms, 3)` of `(..., n)` points."""
        if self.pinned:
            x = x.new_zeros((*x.shape[:-1], 3 * self.atoms)).index_copy(-1, self.free, x)
        return x.reshape(*x.shape[:-1], self.atoms, 3)

    def coordinates(self, positions: Tensor) -> Tensor:
        """The points `(..., n)` that have the shapes `(..., atoms, 3)`."""
        if not self.pinned:
            return positions.flatten(-2)
        positions = positions - positions[..., :1, :]
        frame, _ = torch.linalg.qr(positions[..., 1:3, :].mT, mode="complete")
        return torch.matmul(positions, frame).flatten(-2)[..., self.free.to(positions.device)]

    def forward(self, x: Tensor) -> Tensor:
        positions = self.positions(x)
        offsets = positions[self.first] - positions[self.second]
        return self.pair_energy((offsets**2).sum(dim=-1)).sum()

    def batch_gradient(self, x: Tensor) -> tuple[Tensor, Tensor]:
        axes = self._axes(x)
        return self._assemble(axes, *self.pair_terms(_squared_distances(axes)))

    def batch_hessian(self, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        axes = self._axes(x)
        squared = _squared_distances(axes)
        energy, slope = self.pair_terms(squared)
        value, gradient = self._assemble(axes, energy, slope)
        offsets = axes[..., :, None] - axes[..., None, :]
        weighted = offsets * self.pair_stiffness(squared).neg_()[:, None]
        blocks = weighted[:, :, None] * offsets[:, None]  # (B, 3, 3, atoms, atoms)
        for axis in range(3):
            blocks[:, axis, axis] -= slope
        blocks.diagonal(dim1=3, dim2=4).sub_(blocks.sum(dim=4))
        hessian = blocks.permute(0, 3, 1, 4, 2).reshape(len(x), 3 * self.atoms, 3 * self.atoms)
        if self.pinned:
            hessian = hessian[:, self.free][:, :, self.free]
        return value, gradient, hessian

    def rigid_motions(self, x: Tensor) -> Tensor | None:
        if self.pinned:
            return None
        shifts = torch.eye(3, dtype=x.dtype, device=x.device) / math.sqrt(self.atoms)
        shifts = shifts.repeat(self.atoms, 1).expand(len(x), -1, -1)
        return torch.cat([shifts, self._turns(self._centred(x))], dim=2)

    def sample(self, count: int, generator: torch.Generator) -> Tensor:
        """Compact shapes: atoms drawn in a ball at liquid density, then pushed apart."""
        options: dict[str, Any] = {"dtype": torch.float64, "device": generator.device}
        ball = torch.randn(count, self.atoms, 3, generator=generator, **options)
        radii = torch.rand(count, self.atoms, 1, generator=generator, **options) ** (1 / 3)
        positions = ball / ball.norm(dim=2, keepdim=True) * radii * 0.45 * self.atoms ** (1 / 3)
        # One in three is drawn out or flattened, as some passes are far from round.
        stretch = (0.8 * torch.randn(count, 1, 3, generator=generator, **options)).exp()
        stretch = stretch / stretch.prod(dim=2, keepdim=True) ** (1 / 3)
        odd = torch.rand(count, 1, 1, generator=generator, **options) < 1 / 3
        positions = spread(torch.where(odd, positions * stretch, positions))
        return self.coordinates(positions * self.bond_length)

    def admits(self, x: Tensor) -> Tensor:
        """Whether each cluster is in one piece and, if pinned, has a frame."""
        squared = _squared_distances(self._centred(x).mT)
        linked = (squared < (_BOND_CUTOFF * self.bond_length) ** 2).to(x.dtype)
        reached = linked[:, :1].clone()
        reached[:, 0, 0] = 1
        while True:
            grown = (reached + reached @ linked).clamp(max=1)
            if torch.equal(grown, reached):
                break
            reached = grown
        whole = reached.bool().all(dim=2)[:, 0]
        if self.pinned and self.atoms > 2:
            # With the first three atoms in line, pinning forbids a bend and so hides its mode.
            whole &= x[:, 2].abs() > 1e-3 * self.bond_length
        return whole

    def fingerprint(self, x: Tensor) -> Tensor:
        """Sorted per-atom sums of distances, which no rigid motion or renumbering changes."""
        positions = self.positions(x)
        distances = (positions[:, :, None] - positions[:, None]).norm(dim=3)
        nearness = torch.exp(-distances / self.bond_length)
        crowding = nearness.sum(dim=2, keepdim=True)
        features = torch.cat(
            [distances.mean(dim=2, keepdim=True), crowding, nearness @ crowding / self.atoms], dim=2
        )
        return features.sort(dim=1).values.flatten(1)

    def align(self, x: Tensor, reference: Tensor) -> Tensor:
        from ddcid_torch.systems.clusters.superpose import superpose  # SciPy is slow to import

        return self.coordinates(superpose(self.positions(x), self.positions(reference)))

    def describe(self) -> dict[str, Any]:
        return {**super().describe(), "atoms": self.atoms, "pinned": self.pinned}

    def _jumps(self) -> Sequence[Jump]:
        moves = (to_hollow, to_core, twist) if self.atoms > 3 else ()
        return [partial(self._rearranged, move) for move in moves]

    def _symmetric_sample(self, count: int, generator: torch.Generator) -> Tensor | None:
        # Steps in pinned coordinates do not keep a symmetry.
        if self.atoms <= 3 or self.pinned:
            return None
        return self._rearranged(doubled, self.sample(count, generator), generator)

    def _low_sample(self, count: int, generator: torch.Generator, varied: bool) -> Tensor | None:
        if self.atoms <= 3:
            return None
        if not varied:
            return self.coordinates(grown(count, self.atoms, generator).double() * self.bond_length)
        x = self.sample(count, generator)
        plain = torch.rand(count, 1, generator=generator, device=x.device) < _ASYMMETRIC_SHARE
        return torch.where(plain, x, self._rearranged(symmetrised, x, generator))

    def _rearranged(self, move: Jump, x: Tensor, generator: torch.Generator) -> Tensor:
        moved = move(self.positions(x) / self.bond_length, generator)
        return self.coordinates(moved * self.bond_length)

    def _turns(self, positions: Tensor) -> Tensor:
        """Rotations `(B, n, 3)` of `(B, atoms, 3)` positions about the origin."""
        positions = positions.nan_to_num(0.0, 0.0, 0.0)
        # Turns about the principal axes are orthogonal to each other, and if centred to the shifts.
        _, principal = torch.linalg.eigh(positions.mT @ positions)
        turns = torch.linalg.cross(principal[:, None], positions[..., None], dim=2).flatten(1, 2)
        norms = turns.square().sum(dim=1, keepdim=True).sqrt()
        # A linear cluster has no turn about its own axis.
        present = norms > torch.finfo(positions.dtype).eps ** (1 / 3) * self.bond_length
        result: Tensor = turns * torch.where(present, 1 / norms, 0.0)
        return result

    def _centred(self, x: Tensor) -> Tensor:
        positions = self.positions(x)
        return positions - positions.mean(dim=1, keepdim=True)

    def _axes(self, x: Tensor) -> Tensor:
        """Coordinates `(B, 3, atoms)` from the first atom, which keeps rounding small."""
        axes = self.positions(x).mT
        return axes.contiguous() - axes.narrow(2, 0, 1)

    def _assemble(self, axes: Tensor, energy: Tensor, slope: Tensor) -> tuple[Tensor, Tensor]:
        own = axes * slope.sum(dim=1, keepdim=True)
        gradient = own.baddbmm_(axes, slope, alpha=-1).mT.flatten(1)
        return energy.sum(dim=(1, 2)).mul_(0.5), gradient[:, self.free] if self.pinned else gradient


def _squared_distances(axes: Tensor) -> Tensor:
    """r² `(B, atoms, atoms)` from `(B, 3, atoms)`. An atom is infinitely far from itself."""
    x, y, z = (axes.unsqueeze(3) - axes.unsqueeze(2)).unbind(dim=1)
    squared = (x * x).addcmul_(y, y).addcmul_(z, z)
    squared.diagonal(dim1=1, dim2=2).fill_(math.inf)
    return squared


class LennardJones(Cluster):
    """u = 4 (r⁻¹² − r⁻⁶)."""

    bond_length = 2 ** (1 / 6)

    def pair_energy(self, squared: Tensor) -> Tensor:
        return 4 * (squared**-6 - squared**-3)

    def pair_terms(self, squared: Tensor) -> tuple[Tensor, Tensor]:
        inverse = squared.reciprocal()
        sixth = inverse.pow(3)
        twelfth = sixth * sixth
        slope = torch.sub(sixth, twelfth, alpha=2).mul_(inverse).mul_(24)
        return twelfth.sub_(sixth).mul_(4), slope

    def pair_stiffness(self, squared: Tensor) -> Tensor:
        inverse = squared.reciprocal()
        sixth = inverse**3
        return (672 * sixth).sub_(192).mul_(sixth).mul_(inverse.square_())


class Morse(Cluster):
    """u = e (e − 2), where e = exp(ρ (1 − r)). A larger `rho` narrows the well."""

    bond_length = 1.0

    def __init__(self, atoms: int, rho: float = 6.0, *, pinned: bool = False) -> None:
        super().__init__(atoms, pinned=pinned)
        if not 0 < rho < math.inf:
            raise ValueError(f"rho must be positive, not {rho}")
        self.rho = float(rho)

    def pair_energy(self, squared: Tensor) -> Tensor:
        decay = torch.exp(self.rho * (1 - squared.sqrt()))
        return decay * (decay - 2)

    def pair_terms(self, squared: Tensor) -> tuple[Tensor, Tensor]:
        distance, decay = self._decay(squared)
        return (decay - 2).mul_(decay), (1 - decay).mul_(decay).div_(distance).mul_(2 * self.rho)

    def pair_stiffness(self, squared: Tensor) -> Tensor:
        distance, decay = self._decay(squared)
        return (
            2 * self.rho * decay * (self.rho * (2 * decay - 1) + (decay - 1) / distance) / squared
        )

    def describe(self) -> dict[str, Any]:
        return {**super().describe(), "rho": self.rho}

    def _decay(self, squared: Tensor) -> tuple[Tensor, Tensor]:
        distance = squared.sqrt()
        # exp is many times slower where it underflows, as it does on the diagonal.
        return distance, (1 - distance).mul_(self.rho).clamp_(min=-80).exp_()


def unpinned_cluster(description: dict[str, Any]) -> Cluster | None:
    """The built-in cluster that goes by this description, in Cartesian coordinates."""
    if description.get("name") == "Morse":
        return Morse(description["atoms"], description["rho"])
    return LennardJones(description["atoms"]) if description.get("name") == "LennardJones" else None
