"""The consensus and what goes into it: weights, ranks, search directions and first sizes."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from .._common.host import svd
from .._particles.layout import Layout, Swarm

UNIT_BETA = math.sqrt(12)  # 1 / the standard deviation of the ranks
_USUAL_LEAD, _MOST_LEAD = 2.0, 4.0  # standard deviations
MANY_PARTICLES = 25  # With fewer, what stands out is too often luck.


def weights(losses: Tensor, beta: float) -> Tensor:
    """softmax(−β · loss) over the last dimension, through logsumexp, over the finite losses."""
    losses = losses.nan_to_num(math.inf, math.inf, math.inf)
    # Taking the least away first keeps β · loss from overflowing for every particle at once.
    excess = losses - losses.amin(-1, keepdim=True)
    logits = (excess * -beta).nan_to_num(-math.inf, neginf=-math.inf)
    return logits.log_softmax(-1).exp()


def weighted_sum(swarm: Swarm, weights: Tensor) -> Tensor:
    """Σᵢ wᵢ xⁱ, for a swarm with one row a particle."""
    weights = weights.to(swarm.offsets.dtype).unsqueeze(-2)
    if swarm.bounds is not None:
        return (weights @ swarm.points()).squeeze(-2)
    return swarm.origin * weights.sum(-1) + swarm.scale * (weights @ swarm.offsets).squeeze(-2)


def pulls(losses: Tensor, beta: Tensor | float, unit: Tensor | float = 1.0) -> Tensor:
    """−N softmax(−β · loss / unit) · unit / β over the N particles in the first dimension.

    That is, up to a constant, which shifts of mean 0 cancel. As β falls to 0 it becomes the losses
    themselves, and expm1 keeps it exact there. Times the shifts, its mean is −consensus / β.
    """
    drops = ((losses - losses.amin(0)) / unit).mul_(-beta).expm1_()
    return drops * (-unit / beta / (1 + drops.mean(0)))


def with_failures_worst(losses: Tensor, unshifted: Tensor) -> Tensor:
    """A loss that is not finite counts as its column's worst, so that the consensus keeps away."""
    is_finite = losses.isfinite()
    return losses.where(is_finite, losses.where(is_finite, unshifted).amax(0).clamp(min=unshifted))


@dataclass(frozen=True)
class Ranking:
    """What the order of N losses says. It is NumPy, since N numbers do not repay a kernel."""

    losses: np.ndarray  # infinite where they are not finite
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
        return cls(losses, doubled / (2 * len(losses)), finite, ordered[:count])

    @property
    def has_failures(self) -> bool:
        return len(self.ordered) < len(self.ranks)

    def weights(self, beta: float = UNIT_BETA, bonus: np.ndarray | float = 0.0) -> np.ndarray:
        """softmax(bonus − β · rank), through logsumexp, over the finite losses."""
        logits = bonus - beta * self.ranks
        if self.has_failures:
            logits[~self.finite] = -np.inf
        return np.exp(logits - np.logaddexp.reduce(logits))

    def leads(self) -> np.ndarray | float:
        """By how many deviations each loss is ahead of the crowd.

        Ranks alone would give a rare success hardly more weight than the best of the failures.
        """
        losses, last = self.losses, len(self.ordered) - 1
        low, median, high = (float(self.ordered[round(last * q)]) for q in (0.16, 0.5, 0.84))
        if len(losses) < MANY_PARTICLES or not 0 < (deviation := (high - low) / 2) < math.inf:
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


def whiten(directions: Tensor) -> Tensor:
    """The nearest directions that are orthogonal, or isotropic if they outnumber the axes."""
    left, _, right = svd(directions)
    return left @ right * max(directions.shape) ** 0.5


def stretch(factor: Tensor, change: Tensor) -> Tensor:
    """A ← A exp(change / 2), so that the covariance A Aᵀ changes by `change` in its own frame.

    The exponential's first three terms are positive definite, so A keeps its rank.
    """
    first = factor @ change
    return torch.addmm(factor.add(first, alpha=0.5), first, change, alpha=0.125)


def tensor_sizes(layout: Layout, point: Tensor) -> Tensor:
    """Each tensor's root mean square, or that of the others where its own tells nothing."""
    parts = point.split(layout.sizes)
    sizes = torch.stack([part.square().mean().sqrt() for part in parts])
    many = torch.tensor([len(part) > 4 for part in parts], device=layout.device)
    constant = many & torch.stack([(part == part[0]).all() for part in parts])
    telling = many & ~constant
    typical = (sizes.clamp(min=1e-30).log() * telling).sum().div(telling.sum()).exp()
    # A few values may be near 0 by chance, and a constant, like a norm's gain, is no scale.
    sizes = torch.where(many, sizes / (1 + 4 * constant), sizes.fmax(typical))
    return torch.where(sizes > 0, sizes, typical.nan_to_num(0.2))  # if every parameter is 0


def coordinate_sizes(layout: Layout) -> Tensor:
    """For each coordinate, the size of its tensor as the parameters stand."""
    sizes = zip(tensor_sizes(layout, layout.read()), layout.sizes, strict=True)
    return torch.cat([size.expand(count) for size, count in sizes])
