"""Mirrored particles around an output, and the gradient that each sample's consensus gives.

    βₙ = sharpness / (maxᵢ ℓⁱₙ − minᵢ ℓⁱₙ)
    cₙ = Σᵢ softmax(−βₙ ℓⁱₙ)ᵢ uⁱₙ              for shifts u of spread s
    gₙ = −cₙ / (βₙ s²)

A mild β gives the antithetic estimate of evolution strategies. A sharp one lets a sample learn from
its one good particle. Dividing by βₙ keeps each sample's weight in the objective.
"""

import dataclasses

import numpy as np
import torch
from torch import Tensor

from .._common import seeds
from .._common.host import to_device
from .._dynamics.covariance import whiten
from .._dynamics.scales import NARROW_RADIUS

_MILDEST, _BESIDE_FAILURES = 1e-9, 6.0  # sharpnesses
_LEAST_ULPS = 128  # so that even the narrow shift survives rounding
_NEARLY_ORTHOGONAL = 1024  # random directions are so by themselves, from so many elements on


@dataclasses.dataclass(frozen=True)
class Shifts:
    """Particle i shifts sample n by `directions[i] * steps[n]`, so memory is that of one output."""

    directions: Tensor  # each pair's plus and minus, then the narrow particle
    steps: Tensor  # ± the spread

    @classmethod
    def draw(cls, output: Tensor, pairs: int, spread: Tensor, source: torch.Generator) -> "Shifts":
        plus = output.new_empty(pairs, output[0].numel()).normal_(generator=source)
        if plus.shape[1] < _NEARLY_ORTHOGONAL:
            plus = whiten(plus)
        rows = torch.cat([torch.stack([plus, -plus], 1).flatten(0, 1), NARROW_RADIUS * plus[:1]])
        least = output.abs().nan_to_num_(0, 0).mul_(_LEAST_ULPS * torch.finfo(output.dtype).eps)
        steps = seeds.signs(output.shape, output, source).mul_(least.clamp_(min=spread))
        return cls(rows.view(-1, *output.shape[1:]), steps)

    def effects(self, changes: np.ndarray, sharpness: float) -> Tensor:
        """gₙ times the step, from the pairs' (particle, sample) `changes`. NaN marks a failure."""
        failed = np.isnan(changes)
        excess = changes - np.where(failed, np.inf, changes).min(0)
        width = np.where(failed, 0, excess).max(0)
        # Under a mild β, a particle with no weight would count as vastly worse than the rest.
        sharp = np.maximum(sharpness, np.where(failed.any(0), _BESIDE_FAILURES, _MILDEST))
        drops = np.where(failed, -1, np.expm1(-sharp * excess / np.where(width, width, 1)))
        pulls = (drops[1::2] - drops[::2]) * (width / sharp / (1 + drops).sum(0).clip(min=1))
        along = to_device(pulls.T, self.steps) @ self.directions[:-1:2].reshape(len(pulls), -1)
        return along.view(self.steps.shape)
