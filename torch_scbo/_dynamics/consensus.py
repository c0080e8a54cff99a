"""The weights of the consensus, and the weighted sum."""

import math

import torch
from torch import Tensor

from .._swarm import Swarm


def worst_if_not_finite(losses: Tensor) -> Tensor:
    return losses.nan_to_num(math.inf, math.inf, math.inf)


def weights(losses: Tensor, beta: float, scores: Tensor | None = None) -> Tensor:
    """softmax(−β · scores) over the last dimension, through logsumexp.

    The scores are the losses unless given. A loss that is not finite gets no weight, and if
    none is finite the weights are NaN.
    """
    losses = worst_if_not_finite(losses)
    if scores is None:
        # Taking the least away first keeps β · loss from overflowing for every particle at once.
        scores = losses - losses.amin(-1, keepdim=True)
    logits = (scores * -min(beta, torch.finfo(scores.dtype).max)).nan_to_num(-math.inf)
    logits = logits.masked_fill(losses == math.inf, -math.inf)
    return logits.log_softmax(-1).exp()


def ranks(losses: Tensor) -> Tensor:
    """Each loss's rank as a number in (0, 1). Ties share their mean rank."""
    losses = worst_if_not_finite(losses)
    ordered = losses.sort().values
    doubled = torch.searchsorted(ordered, losses) + torch.searchsorted(ordered, losses, right=True)
    return doubled.to(losses.dtype) / (2 * losses.shape[-1])


def rank_weights(losses: Tensor, ranks: Tensor) -> Tensor:
    """Weights with β = 1 / the standard deviation of the ranks, blind to the losses' scale."""
    return weights(losses, math.sqrt(12), ranks)


def weighted_sum(swarm: Swarm, weights: Tensor) -> Tensor:
    """Σᵢ wᵢ xⁱ, for a swarm with one row a particle."""
    weights = weights.to(swarm.offsets.dtype).unsqueeze(-2)
    if swarm.bounds is not None:
        return (weights @ swarm.points()).squeeze(-2)
    return swarm.origin * weights.sum(-1) + swarm.scale * (weights @ swarm.offsets).squeeze(-2)
