"""Mirrored particles around an input, and the gradient that each unit's consensus gives.

    cₙ = Σᵢ softmax(−βₙ ℓⁱₙ)ᵢ uⁱₙ              for shifts u of spread s
    gₙ = −cₙ / (βₙ s²)

As β falls to 0, that is the gradient of ℓ smoothed over s, as evolution strategies estimate it. A
sharp β lets a unit learn from its one good particle. Dividing by βₙ keeps each unit's weight.
"""

import dataclasses
import math
import statistics

import numpy as np
import torch
from torch import Tensor

from .._common import seeds
from .._common.host import full_precision, to_device
from .._methods import consensus
from .._methods.consensus import whiten
from .call import Call, Parts, widened
from .spread import NARROW

_NEARLY_ORTHOGONAL = 1024  # random directions are so by themselves, from so many elements on
MANY = 256  # elements, over which the noise of one pair averages out


@dataclasses.dataclass(frozen=True)
class Shifts:
    """A pair shifts unit n by ± spread · direction · `steps[n]`, so memory is that of one input."""

    directions: Tensor  # each pair's plus and minus. Their entries have a mean square of 1.
    steps: Tensor  # ± each element's scale, over the typical one

    @classmethod
    def draw(cls, pairs: int, steps: Tensor, seed: int) -> "Shifts":
        if (width := steps.shape[1]) == 1:
            radii = _stratified_radii(pairs, seed / 2**63)
            return cls(to_device(np.outer(radii, [1, -1]).reshape(-1, 1), steps), steps)
        # An SVD on a GPU would wait for it.
        device = torch.device("cpu") if width < _NEARLY_ORTHOGONAL else steps.device
        plus = torch.empty(pairs, width, dtype=steps.dtype, device=device)
        plus.normal_(generator=seeds.generator(device, seed, "directions"))
        if width < _NEARLY_ORTHOGONAL:
            with full_precision(device):
                plus = whiten(plus).to(steps.device)
        return cls(torch.stack([plus, -plus], 1).flatten(0, 1), steps)

    def with_narrow(self, count: int) -> Tensor:
        """The first `count` directions, and then the narrow particle's."""
        return torch.cat([self.directions[:count], NARROW * self.directions[:1]])

    def gradient(self, scores: Tensor, spread: float, sharpness: float) -> Tensor:
        """From the pairs' (particle, unit) `scores`, which are finite."""
        pulls = _sharpened(scores, sharpness) if sharpness else scores
        with full_precision(scores.device):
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
    beta = torch.where((scores == 0).any(0), sharpness, 1e-9)
    width = (most - least).clamp_(min=torch.finfo(scores.dtype).tiny)
    return consensus.pulls(scores, beta, width)


def elementwise_gradient(call: Call, upstream: Tensor, spread: float, seed: int) -> Tensor | None:
    """For a layer that acts on each of many elements alone, from one pair. None if that fails.

    Each element gets a difference quotient. So a jump has a flat derivative within the spread,
    much like a straight-through estimator's.
    """
    (input,), x = call.inputs, widened(call.inputs[0])
    source = seeds.generator(x.device, seed, "radii")
    # They differ by row, or a period of `fun` could hide it. A wider range only adds noise.
    radii = x.new_empty((len(x), *[1] * (x.ndim - 1))).uniform_(0.7, 1.3, generator=source)
    steps = radii.mul_(spread)
    total = None

    def take(results: Parts) -> bool:
        """At once, since `fun` may use the memory of its result again."""
        nonlocal total
        if results[0].shape != upstream.shape:
            return False
        result = results[0].to(x.dtype, copy=total is None).to(x.device)
        total = result if total is None else total.sub_(result)
        return True

    particles = ([torch.add(x, steps, alpha=side).to(input.dtype)] for side in (1, -1))
    if not all(call.repeat(particles, take)) or total is None:
        return None
    found = total.mul_(upstream).reshape(x.shape).mul_(0.5 / steps)
    return found.to(input.dtype) if math.isfinite(found.sum()) else None
