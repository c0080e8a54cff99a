"""What the order of N losses says, whatever their scale. This is NumPy: N numbers are too few
to repay a tensor operation, let alone a kernel launch."""

import math
from dataclasses import dataclass

import numpy as np

UNIT_BETA = math.sqrt(12)  # 1 / the standard deviation of the ranks
_USUAL_LEAD, _MOST_LEAD = 2.0, 4.0  # standard deviations
CROWD = 25  # particles. With fewer, what stands out is too often luck.


@dataclass(frozen=True)
class Ranking:
    ranks: np.ndarray  # in (0, 1); ties share their mean rank, and losses not finite come last
    finite: np.ndarray
    ordered: np.ndarray  # the finite losses

    @classmethod
    def of(cls, losses: np.ndarray) -> "Ranking":
        finite = np.isfinite(losses)
        if (count := np.count_nonzero(finite)) < len(losses):
            losses = np.where(finite, losses, np.inf)
        order = losses.argsort()
        ordered, doubled = losses[order], np.empty_like(order)
        doubled[order] = ordered.searchsorted(ordered) + ordered.searchsorted(ordered, "right")
        return cls(doubled / (2 * len(losses)), finite, ordered[:count])

    @property
    def has_failures(self) -> bool:
        return len(self.ordered) < len(self.ranks)

    def weights(self, beta: float = UNIT_BETA, bonus: np.ndarray | float = 0.0) -> np.ndarray:
        """softmax(bonus − β · rank), through logsumexp, over the finite losses."""
        logits = bonus - beta * self.ranks
        if self.has_failures:
            logits[~self.finite] = -np.inf
        return np.exp(logits - np.logaddexp.reduce(logits))

    def leads(self, losses: np.ndarray) -> np.ndarray | float:
        """By how many deviations each loss is ahead of the crowd.

        Ranks alone would give a rare success hardly more weight than the best of the failures.
        """
        last = len(self.ordered) - 1
        low, median, high = (float(self.ordered[round(last * q)]) for q in (0.16, 0.5, 0.84))
        if len(losses) < CROWD or not 0 < (deviation := (high - low) / 2) < math.inf:
            return 0.0
        with np.errstate(over="ignore"):
            return ((median - losses) / deviation - _USUAL_LEAD).clip(0, _MOST_LEAD)

    def of_pairs(self) -> tuple[float, float, np.ndarray]:
        """For mirrored pairs: the share that tie, the even share, and each one's merit.

        The even share is the part of the ranks' variance that both sides of a pair have in
        common: 0 on a linear loss, a half on pure noise, and 1 around a minimum. The merit is how
        much better than usual a pair ranks, on both sides together.
        """
        plus, minus = self.ranks[:-1:2], self.ranks[1::2]
        even, odd = plus + minus - 1, plus - minus
        differ = np.where(self.finite[1::2], odd, 1) if self.has_failures else odd
        ties, common = 1 - int(np.count_nonzero(differ)) / len(odd), float(even @ even)
        merit = (even.sum() / len(even) - even) / 2
        return ties, common / (common + float(odd @ odd) + 1e-12), merit
