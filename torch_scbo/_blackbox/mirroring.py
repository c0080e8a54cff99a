"""Mirrored particles around an input, and the gradient that each unit's consensus gives.

    cₙ = Σᵢ softmax(−βₙ ℓⁱₙ)ᵢ uⁱₙ              for shifts u of spread s
    gₙ = −cₙ / (βₙ s²)

As β falls to 0, that is the gradient of ℓ smoothed over s, as evolution strategies estimate it. A
sharp β lets a unit learn from its one good particle. Dividing by βₙ keeps each unit's weight.
"""

import dataclasses
import statistics
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from .._common import seeds
from .._common.host import full_precision, to_device
from .._methods import consensus
from .._methods.consensus import whiten
from .spread import NARROW

_NEARLY_ORTHOGONAL = 1024  # random directions are so by themselves, from so many elements on


@dataclasses.dataclass(frozen=True)
class Shifts:
    """A pair shifts unit n by ± spread · direction · `steps[n]`, so memory is that of one input."""

    directions: Tensor  # each pair's plus and minus. Their entries have a mean square of 1.
    steps: Tensor  # ± each element's scale, over the typical one

    @classmethod
    def draw(cls, groups: Sequence[int], steps: Tensor, seed: int) -> "Shifts":
        """So many pairs in each group. Directions are orthogonal only within a group."""
        if (width := steps.shape[1]) == 1:
            radii = _stratified_radii(sum(groups), seed / 2**63)
            return cls(to_device(np.outer(radii, [1, -1]).reshape(-1, 1), steps), steps)
        # An SVD on a GPU would wait for it.
        device = torch.device("cpu") if width < _NEARLY_ORTHOGONAL else steps.device
        plus = torch.empty(sum(groups), width, dtype=steps.dtype, device=device)
        plus.normal_(generator=seeds.generator(device, seed, "directions"))
        if width < _NEARLY_ORTHOGONAL:
            with full_precision(device):
                plus = torch.cat([*map(whiten, plus.split(groups))]).to(steps.device)
        return cls(torch.stack([plus, -plus], 1).flatten(0, 1), steps)

    def with_narrow(self, count: int) -> Tensor:
        """The first `count` directions, and then the narrow particle's."""
        return torch.cat([self.directions[:count], NARROW * self.directions[:1]])

    def gradient(self, scores: Tensor, spread: float, sharpness: float) -> Tensor:
        """From the pairs' (particle, unit) `scores`, which are finite."""
        pulls = _sharpened(scores, sharpness) if sharpness else scores
        along = (self.directions / (len(scores) * spread)).T @ pulls
        return along.T.contiguous().div_(self.steps)


def _stratified_radii(count: int, offset: float) -> np.ndarray:
    """Of a normal variable, one from each of `count` equally likely ranges, the widest first."""
    tails = ((i + 0.01 + 0.98 * offset) / (2 * count) for i in range(count))
    radii = -np.array([*map(statistics.NormalDist().inv_cdf, tails)])
    return radii / np.sqrt(radii @ radii / count)


def _sharpened(scores: Tensor, sharpness: float) -> Tensor:
    """Only a unit that is flat somewhere has a sharp β."""
    least, most = scores.aminmax(dim=0)
    beta = torch.full_like(least, 1e-9).masked_fill_((scores == 0).any(0), sharpness)
    width = (most - least).clamp_(min=torch.finfo(scores.dtype).tiny)
    return consensus.pulls(scores, beta, width)
