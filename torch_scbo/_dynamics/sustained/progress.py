"""How much a run has earned: progress buys it time, and with none its steps shorten as 1 / age."""

import dataclasses
import math
from typing import Any, NamedTuple

import numpy as np

from ..._common import checks

_PATIENCE, _HEAD_START = 10.0, 30.0  # steps; so the first is a quarter of a full one
_GAIN_UNIT = 1.5
_LUCK = 2.5  # the gain that noise and a narrowing swarm bring while the age grows e-fold
_AGREEING, _AGREEMENT_GAIN = 0.7, 0.3  # the first is three deviations of pure noise
_CURVED, _SCATTERED, _LEAST_RISK = 0.4, 0.3, 0.08
_PLENTY_LEFT = 0.25  # of the highest level
_CONVERGING = 0.02  # of a spread's peak


class Observation(NamedTuple):
    losses: np.ndarray  # the finite ones, in order
    even: float  # share of their ranks' variance
    score: float  # of the move along the evolution path; standard normal on pure noise
    narrowest: float  # of the spreads, as a share of its peak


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
    step_size: float = _PATIENCE / (_PATIENCE + _HEAD_START)  # as a share of a full step

    def after(self, seen: Observation, trust: float) -> "Progress":
        losses, quarter = seen.losses.clip(-1e300, 1e300), len(seen.losses) // 4
        middle = losses[quarter : len(losses) - quarter]
        last = float((middle / len(middle)).sum())
        rate = max(0.1, 1 / (self.count + 1))
        level = self.level + rate * (last - self.level)
        change = abs(last - self.last) if self.count else 0.0
        noise = self.noise + max(0.05, 1 / max(1, self.count)) * (change - self.noise)
        agreement = self.agreement + 0.1 * (seen.score - self.agreement)

        old_record = self.record if self.count > 2 else level  # the first few are too noisy
        record = min(old_record, level)
        gain = self.gain + min(1.0, max(0.0, old_record - level) / (noise or math.inf))
        gain += trust * _AGREEMENT_GAIN * max(0.0, agreement - _AGREEING)
        risk = self.risk + rate * (_risk(losses, seen.even, last) - self.risk)
        age = self.age + trust * risk
        gain = max(0.0, gain - _LUCK * (age - self.age) / (age + _HEAD_START))

        highest = max(self.highest, last) if agreement > _AGREEING / 2 else self.highest
        left = _left(last, highest, seen.narrowest) if record >= 0 else 1.0
        earned = _PATIENCE * (1 + (gain * left / _GAIN_UNIT) ** 3)
        step_size = earned / (earned + age + _HEAD_START)
        levels = last, level, noise, agreement, record, highest
        return Progress(self.count + 1, risk, age, gain, *levels, left, step_size)

    def saved(self) -> dict[str, float]:
        return dict(zip(_SAVED_AS, dataclasses.astuple(self), strict=True))

    @classmethod
    def restored(cls, saved: dict[str, Any]) -> "Progress":
        for name in ("age", "gain", "noise"):
            checks.number(name, saved[name])
        return cls(*(saved[name] for name in _SAVED_AS))


_SAVED_AS = (*Progress.__match_args__[:-1], "warmth")  # the names of format 2


def _risk(losses: np.ndarray, even: float, level: float) -> float:
    """How much a step may spoil, up to 1.

    Little, if the loss is linear across the swarm, or positive and far above its own scatter.
    """
    scatter = float(abs(losses - level).sum()) / len(losses)
    share = min(1.0, even / _CURVED, scatter / level / _SCATTERED if level > 0 else 1.0)
    return max(_LEAST_RISK, share**2)


def _left(level: float, highest: float, narrowest: float) -> float:
    """A positive loss that nears 0 while the swarm stays wide is saturating.

    So does cross-entropy on separable classes, where more progress only inflates the weights.
    Around a true minimum the swarm narrows as the loss falls.
    """
    plenty = _PLENTY_LEFT * highest * min(1.0, narrowest / _CONVERGING) ** 2
    return level / plenty if 0 <= level < plenty else 1.0
