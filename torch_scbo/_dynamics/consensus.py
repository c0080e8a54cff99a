"""The weights of the consensus, and the weighted sum."""

import math

from torch import Tensor

from .._particles.positions import Swarm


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
