"""Lay one cluster over another by shifting, turning, reflecting and renumbering it."""

import itertools

import numpy as np
import torch
from scipy.linalg import orthogonal_procrustes
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist
from scipy.spatial.transform import Rotation
from torch import Tensor

_FIRST_GUESSES = 60
_ROUNDS = 5


def superpose(positions: Tensor, reference: Tensor) -> Tensor:
    """The image of `(atoms, 3)` positions nearest to `reference`, from many first guesses."""
    moving, target = (p.detach().cpu().double().numpy() for p in (positions, reference))
    centre = target.mean(axis=0)
    moving, target = moving - moving.mean(axis=0), target - centre
    turns = [np.eye(3), *Rotation.random(_FIRST_GUESSES, np.random.default_rng(0)).as_matrix()]
    images = []
    for turn, mirror in itertools.product(turns, (1, -1)):
        image = mirror * moving @ turn
        for _ in range(_ROUNDS):
            image = image[linear_sum_assignment(cdist(target, image, "sqeuclidean"))[1]]
            image = image @ orthogonal_procrustes(image, target)[0]
        images.append(image)
    best = min(images, key=lambda image: float(((image - target) ** 2).sum()))
    return torch.from_numpy(best + centre).to(positions)
