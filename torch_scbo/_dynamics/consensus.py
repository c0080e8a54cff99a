"""The weights of the consensus, and the weighted sum. For a gradient, the same as `pulls`."""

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
