"""The step size, as a share of the weights' norm. It is one number for the whole model.

It decays as 1 / √t, after a warm-up that an evolution path drives, as in CMA-ES.
"""

import dataclasses
import math

_NOMINAL = 0.3  # over √(step + _DELAY)
_DELAY = 10
_LONGEST = 0.12
_COLD = 0.03  # the share of that which a run starts with, and a trained net keeps
_WARMING = 0.25
_OSCILLATING, _STEADY = -0.5, 0.8  # cosines between successive gradients
_BRAKING, _BOOSTING = 0.1, 0.3
_MOMENTUM, _COHERENT = 0.9, 0.25
_LEAST_MOMENTUM = 0.05  # that is worth a copy of the weights
_AVERAGING = 8  # the weights are a mean of the iterates, in which step t counts as t^8


@dataclasses.dataclass(frozen=True)
class StepSize:
    progress: float = 0.0  # the sum of the cosines between each gradient and the evolution path
    most_progress: float = 0.0
    brake: float = 1.0
    boost: float = 1.0
    coherence: float = 0.0  # a running mean of the squared cosine between successive gradients

    @property
    def warm_up(self) -> float:
        return _COLD * math.exp(min(_WARMING * self.most_progress, -math.log(_COLD)))

    def averaging_rate(self, number: int, is_fresh: bool) -> float:
        """A cold run may have started from a trained net, which counts as many iterates.

        Not so if a layer `is_fresh`, with room to grow.
        """
        return (_AVERAGING + 1) / (number + (_AVERAGING + 1) / (1.0 if is_fresh else self.warm_up))

    @property
    def momentum(self) -> float:
        """Gradients that repeat or reverse each other hold little noise, and momentum pays."""
        momentum = _MOMENTUM * min(1.0, self.coherence / _COHERENT)
        return momentum if momentum > _LEAST_MOMENTUM else 0.0

    def at(self, number: int, warm_up: float) -> float:
        nominal = _NOMINAL / math.sqrt(number + _DELAY) * warm_up * self.brake
        return min(nominal * self.boost, _LONGEST)

    def adapted(self, with_path: float, with_last: float, trust: float, number: int) -> "StepSize":
        """From the gradient's cosines with the path and with the last gradient.

        Under a small lr, steady progress is the schedule's doing, and `trust` discounts it.
        """
        progress = self.progress + min(with_path, trust * with_path)
        brake = self.brake * math.exp(_BRAKING * (with_last - _OSCILLATING))
        steady = with_last - _STEADY
        boost = self.boost * math.exp(_BOOSTING * min(steady, trust * steady))
        return StepSize(
            progress,
            max(progress, self.most_progress),
            min(max(brake, 1e-12), 1.0),
            min(max(boost, 1.0), math.sqrt(1 + number / _DELAY) / _COLD),
            self.coherence + 0.02 * (with_last**2 - self.coherence),
        )

    def slowed(self) -> "StepSize":
        return dataclasses.replace(self, brake=self.brake / 4, boost=1.0)
