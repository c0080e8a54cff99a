"""A global search along each axis, which finds basins that a round swarm steps over."""

import torch
from torch import Tensor

from .objective import Objective

_GRID, _BASINS, _REFINEMENTS = 40, 4, 4
_PATIENCE = 4  # axes without a gain before the function is taken not to separate


def sweep(objective: Objective, generator: torch.Generator, ftol: float) -> bool:
    """Move the best point along one axis after another. Returns whether that improved it."""
    low, high = objective.bounds
    start = objective.best_value
    for tried, axis in enumerate(torch.randperm(len(low), generator=generator).tolist()):
        if tried == _PATIENCE and not _gained(start, objective, ftol):
            break
        _line(objective, axis, float(low[axis]), float(high[axis]), generator)
        here, reach = float(objective.best_x[axis]), float(high[axis] - low[axis]) / 12
        near = max(here - reach, float(low[axis])), min(here + reach, float(high[axis]))
        _line(objective, axis, *near, generator)
    return _gained(start, objective, ftol)


def _gained(start: float, objective: Objective, ftol: float) -> bool:
    return start - objective.best_value > 1000 * ftol


def _line(
    objective: Objective, axis: int, low: float, high: float, generator: torch.Generator
) -> None:
    """Score a grid, then halve the gaps around its best few local minima."""
    base = objective.best_x

    def score(places: Tensor) -> Tensor:
        points = base.repeat(len(places), 1)
        points[:, axis] = places
        return objective.exact(points)

    jitter = torch.rand((), dtype=torch.float64, generator=generator)
    gap = (high - low) / _GRID
    places = low + gap * (torch.arange(_GRID, dtype=torch.float64) + jitter)
    values = score(places)
    walled = torch.nn.functional.pad(values, (1, 1), value=torch.inf)
    minima = ((values <= walled[:-2]) & (values <= walled[2:])).nonzero().flatten()
    minima = minima[values[minima].argsort(stable=True)[:_BASINS]]
    places, values = places[minima], values[minima]
    for _ in range(_REFINEMENTS):
        gap /= 2
        trials = torch.stack([places, places - gap, places + gap])
        scores = torch.cat([values, score(trials[1:].flatten())]).view(3, -1)
        values, winners = scores.min(0)
        places = trials.gather(0, winners.unsqueeze(0))[0]
