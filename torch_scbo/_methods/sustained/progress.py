"""The default method's step size. It decays as 1 / age, unless the loss improves."""

import dataclasses
import math

import numpy as np

_FIRST_STEPS, _FIRST_AGE = 10.0, 30.0  # so the first step is a quarter of a full one
_BY_CHANCE = 2.5  # the gain that noise and a narrowing swarm bring while the age grows e-fold
_AGREEING = 0.7  # three standard deviations of `agreement` on pure noise
_SATURATED = 0.25  # of the highest level


@dataclasses.dataclass(frozen=True)
class Progress:
    """A step's level is the mean of the middle half of its losses."""

    count: int = 0
    risk: float = 0.0  # a running mean of `_risk`
    age: float = 0.0  # steps, each counted by its lr and its risk
    gain: float = 0.0  # the sum of all evidence of progress
    last: float = 0.0  # level
    level: float = 0.0  # running means of the level, of its change in a step, and of the score
    noise: float = 0.0
    agreement: float = 0.0
    record: float = 0.0  # of the running level
    highest: float = 0.0  # level from which the moves led steadily down
    left: float = 1.0  # falls to 0 as the loss saturates
    step_size: float = _FIRST_STEPS / (_FIRST_STEPS + _FIRST_AGE)  # as a share of a full step

    def after(
        self, losses: np.ndarray, even: float, score: float, narrowest: float, lr: float
    ) -> "Progress":
        """After one more step.

        Args:
            losses: the finite ones, in order.
            even: the share of their ranks' variance that both sides of a pair have in common.
            score: of the move along the evolution path. It is standard normal on pure noise.
            narrowest: the least spread, as a share of its peak.
        """
        losses, quarter = losses.clip(-1e300, 1e300), len(losses) // 4
        middle = losses[quarter : len(losses) - quarter]
        last = float((middle / len(middle)).sum())
        rate = max(0.1, 1 / (self.count + 1))
        level = self.level + rate * (last - self.level)
        change = abs(last - self.last) if self.count else 0.0
        noise = self.noise + max(0.05, 1 / max(1, self.count)) * (change - self.noise)
        agreement = self.agreement + 0.1 * (score - self.agreement)

        old_record = self.record if self.count > 2 else level  # the first few are too noisy
        record = min(old_record, level)
        gain = self.gain + min(1.0, max(0.0, old_record - level) / (noise or math.inf))
        gain += lr * 0.3 * max(0.0, agreement - _AGREEING)
        risk = self.risk + rate * (_risk(losses, even, last) - self.risk)
        age = self.age + lr * risk
        gain = max(0.0, gain - _BY_CHANCE * (age - self.age) / (age + _FIRST_AGE))

        highest = max(self.highest, last) if agreement > _AGREEING / 2 else self.highest
        # A positive loss that nears 0 while the swarm stays wide is saturating, as cross-entropy
        # does on separable classes. More progress would only inflate the weights. Around a true
        # minimum the swarm narrows as the loss falls.
        saturating = _SATURATED * highest * min(1.0, narrowest / 0.02) ** 2
        left = last / saturating if record >= 0 and 0 <= last < saturating else 1.0
        steps = _FIRST_STEPS * (1 + (gain * left / 1.5) ** 3)
        levels = last, level, noise, agreement, record, highest
        return Progress(
            self.count + 1, risk, age, gain, *levels, left, steps / (steps + age + _FIRST_AGE)
        )


def _risk(losses: np.ndarray, even: float, level: float) -> float:
    """How much a step may spoil, up to 1.

    Little, if the loss is linear across the swarm, or positive and far above its own scatter.
    """
    scatter = float(abs(losses - level).sum()) / len(losses)
    return max(0.08, min(1.0, even / 0.4, scatter / level / 0.3 if level > 0 else 1.0) ** 2)
