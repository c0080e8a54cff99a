"""How far the particles shift: wide enough to find jumps, and too narrow to move the optimum."""

import dataclasses
import math

import numpy as np
import torch.nn.functional as F
from torch import Tensor

from .._common.host import to_host
from .._dynamics.scales import NARROW_RADIUS

# How far shifting may raise the mean loss, as a share of the mean change.
_BIAS, _BIAS_ON_JUMPS = 0.01, 0.9
_RATE, _RATE_ON_JUMPS = 0.3, 0.02  # the largest change of the logarithm in a call
_FIRST_RESPONDING = 0.7  # the share of the samples that some particle should take across a jump
_FIRST_SHARE = 2.0  # of the outputs' deviation, below which a spread on jumps need not fall
_FIRST_SHARPNESS, _LAST_SHARPNESS = 12.0, 1.0
_FULL_BATCH = 32  # a smaller one says less, and counts as part of a call
_ANNEALING_DELAY = 100  # calls
_FAILING = 0.25  # the share of the particles that may leave the function's domain
_MEMORY = 0.8
_UNEVEN = 0.7  # by which the logarithm of an element's effect may differ from the mean's
# What float32 can hold: these multiply.
_OCTAVES, _LARGEST_SIZE, _LARGEST_LOG_FACTOR = 40, 1e15, 15


@dataclasses.dataclass(frozen=True)
class Spread:
    size: float
    columns: Tensor  # the logarithm of each element's factor; it broadcasts against a sample
    calls: int = 0
    age: float = 0.0  # in full batches
    responding: float = _FIRST_RESPONDING
    change: float = 0.0  # fading norms of the first particle's changes,
    unpredicted: float = 0.0  # and of the part that the narrow one did not predict
    saturation: float = 0.0  # 1 if the narrow particle does all that the wide one does
    plateau: float = 0.0  # how many octaves have been searched since a loss last changed

    @property
    def current(self) -> float:
        """On a plateau it looks ever wider and ever narrower, by turns."""
        return self.size * 2.0 ** (int(self.plateau) % _OCTAVES * (-1) ** self.calls)

    @property
    def is_flat(self) -> bool:
        return self.plateau >= _OCTAVES

    @property
    def on_jumps(self) -> bool:
        return self.unpredicted >= self.change / 2

    @property
    def sharpness(self) -> float:
        """A sharp β keeps rare classes in reach at first, but it would move the optimum."""
        return max(_LAST_SHARPNESS, _FIRST_SHARPNESS * self._annealing**2) if self.on_jumps else 0.0

    @property
    def _annealing(self) -> float:
        """It falls from 1, as the paper's μ does."""
        return (1 + self.age / _ANNEALING_DELAY) ** -0.5

    def fitted(self, output: Tensor) -> "Spread":
        """On the output's device. The elements along an axis of varying length share one factor."""
        columns, shape = self.columns.to(output), output.shape[1:]
        if columns.ndim != len(shape):
            columns = output.new_zeros(shape)
        for axis, length in enumerate(shape):
            if columns.shape[axis] != length:
                columns = columns.mean(axis, keepdim=True)
        return dataclasses.replace(self, columns=columns)

    def observed(self, changes: np.ndarray) -> "Spread":
        """With what the first pair and the narrow particle, which is last, say of the loss."""
        three = changes[[0, 1, -1]]
        plus, minus, narrow = three[:, ~np.isnan(three).any(0)]
        odd, slope = (plus - minus) / 2, narrow / NARROW_RADIUS
        # The slope predicts the change beside a kink, and its odd part on a parabola.
        missed = abs(np.stack([plus - slope, 2 * (odd - slope), plus])).min(0)
        missed = np.where(narrow, missed, plus)  # a continuous loss would have changed a little
        memory = _MEMORY ** _weight(changes)
        saturation = np.clip(odd @ narrow / norm, -1, 1) if (norm := odd @ odd) else 0.0
        return dataclasses.replace(
            self,
            change=math.hypot(memory * self.change, *plus),
            unpredicted=math.hypot(memory * self.unpredicted, *missed),
            saturation=memory * self.saturation + (1 - memory) * float(saturation),
        )

    def adapted(self, changes: np.ndarray, effects: Tensor, output: Tensor) -> "Spread":
        """From the pairs' (particle, sample) `changes`, and each element's part in them."""
        failing, changes = np.isnan(changes).mean(), np.nan_to_num(changes)
        weight, largest = _weight(changes), abs(changes).max(0)
        responding = float((largest > largest.mean() / 10).mean())  # not by a continuous term alone
        later = dataclasses.replace(
            self,
            calls=self.calls + 1,
            age=self.age + weight,
            responding=self.responding + weight * (responding - self.responding),
        )
        if not changes.any():
            searched = 0.5 if self.plateau >= 1 else weight
            return dataclasses.replace(later, plateau=self.plateau + searched)
        growth = -_RATE if failing > _FAILING else later._growth(changes, output, weight)
        size = min(max(self.current * math.exp(growth), 1 / _LARGEST_SIZE), _LARGEST_SIZE)
        columns = _evened(self.columns, effects, weight)
        return dataclasses.replace(later, size=size, columns=columns, plateau=0.0)

    def _growth(self, changes: np.ndarray, output: Tensor, weight: float) -> float:
        bias = float(changes.mean() / abs(changes).mean())
        if not self.on_jumps:
            return -_RATE * min(1.0, max(0.0, abs(bias) / _BIAS - 1))
        shortfall = max(-1.0, 1 - self.responding / (_FIRST_RESPONDING * self._annealing))
        if shortfall < 0 and bias < _BIAS_ON_JUMPS and self._is_narrow_beside(output):
            shortfall = 0.0
        return weight * (_RATE_ON_JUMPS * shortfall - _RATE * max(0.0, self.saturation) ** 2)

    def _is_narrow_beside(self, output: Tensor) -> bool:
        """Outputs that can grow do so, and then a spread that also fell would overfit."""
        deviation = (output / self.columns.exp()).nan_to_num_(0, 0, 0).std(correction=0)
        return self.current < _FIRST_SHARE * self._annealing**2 * float(to_host(deviation))


def _weight(changes: np.ndarray) -> float:
    return min(1.0, changes.shape[1] / _FULL_BATCH)


def _evened(columns: Tensor, effects: Tensor, weight: float) -> Tensor:
    """Narrow the elements that move the loss far more than the others do, and widen those."""
    effect = effects.abs().sum(0).sum_to_size(columns.shape)
    excess = (effect / effect.mean()).nan_to_num(1.0).log().clamp(-3, 3)
    columns = columns - weight * _RATE * F.softshrink(excess, _UNEVEN)
    return (columns - columns.mean()).clamp(-_LARGEST_LOG_FACTOR, _LARGEST_LOG_FACTOR)
