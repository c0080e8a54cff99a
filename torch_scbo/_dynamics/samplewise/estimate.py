"""From the particles' losses to the gradient in whatever they shifted.

For shifts u of mean 0 and spread s, a sample's consensus c = Σᵢ softmax(−β ℓⁱ)ᵢ uⁱ gives the
gradient −c / (β s²) of its smoothed loss. For a mild β this is the estimate of evolution
strategies.
"""

import dataclasses

import numpy as np
import torch

from ..._evaluation.samples.keys import Key, LayerKey, TensorKey
from ..method import Outcome
from .perturbations import Perturbations
from .spread import Evidence

_FEWEST_RESPONDING = 0.1
_NEARLY_ALL = 0.97


@dataclasses.dataclass(frozen=True)
class Estimate:
    derivatives: dict[Key, np.ndarray]  # of each sample's loss, along each column of the shifts
    evidence: dict[Key, Evidence]
    noise: dict[Key, float]  # roughly, a gradient's mean square over the true one's
    coverage: dict[Key, float]
    outcome: Outcome
    best: float
    worst: float  # of the unshifted losses
    reached: float  # the loss that nearly all samples are at or below

    def numbers(self) -> np.ndarray:
        """Those on which ranks must agree."""
        seen = self.outcome
        by_key = [[self.noise[k], self.coverage[k], *self.evidence[k]] for k in self.evidence]
        levels = [self.best, self.worst, self.reached, seen.loss, seen.beta]
        return np.concatenate([levels, seen.losses, *by_key])

    def with_numbers(self, numbers: np.ndarray) -> "Estimate":
        levels, losses, rest = np.split(numbers, [5, 5 + len(self.outcome.losses)])
        best, worst, reached, loss, beta = levels.tolist()
        outcome = dataclasses.replace(self.outcome, loss=loss, beta=beta, losses=losses)
        noise, coverage, evidence = {}, {}, {}
        for key, row in zip(
            self.evidence, rest.reshape(-1, 2 + len(Evidence._fields)), strict=True
        ):
            noise[key], coverage[key], *fields = row.tolist()
            evidence[key] = Evidence(*fields)
        return Estimate(self.derivatives, evidence, noise, coverage, outcome, best, worst, reached)


def estimate(
    shifted: Perturbations,
    losses: np.ndarray,
    unshifted: np.ndarray,
    beta: float | None,
    unit: float,
) -> Estimate:
    """From the (particle, sample) `losses`, and the `unshifted` ones, in units of `unit`."""
    trace, plain = shifted.credit.trace, shifted.credit.losses.traced
    precision = max(torch.finfo(t.dtype).eps for t in (plain, trace.point))
    losses = _finite(losses, unshifted) if shifted.blocks else unshifted[None]
    weights, betas = np.full(len(losses), 0.0 if shifted.blocks else 1.0), []
    derivatives, evidence = {}, {}
    noise: dict[Key, float] = {}
    for block in shifted.blocks:
        key, own = block.key, losses[block.particles]
        size, scale = shifted.spreads[key], shifted.scales[key]
        evidence[key] = Evidence.of(block, own, unshifted, size, scale, precision)
        if isinstance(key, LayerKey):
            noise[key] = max(_FEWEST_RESPONDING, evidence[key].responding) ** -2
        else:
            elements = trace.layout.sizes[key.index] if isinstance(key, TensorKey) else 1
            own, noise[key] = own.mean(1, keepdims=True), max(1.0, elements / block.pairs)
        found = block.weigh(own, beta)
        derivatives[key] = found.derivatives / unit
        weights[block.particles][: len(found.weights)] = found.weights.mean(1)
        betas.append(found.beta)
    loss, least_beta = float(unshifted.mean()), min(betas, default=0.0)
    return Estimate(
        derivatives,
        evidence,
        noise,
        {block.key: block.coverage for block in shifted.blocks},
        Outcome(loss, losses.mean(1), weights / weights.sum(), least_beta),
        float(losses.min()),
        float(unshifted.max()),
        float(np.sort(unshifted)[int(_NEARLY_ALL * len(unshifted))]),
    )


def _finite(losses: np.ndarray, unshifted: np.ndarray) -> np.ndarray:
    """A loss that is not finite counts as its sample's worst, so the consensus keeps away."""
    finite = np.isfinite(losses)
    if finite.all():
        return losses
    return np.where(finite, losses, np.where(finite, losses, unshifted).max(0).clip(unshifted))
