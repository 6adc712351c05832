"""Ways to rebuild part of a cluster, which random displacements would take long to hit on.

Each takes positions `(B, atoms, 3)` in bond lengths, and knows nothing of the pair energy.
"""

import math

import torch
from torch import Tensor

# Hollows that are tried, for each atom.
_SITES = 4
# A hollow with an atom nearer than this is already taken.
_TAKEN = 0.8
# How near an atom may be to the axis round which it is repeated.
_CLEARANCE = 0.2
_HIGHEST_ORDER = 6
_PUSHES = 12


def to_hollow(positions: Tensor, generator: torch.Generator) -> Tensor:
    """Move a loosely bound atom to a hollow in the surface where it has many neighbours."""
    distances = _distances(positions, positions)
    moving = _loosest(distances, generator)
    site = _best_hollow(positions, distances, generator, ~moving[:, None])
    return torch.where(moving[..., None], site, positions)


def grown(count: int, atoms: int, generator: torch.Generator) -> Tensor:
    """Clusters built up from a triangle, each atom in a hollow with many neighbours."""
    positions = (
        torch.eye(3, device=generator.device, dtype=torch.float32).expand(count, 3, 3) / 2**0.5
    )
    positions = positions + 0.01 * _lots(positions, generator)
    for _ in range(atoms - 3):
        site = _best_hollow(positions, _distances(positions, positions), generator)
        positions = torch.cat([positions, site], dim=1)
    return positions


def to_core(positions: Tensor, generator: torch.Generator) -> Tensor:
    """Push a loosely bound atom into the middle, so that the core must reorder (Takeuchi)."""
    moving = _loosest(_distances(positions, positions), generator)
    site = positions.mean(dim=1, keepdim=True) + _lots(positions[:, :1], generator) - 0.5
    offsets = positions - site
    gaps = offsets.norm(dim=2, keepdim=True)
    return torch.where(moving[..., None], site, site + offsets * (gaps**3 + 0.4) ** (1 / 3) / gaps)


def twist(positions: Tensor, generator: torch.Generator) -> Tensor:
    """Cut the cluster with a plane, and turn one part about the plane's normal."""
    centred = positions - positions.mean(dim=1, keepdim=True)
    draws = _lots(positions.new_empty(len(positions), 1, 5), generator) - 0.5
    axis = torch.nn.functional.normalize(draws[..., :3], dim=2)
    heights = centred @ axis.mT
    angle, along = 2 * torch.pi * draws[..., 3:4], heights * axis
    turned = (centred - along) * angle.cos() + torch.linalg.cross(axis, centred) * angle.sin()
    return torch.where(heights > draws[..., 4:] + 0.3, turned + along + 0.3 * axis, centred)


def symmetrised(positions: Tensor, generator: torch.Generator) -> Tensor:
    """Keep one wedge of the cluster, and repeat it round a random axis, with a few atoms on that.

    The lowest structures are often symmetric (Wales), and symmetry leaves less to be found.
    """
    count, atoms, _ = positions.shape
    draws = _lots(positions.new_empty(count, 4, 3), generator)
    centred = positions - positions.mean(dim=1, keepdim=True)
    x, y, z = (centred @ torch.linalg.qr(draws[:, :3] - 0.5).Q).unbind(dim=2)
    choices = torch.tensor(_symmetries(atoms), device=positions.device)
    order, flip, axial = choices[(draws[:, 3, 0] * len(choices)).long()].T[:, :, None]
    slots, size = torch.arange(atoms, device=positions.device), (atoms - axial) // order
    copy, azimuth = slots // size, torch.atan2(y, x)
    source = azimuth.argsort(dim=1).gather(1, slots % size)
    angle = azimuth.gather(1, source) + 2 * math.pi * copy.to(x.dtype) / order
    radius = torch.hypot(x, y).gather(1, source).clamp(min=_CLEARANCE) * (copy < order)
    height = torch.where(
        copy < order, z.gather(1, source) * flip**copy, slots - atoms + (axial + 1) / 2
    )
    whole = spread(torch.stack([radius * angle.cos(), radius * angle.sin(), height], dim=2))
    # Exact symmetry would hold the descent on a ridge.
    return whole + 0.02 * _lots(whole, generator)


