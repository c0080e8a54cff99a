"""From the particles' losses to the gradient in whatever they shifted.

For shifts u of mean 0 and spread s, a sample's consensus c = Σᵢ softmax(−β ℓⁱ)ᵢ uⁱ gives the
gradient −c / (β s²) of its smoothed loss. For a mild β this is the estimate of evolution
strategies.
"""

import dataclasses

import numpy as np
import torch

from ..._evaluation.samples.credit import Credit
from ..._evaluation.samples.keys import Key, LayerKey, TensorKey
from .. import consensus
from ..method import Outcome
from .perturbations import Perturbations
from .spread import Response

_NEARLY_ALL = 0.97


@dataclasses.dataclass(frozen=True)
class Estimate:
    derivatives: dict[Key, np.ndarray]  # of each sample's loss, along each column of the shifts
    responses: dict[Key, Response]
    outcome: Outcome
    best: float
    worst: float
    reached: float  # the loss that nearly all samples are at or below

    def is_on_plateau(self, index: int, credit: Credit) -> bool:
        keys = self.responses.keys() & credit.servers.get(index, {TensorKey(index)})
        return any(self.responses[key].is_on_plateau for key in keys)

    def numbers(self) -> np.ndarray:
        """Those on which ranks must agree."""
        levels = [self.best, self.worst, self.reached, self.outcome.loss, self.outcome.beta]
        return np.concatenate([levels, self.outcome.losses, *self.responses.values()])

    def with_numbers(self, numbers: np.ndarray) -> "Estimate":
        levels, losses, rest = np.split(numbers, [5, 5 + len(self.outcome.losses)])
        best, worst, reached, loss, beta = levels.tolist()
        outcome = dataclasses.replace(self.outcome, loss=loss, beta=beta, losses=losses)
        rows = map(Response._make, rest.reshape(-1, len(Response._fields)).tolist())
        responses = dict(zip(self.responses, rows, strict=True))
        return Estimate(self.derivatives, responses, outcome, best, worst, reached)


def estimate(
    credit: Credit,
    shifted: Perturbations,
    losses: np.ndarray,
    unshifted: np.ndarray,
    beta: float | None,
    unit: float,
) -> Estimate:
    """From the (particle, sample) `losses`, and the `unshifted` ones, in units of `unit`."""
    precision = max(torch.finfo(t.dtype).eps for t in (credit.losses.traced, credit.point))
    if not np.isfinite(losses).all():
        losses = consensus.with_failures_worst(*map(torch.from_numpy, (losses, unshifted))).numpy()
    losses = losses if shifted.blocks else unshifted[None]
    weights, betas = np.full(len(losses), 0.0 if shifted.blocks else 1.0), []
    derivatives, responses = {}, {}
    for block in shifted.blocks:
        key, own = block.key, losses[block.particles]
        size, scale = shifted.spreads[key], shifted.scales[key]
        responses[key] = Response.of(block, own, unshifted, size, scale, precision)
        found = block.weigh(own if isinstance(key, LayerKey) else own.mean(1, keepdims=True), beta)
        derivatives[key] = found.derivatives / unit
        weights[block.particles][: len(found.weights)] = found.weights
        betas.append(found.beta)
    loss, least_beta = float(unshifted.mean()), min(betas, default=0.0)
    return Estimate(
        derivatives,
        responses,
        Outcome(loss, losses.mean(1), weights / weights.sum(), least_beta),
        float(losses.min()),
        float(losses.max()),
        float(np.sort(unshifted)[int(_NEARLY_ALL * len(unshifted))]),
    )
