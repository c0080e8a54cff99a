"""The minima that swarms have found, and a search along each axis for those that they step over."""

import math

import torch
from torch import Tensor

from .._particles.layout import Bounds
from .objective import Best, Objective

_BETWEEN = torch.tensor([[0.13], [0.38], [0.62], [0.87]], dtype=torch.float64, device="cpu")
_GRID, _BASINS, _REFINEMENT = 40, 4, 16
_FRUITLESS_AXES = 4  # axes without a gain before the function is taken not to separate


class Minima:
    def __init__(self, objective: Objective) -> None:
        self._objective = objective
        self._found: list[Best] = []

    def places(self) -> Tensor:
        """Best first."""
        places = [found.place for found in sorted(self._found, key=lambda found: found.value)]
        return torch.stack(places) if places else self._objective.best.place[None][:0]

    def add(self, new: Best) -> None:
        """A swarm's best point, unless no hill or wall parts it from the nearest that is known."""
        if new.excess:
            return
        if self._found:
            low, high = self._objective.space.region(new.place)
            places = torch.stack([found.place for found in self._found])
            distance, index = ((places - new.place) / (high - low)).norm(dim=1).nan_to_num().min(0)
            old = self._found[index]
            if distance <= 1e-3 or not self._are_parted(old, new):
                self._found[index] = new if new.beats(old) else old
                return
        self._found.append(new)

    def _are_parted(self, a: Best, b: Best) -> bool:
        between = self._objective.exact(a.place.lerp(b.place, _BETWEEN))
        return bool(between.max() > max(a.value, b.value))


def sweep(
    objective: Objective, region: Bounds, generator: torch.Generator, least: float, batch: int
) -> bool:
    """Move the best point along one axis after another. Returns whether that gained `least`."""
    start, space = objective.best.value, objective.space
    order = torch.randperm(space.dim, generator=generator, device="cpu").tolist()
    for tried, axis in enumerate(order):
        if tried == _FRUITLESS_AXES and start - objective.best.value <= least:
            break
        low, high = (float(side[axis]) for side in region)
        if space.integers[axis] and high - low <= _GRID:
            every = _arange(math.ceil(low), high)
            _score(objective, objective.best.place, axis, every)
            continue
        _line(objective, axis, low, high, generator, batch)
        here, reach = float(objective.best.place[axis]), (high - low) / 12
        _line(objective, axis, max(here - reach, low), min(here + reach, high), generator, batch)
    return start - objective.best.value > least


def _line(
    objective: Objective, axis: int, low: float, high: float, generator: torch.Generator, batch: int
) -> None:
    """Score a grid, then divide the gaps around its best few local minima."""
    base, count = objective.best.place, _GRID + -_GRID % batch
    jitter = base.new_empty(()).uniform_(generator=generator)
    gap = (high - low) / count
    positions = low + gap * (_arange(0, count) + jitter)
    values = _score(objective, base, axis, positions)
    walled = torch.nn.functional.pad(values, (1, 1), value=torch.inf)
    minima = ((values <= walled[:-2]) & (values <= walled[2:])).nonzero().flatten()
    minima = minima[values[minima].argsort(stable=True)[:_BASINS]]
    positions, values = positions[minima], values[minima]
    each_side = max(1, batch // (2 * len(minima)))
    steps = _arange(1, each_side + 1).unsqueeze(1)
    while gap * count * _REFINEMENT > 1.001 * (high - low):
        gap /= each_side + 1
        trials = torch.cat([positions[None], positions - gap * steps, positions + gap * steps])
        scores = torch.cat([values, _score(objective, base, axis, trials[1:].flatten())])
        values, winners = scores.view(len(trials), -1).min(0)
        positions = trials.gather(0, winners.unsqueeze(0))[0]


def _score(objective: Objective, base: Tensor, axis: int, positions: Tensor) -> Tensor:
    places = base.repeat(len(positions), 1)
    places[:, axis] = positions
    return torch.from_numpy(objective.exact(places))


def _arange(start: float, stop: float) -> Tensor:
    return torch.arange(start, stop, dtype=torch.float64, device="cpu")
