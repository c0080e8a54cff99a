"""The step size, as a share of the weights' norm. It is one number for the whole model.

It decays as 1 / √age, after a warm-up that an evolution path drives, as in CMA-ES.
"""

import dataclasses
import math
import statistics
from collections.abc import Sequence
from typing import NamedTuple

_NOMINAL, _DELAY = 0.5, 20  # the step is _NOMINAL / √(age + _DELAY)
_COLD = 0.03  # the share of that which a run starts with, and a trained net keeps
_STEADY = 0.6  # a mean cosine with the path that noise does not reach
_RELEASE = 1.02  # of the brake, in a step
_MOMENTUM, _COHERENT = 0.9, 0.25
_LEAST_MOMENTUM = 0.05  # that is worth a copy of the weights
_AVERAGING = 8  # the weights are a mean of the iterates, in which one of age t counts as t^8


class Agreement(NamedTuple):
    """Of one matrix's gradient with its earlier ones."""

    with_path: float  # a cosine
    of_free: float  # its part that the held weights do not explain
    with_last: float  # the product with the last gradient, in units of the loss
    power: float  # what that would be if they were equal

    @classmethod
    def of(cls, numbers: Sequence[float], lr: float) -> "Agreement":
        square, with_last, with_path, last_square, path_square, free_square, rate = numbers
        cosine = with_path / (math.sqrt(square * path_square) or math.inf)
        # Under a small lr, steady progress is the schedule's doing.
        cosine = min(cosine, cosine * min(1.0, lr))
        of_free = cosine * min(1.0, free_square / (square or math.inf))
        return cls(cosine, of_free, rate * with_last, rate * (square + last_square) / 2)


@dataclasses.dataclass(frozen=True)
class StepSize:
    age: float = 0.0  # in steps, less those that were forgotten
    progress: float = 0.0  # the sum of the cosines between each gradient and the evolution path
    most_progress: float = 0.0
    steadiness: float = 0.0  # a running mean of those cosines
    coherence: float = 0.0  # a running mean of the squared cosine between successive gradients
    last_averaging_rate: float = 0.0
    brake: float = 1.0  # since an iterate left the loss's domain

    @property
    def warm_up(self) -> float:
        return _COLD * math.exp(min(self.most_progress, -math.log(_COLD)))

    @property
    def full(self) -> float:
        return self.brake * _NOMINAL / math.sqrt(self.age + _DELAY)

    @property
    def averaging_rate(self) -> float:
        """A cold run may have started from a trained net, which counts as many iterates."""
        return (_AVERAGING + 1) / (self.age + (_AVERAGING + 1) / self.warm_up)

    @property
    def momentum(self) -> float:
        """Gradients that repeat or reverse each other hold little noise, and momentum pays."""
        momentum = _MOMENTUM * min(1.0, self.coherence / _COHERENT)
        return momentum if momentum > _LEAST_MOMENTUM else 0.0

    def adapted(self, agreements: Sequence[Agreement]) -> "StepSize":
        """Gradients that keep pointing one way show that the optimum is far, as when data shift.

        Then the run grows younger: it takes longer steps, and averages fewer.
        """
        if not agreements:
            return self
        mean = Agreement(*map(statistics.fmean, zip(*agreements, strict=True)))
        steadiness = self.steadiness + 0.1 * (mean.of_free - self.steadiness)
        # Less half its square, so that noise is unlikely to warm a run, however long it lasts.
        progress = self.progress + mean.with_path - mean.with_path**2 / 2
        if steadiness > _STEADY:
            progress += max(0.0, self.most_progress - self.progress)
        with_last = mean.with_last / (mean.power or math.inf)
        return StepSize(
            self.age * math.exp(min(0.0, _STEADY - steadiness)) + 1,
            progress,
            max(progress, self.most_progress),
            steadiness,
            self.coherence + 0.02 * (with_last**2 - self.coherence),
            self.averaging_rate,
            min(1.0, self.brake * _RELEASE),
        )

    def slowed(self) -> "StepSize":
        return dataclasses.replace(self, brake=max(self.brake / 4, 1e-12))
