"""The ways down from a smooth critical point that has no negative eigenvalue."""

import scipy
import torch
from torch import Tensor

from ddcid_torch.certify.candidates import Certificate
from ddcid_torch.certify.thresholds import CLEAR_RISE
from ddcid_torch.curvature.local_model import normal, unit
from ddcid_torch.search.context import SearchContext

# For each number of zero modes that is examined: the directions drawn on their sphere, and the
# angle within which two are neighbours. That is several times the gaps between them.
_SAMPLING = {2: (400, 0.12), 3: (1500, 0.25)}
# The sphere's radii, in length scales. The ways must be as many on both.
_RADII = (3e-3, 1e-2)
# Regions may touch at their rims, as those of xyz do, so only what is this share as deep counts.
_DEPTH = 0.1


def ways_down(context: SearchContext, certificate: Certificate) -> Tensor:
    """A step `(ways, n)` into each of the regions round one point in which g is lower.

    There are three at the monkey saddle x³ − 3xy², and one at the inflection x³.
    """
    spectrum = certificate.spectrum
    null = spectrum.modes[0, certificate.zero[0]]
    if len(null) not in _SAMPLING:
        return null[:0]
    count, angle = _SAMPLING[len(null)]
    directions = unit(normal(null.new_empty(count, len(null)), context.generator)) @ null
    level = spectrum.value - CLEAR_RISE * context.scales.value_noise(spectrum)
    found = []
    for radius in _RADII:
        steps = radius * context.scales.length * directions
        values, _ = context.objective.gradient(spectrum.x + steps)
        deep = (values < level) & (values < spectrum.value.lerp(values.min(), _DEPTH))
        lower = values.argsort()[: int(deep.sum())]
        neighbours = (torch.cdist(directions[lower], directions[lower]) < angle).cpu().numpy()
        regions, labels = scipy.sparse.csgraph.connected_components(neighbours, directed=False)
        found.append(steps[lower[[int((labels == k).argmax()) for k in range(regions)]]])
    return found[-1] if len(found[0]) == len(found[-1]) else null[:0]
