"""One swarm's descent: a logsumexp consensus that adapts its spread and its covariance."""

import collections
import math

import numpy as np
import torch
from torch import Tensor

from .._dynamics import covariance
from .._dynamics.ranking import Ranking
from .objective import Objective

_BETA = 7.0  # on ranks in (0, 1): about 2 in 7 particles carry the weight


def descend(
    objective: Objective,
    centre: Tensor,
    size: float,
    count: int,
    generator: torch.Generator,
    *,
    xtol: float,
    ftol: float,
) -> None:
    """Run `count` particles from `centre`, spread over `size` of the box, until they settle.

    The path rule and the learning rates follow CMA-ES.
    """
    low, high = objective.bounds
    dim, width, first_size = len(centre), high - low, size
    factor = torch.eye(dim, dtype=torch.float64)
    path = torch.zeros_like(centre)
    effective = 1 / float(np.square(Ranking.of(np.arange(count)).weights(_BETA)).sum())
    path_rate = (effective + 2) / (dim + effective + 5)
    damping = 1 + path_rate + 2 * max(0.0, math.sqrt((effective - 1) / (dim + 1)) - 1)
    path_stretch = 2 / ((dim + 1.3) ** 2 + effective)
    swarm_stretch = min(0.8, 2 * (effective - 1.75 + 1 / effective) / ((dim + 2) ** 2 + effective))
    typical_length = math.sqrt(dim) * (1 - 1 / (4 * dim))
    recent: collections.deque[float] = collections.deque(maxlen=10 + 10 * dim // count)
    record, stalled = math.inf, 0

    while True:
        normal = torch.randn(count, dim, dtype=torch.float64, generator=generator)
        normal = covariance.whiten(normal)
        offsets = normal @ factor.T * size
        points = centre + offsets * width
        values = objective.smoothed(points, min(1.0, size / first_size))

        ranks = Ranking.of(values.numpy()).ranks
        outside = ((points - points.clamp(low, high)) / (width * size)).square().sum(1).numpy()
        ranking = Ranking.of(ranks + 0.1 * outside)  # clamped particles lose by their overshoot
        good, bad = (torch.from_numpy(ranking.weights(beta)) for beta in (_BETA, -_BETA))
        centre = good @ points
        pull = good @ normal * math.sqrt(path_rate * (2 - path_rate) * effective)
        path = (1 - path_rate) * path + pull

        change = (normal.T * ((good - bad) * swarm_stretch)) @ normal
        length = float(path.norm()) / typical_length
        along = path_stretch / max(1.0, length**2 / 2)
        change.addr_(path, path, alpha=along).diagonal().sub_(path_stretch)
        factor = covariance.stretch(factor, change)
        widest = float(factor.norm(dim=1).max())
        factor /= widest
        size = min(1.0, size * widest * math.exp(min(1.0, path_rate / damping * (length - 1))))

        best, median = float(values.min()), float(values.median())
        recent.append(best)
        record, stalled = (median, 0) if median < record else (record, stalled + 1)
        swing = max(max(recent), median) - min(recent)
        # There is no use in polishing a minimum that is clearly worse than one already found.
        enough = max(ftol, 1e-3 * (min(recent) - objective.best_value))
        settled = len(recent) == recent.maxlen and not swing > enough
        if settled or size < xtol or stalled > 60 + 30 * dim // count:
            return