def doubled(positions: Tensor, generator: torch.Generator) -> Tensor:
    """Keep half the cluster, and repeat it exactly, by a reflection or a half turn.

    A saddle between two images of one minimum often has the symmetry that swaps them. It is then
    a minimum among the shapes with that symmetry, where climbs may seldom reach it.
    """
    count, atoms, _ = positions.shape
    draws = _lots(positions.new_empty(count, 4, 3), generator)
    centred = positions - positions.mean(dim=1, keepdim=True)
    turned = centred @ torch.linalg.qr(draws[:, :3] - 0.5).Q
    turns, lot = draws[:, 3, :1] < 0.5, draws[:, 3, 1:2]
    # A reflection reverses the first axis, and a half turn the first two.
    reversed_axes = torch.cat([torch.ones_like(turns), turns, torch.zeros_like(turns)], 1)[:, None]
    # About so many atoms fit on the axis, or in the mirror.
    room = 1.3 * atoms ** torch.where(turns, 1 / 3, 2 / 3)
    pairs = ((atoms - lot * (room + 1)) / 2).ceil().long().clamp(1, atoms // 2)
    slots = torch.arange(atoms, device=positions.device)
    # Those furthest along the first axis are repeated, and the next ones become their own images.
    ranked = _pick(turned, turned[..., 0].argsort(dim=1, descending=True))
    kept = _pick(ranked, torch.where(slots < pairs, slots, slots - pairs))
    signs = torch.where(slots < pairs, 1, -1) * (slots < 2 * pairs)
    return spread(torch.where(reversed_axes, kept * signs[..., None], kept))


def spread(positions: Tensor) -> Tensor:
    """Push overlapping atoms apart."""
    for _ in range(_PUSHES):
        distances = _distances(positions, positions)
        overlap = (distances.reciprocal() - 1).nan_to_num_(posinf=0).clamp_(min=0)
        push = overlap.sum(dim=2, keepdim=True) * positions - overlap @ positions
        positions = positions + 0.4 * push
    return positions


def _symmetries(atoms: int) -> list[tuple[int, int, int]]:
    """(copies, −1 if every other copy is upside down, atoms on the axis) for all that fit."""
    diameter = int(1.3 * atoms ** (1 / 3)) + 1
    return [
        (order, flip, axial)
        for order in range(2, _HIGHEST_ORDER + 1)
        for flip in ((1,) if order % 2 else (1, -1))
        for axial in range(atoms % order, min(diameter, atoms - order) + 1, order)
    ]


def _loosest(distances: Tensor, generator: torch.Generator) -> Tensor:
    """A mask `(B, atoms)` of one atom among those with the fewest neighbours."""
    bonds = _bonding(distances).sum(dim=2)
    bonds = bonds + 1.5 * _lots(bonds, generator)
    return bonds == bonds.amin(dim=1, keepdim=True)


def _best_hollow(
    positions: Tensor, distances: Tensor, generator: torch.Generator, staying: Tensor | float = 1.0
) -> Tensor:
    sites = _hollows(positions, distances, generator)
    gaps = _distances(sites, positions)
    bonds = (_bonding(gaps) * staying).sum(dim=2)
    merit = bonds + 0.5 * _lots(bonds, generator) - 100 * (_TAKEN - gaps.amin(dim=2)).clamp(min=0)
    return _pick(sites, merit.argmax(dim=1)[:, None])


def _hollows(positions: Tensor, distances: Tensor, generator: torch.Generator) -> Tensor:
    """Places `(B, sites, 3)` about one bond away from each of three neighbouring atoms."""
    apart = distances.masked_fill(distances == 0, 100.0)
    from_first = apart.repeat(1, _SITES, 1)
    second = (from_first + _lots(from_first, generator) / 2).argmin(dim=2)
    third = (from_first + _pick(apart, second) + _lots(from_first, generator) / 2).argmin(dim=2)
    a, b, c = positions.repeat(1, _SITES, 1), _pick(positions, second), _pick(positions, third)
    normal = torch.nn.functional.normalize(torch.linalg.cross(b - a, c - a), dim=2)
    middle = (a + b + c) / 3
    outward = (middle - positions.mean(dim=1, keepdim=True)).mul_(normal).sum(dim=2, keepdim=True)
    return middle + math.sqrt(2 / 3) * normal * torch.where(outward < 0, -1, 1)


def _bonding(distances: Tensor) -> Tensor:
    """1 for neighbours, and fading to 0 at about the distance of second neighbours."""
    return ((1.5 - distances) / 0.35).clamp_(0, 1)


def _distances(a: Tensor, b: Tensor) -> Tensor:
    return torch.cdist(a, b, compute_mode="donot_use_mm_for_euclid_dist")


def _pick(rows: Tensor, choices: Tensor) -> Tensor:
    return rows.gather(1, choices[..., None].expand(-1, -1, rows.shape[2]))


def _lots(like: Tensor, generator: torch.Generator) -> Tensor:
    return torch.rand(like.shape, generator=generator, dtype=like.dtype, device=like.device)
