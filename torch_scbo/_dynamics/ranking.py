"""What the order of N losses says, whatever their scale. This is NumPy: N numbers are too few
to repay a tensor operation, let alone a kernel launch."""

import math
from dataclasses import dataclass

import numpy as np

UNIT_BETA = math.sqrt(12)  # 1 / the standard deviation of the ranks


@dataclass(frozen=True)
class Ranking:
    ranks: np.ndarray  # in (0, 1); ties share their mean rank, and losses not finite come last
    finite: np.ndarray
    ordered: np.ndarray  # the finite losses

    @classmethod
    def of(cls, losses: np.ndarray) -> "Ranking":
        finite = np.isfinite(losses)
        losses = np.where(finite, losses, np.inf)
        ordered = np.sort(losses)
        doubled = ordered.searchsorted(losses) + ordered.searchsorted(losses, "right")
        return cls(doubled / (2 * len(losses)), finite, ordered[: finite.sum()])

    def weights(self, beta: float = UNIT_BETA) -> np.ndarray:
        """softmax(−β · rank), through logsumexp, over the finite losses."""
        logits = np.where(self.finite, -beta * self.ranks, -np.inf)
        return np.exp(logits - np.logaddexp.reduce(logits))

    def of_pairs(self) -> tuple[float, float]:
        """For mirrored pairs: the share that tie, and the even share.

        The even share is the part of the ranks' variance that both sides of a pair have in
        common: 0 on a linear loss, a half on pure noise, and 1 around a minimum.
        """
        plus, minus = self.ranks[:-1:2], self.ranks[1::2]
        even, odd = plus + minus - 1, plus - minus
        ties = np.count_nonzero((odd == 0) & self.finite[1::2]) / len(odd)
        common = float(even @ even)
        return float(ties), common / (common + float(odd @ odd) + 1e-12)

    def merit_of_pairs(self) -> np.ndarray:
        """How much better than usual each mirrored pair ranks, on both sides together."""
        ranks = (self.ranks[:-1:2] + self.ranks[1::2]) / 2
        return ranks.sum() / len(ranks) - ranks
