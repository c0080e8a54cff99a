"""Ranks one swarm's points under constraints, by an augmented Lagrangian that tunes itself.

It is smooth across a constraint's edge, so the swarm can slide along it. Every scale comes from
the swarm's own scores, so the units of the objective and of the constraints do not matter.
"""

import numpy as np

from .constraints import violations
from .objective import Scores

_MULTIPLIER_RATE, _PENALTY_RATE = 0.2, 0.2
# In deviations of a constraint across the swarm: how far inside an inequality the consensus aims,
# and how far it may miss before the penalty grows.
_MARGIN, _FAR = 0.5, 0.5
_BALANCE = 1.4  # a penalty across the swarm, over the scatter of the rest
_HUGE = 1e100


class Lagrangian:
    """f + Σ ρ/2 · distance(c + λ/ρ, the allowed range)², with a λ and a ρ for each constraint."""

    def __init__(self, scores: Scores, dim: int) -> None:
        self._rate = _PENALTY_RATE / dim**0.5
        self._multipliers = self._penalties = np.zeros(scores.residuals.shape[1])

    def merits(self, scores: Scores) -> np.ndarray:
        values, residuals = scores
        missed = violations(residuals)
        self._usable = usable = np.isfinite(values) & (missed < _HUGE).all(1)
        if usable.sum() < 2:  # only the constraints can lead the way
            return np.where(usable, -1.0, missed.sum(1))
        values, residuals = values[usable], residuals[usable].clip(min=-_HUGE)
        self._deviations = _deviation(residuals).max(1)
        varied = (residuals != np.median(residuals, 0)).mean(0).max(1)  # seldom, if whole numbers
        room = (-residuals.sum(2).max(0) / 2).clip(min=0)  # an equality has none
        self._residuals = residuals + np.minimum(_MARGIN * self._deviations * varied, room)[:, None]
        if not self._penalties.all():  # the first ones weigh as much as the objective
            scale = np.where(self._deviations > 0, self._deviations, missed[usable].max(0))
            first = (_deviation(values) or 1) / np.where(scale > 0, scale, np.inf) ** 2
            self._penalties = np.where(self._penalties > 0, self._penalties, first)
        misses = self._misses(self._residuals)
        plain = values + misses @ self._multipliers
        self._scatter = _deviation(plain)
        merits = np.full(len(usable), np.inf)
        merits[usable] = plain + misses**2 @ self._penalties / 2
        return merits

    def learn(self, weights: np.ndarray) -> None:
        """From the weights that the last merits earned.

        A penalty stays as low as holds the consensus in place, as a high one makes a narrow valley.
        """
        if self._usable.sum() < 2:
            return
        weights = weights[self._usable]
        centre = np.tensordot(weights / weights.sum(), self._residuals, 1)
        miss = self._misses(centre)
        weak = self._penalties * self._deviations**2 < _BALANCE * self._scatter
        far = (abs(miss) > _FAR * self._deviations) & (self._overshoots(centre) != 0)
        growth = np.where(weak | far, 1, -1) * self._overshoots(self._residuals).any(0)
        self._multipliers = self._multipliers + _MULTIPLIER_RATE * self._penalties * miss
        self._penalties = (self._penalties * np.exp(self._rate * growth)).clip(max=_HUGE)

    def _shifts(self) -> np.ndarray:
        return self._multipliers / np.where(self._penalties > 0, self._penalties, 1)

    def _overshoots(self, residuals: np.ndarray) -> np.ndarray:
        """Of c + λ/ρ: positive above the range, and negative below."""
        below, above = residuals[..., 0] - self._shifts(), residuals[..., 1] + self._shifts()
        return above.clip(min=0) - below.clip(min=0)

    def _misses(self, residuals: np.ndarray) -> np.ndarray:
        """c less the edge that it presses on; a constant where it presses on none."""
        return self._overshoots(residuals) - self._shifts()


def _deviation(values: np.ndarray) -> np.ndarray:
    """The mean distance from the median, of those that differ from it. Wild ones are reined in."""
    gaps = np.sort(abs(values - np.median(values, 0)), 0)
    usual = gaps[len(gaps) * 3 // 4]
    reined = np.minimum(gaps, np.where(usual > 0, 3 * usual, np.inf))
    return reined.sum(0) / np.maximum(1, (gaps > 0).sum(0))
