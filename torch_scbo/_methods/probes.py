"""A first spread for each coordinate, from pairs that shift one coordinate at a time.

Each is tried at several spreads, from its tensor's guess downwards. It gets the spread at which the
loss responds about as much as it does to the others, whatever their units are.
"""

import dataclasses
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from .._common.host import to_device

MOST_PROBED = 256  # coordinates
_FEWEST_TRIES, _MOST_TRIES, _DECADES = 6, 12, 10  # for each coordinate, and the range they span
_TOLERANCE = 100.0  # the factor by which a response may differ from the usual one


def are_mixed(values: np.ndarray) -> bool:
    """Whether their sizes differ too much for one random draw, as when only some are 0."""
    if not (largest := abs(values).max()):
        return False
    sizes = abs(values) / largest
    sizes /= np.sqrt(np.mean(sizes**2))
    return bool(sizes.min() < 1e-3 / len(sizes) or np.exp(np.log(sizes).mean()) < 0.2)


@dataclasses.dataclass(frozen=True)
class Probe:
    """It takes as many rounds as the pairs need. The last pair of each stays at the centre."""

    coordinates: Sequence[int]
    values: Sequence[float]  # that they start with
    tries: Sequence[float]  # each coordinate's spreads in turn, narrowest first
    responses: Sequence[float] = ()  # to the tries so far: how far the loss moved, on either side
    level: float = 0.0  # the size of the loss at the centre

    @classmethod
    def of(
        cls, coordinates: list[int], values: list[float], widest: list[float], pairs: int
    ) -> "Probe":
        count = min(max((pairs - 1) // len(values), _FEWEST_TRIES), _MOST_TRIES)
        # A value of 0 has no size, and must not take that of a tiny neighbour.
        tops = np.where(values, widest, np.maximum(widest, 0.5))
        tries = np.outer(tops, np.logspace(-_DECADES, 0, count))
        return cls(coordinates, values, tries.flatten().tolist())

    @property
    def is_done(self) -> bool:
        return len(self.responses) == len(self.tries)

    def offsets(self, pairs: int, like: Tensor) -> Tensor:
        """For the next round, a row for each pair."""
        due, count = self._due(pairs), len(self.tries) // len(self.values)
        offsets = torch.zeros_like(like)
        columns = [self.coordinates[index // count] for index in due]
        offsets[[*range(len(due))], columns] = to_device(np.array(self.tries)[due], like)
        return offsets

    def after(self, losses: np.ndarray) -> "Probe":
        """From that round's losses, in which the two sides of a pair are neighbours."""
        sides = losses[: len(losses) // 2 * 2].reshape(-1, 2)
        with np.errstate(invalid="ignore", over="ignore"):
            gaps = abs(sides[: len(self._due(len(sides)))] - sides[-1, 0]).max(1)
        found = np.nan_to_num(gaps, nan=1e300).clip(max=1e300).tolist()
        level = float(np.nan_to_num(abs(sides[-1, 0])))
        return dataclasses.replace(self, responses=[*self.responses, *found], level=level)

    def spreads(self) -> np.ndarray:
        """Half of its own size suits a coordinate, unless its response there is unusual."""
        tries, responses = np.reshape([self.tries, self.responses], (2, len(self.values), -1))
        noise = _lower_quartile(responses[:, 0])
        responses = np.maximum.accumulate(np.where(responses > 4 * noise, responses, 0), 1)
        has_size = np.array(self.values) != 0
        spreads = np.where(
            has_size, np.minimum(np.abs(self.values) / 2, tries[:, -1]), tries[:, -1]
        )
        # One on the edge of the loss's domain fails at every spread, which tells nothing.
        telling = np.flatnonzero((responses[:, -1] > 0) & (responses[:, 0] < 1e300))
        if not len(telling):
            return spreads
        xs, ys = np.log(tries), np.log(responses.clip(min=1e-9 * responses[responses > 0].min()))
        at_own = np.array([np.interp(np.log(spreads[i]), xs[i], ys[i]) for i in telling])
        # A value that is nearly 0, as after an earlier run, is no guide to the others.
        guides = has_size[telling] & (np.exp(at_own) > 1e-4 * self.level)
        usual = _lower_quartile(at_own[guides] if guides.any() else ys[telling, -1])
        usual = usual if guides.any() else max(usual, np.log(1e-2 * self.level + 1e-300))
        slack = np.log(_TOLERANCE) * guides
        for i, wanted in zip(telling, at_own.clip(usual - slack, usual + slack), strict=True):
            # A response that has levelled off needs no wider spread.
            spreads[i] = np.exp(np.interp(min(wanted, ys[i, -1] - 0.1), ys[i], xs[i]))
            if not has_size[i] and ys[i, -1] - ys[i, -2] > 0.9 * (xs[i, -1] - xs[i, -2]):
                spreads[i] *= np.exp(np.clip(wanted - ys[i, -1], 0, np.log(_TOLERANCE)))
        return spreads

    def _due(self, pairs: int) -> range:
        return range(len(self.tries))[len(self.responses) :][: pairs - 1]


def _lower_quartile(values: np.ndarray) -> float:
    return float(np.sort(values)[(len(values) - 1) // 4])
