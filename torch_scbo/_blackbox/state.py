"""What a black box remembers, and how that is stored in its buffers.

Loaders expect each key of a `state_dict()` to be a buffer of a fixed shape, and `DataParallel`
keeps only what a replica writes in place. The buffers hold plain float32 numbers, and sizes as
logarithms, so that the mean of two states is a state too.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .spread import Spread, Votes

Axes = tuple[int, ...]
FORMAT = 3
BUFFERS = ("format", "seed", "calls", "adapted")
_EXACT = 2**24  # float32 cannot count further, so `calls` then starts again
_LARGEST_LOG = 700.0


class BoxState(NamedTuple):
    seed: float
    calls: int = 0  # that have estimated a gradient
    ndim: int = 0  # of the input that `axes` were found for
    axes: Axes = ()  # along which no test has shown a coupling
    is_smooth: bool = True  # as far as the last survey showed
    symmetry: float = 0.0  # the evidence that the Jacobian of `fun` is symmetric
    spread: Spread = Spread()

    def knows(self, ndim: int) -> bool:
        """Whether `axes` hold for such an input. An elementwise function stays so with fewer."""
        return ndim == self.ndim or ndim < self.ndim == len(self.axes)


def encoded(state: BoxState, names: Sequence[str] = BUFFERS) -> dict[str, Tensor]:
    spread = state.spread
    log_scale = math.log(spread.scale) if spread.scale else -_LARGEST_LOG
    adapted = [math.log(spread.size), log_scale, spread.annealing, spread.silence, *spread.votes]
    adapted += [state.ndim, state.is_smooth + sum(2 << axis for axis in state.axes), state.symmetry]
    values = dict(zip(BUFFERS, (FORMAT, state.seed, state.calls % _EXACT, adapted), strict=True))
    return {name: torch.from_numpy(np.array(values[name], np.float32)) for name in names}


def decoded(numbers: Sequence[float], rules: type[Spread]) -> BoxState | None:
    """From the buffers' numbers in a row. None if they are no state, as in unfilled memory."""
    format, seed, calls, *adapted = numbers
    if len(adapted) != 9 or not all(map(math.isfinite, adapted)) or not abs(format - FORMAT) < 0.5:
        return None
    log_size, log_scale, annealing, silence, small, large, ndim, bits, symmetry = adapted
    if max(abs(log_size), abs(log_scale)) > 1.01 * _LARGEST_LOG or annealing <= 0:
        return None
    size, scale, votes = math.exp(log_size), math.exp(log_scale), Votes(small, large)
    ndim = min(max(0, round(ndim)), 64)
    axes = tuple(axis for axis in range(ndim) if round(bits) & 2 << axis)
    spread = rules(size, scale, min(annealing, 1.0), silence, votes)
    calls = int(calls) if 0 <= calls < _EXACT else 0
    return BoxState(seed, calls, ndim, axes, round(bits) % 2 == 1, symmetry, spread)
