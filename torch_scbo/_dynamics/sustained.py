"""The default method: the paper's step, with a spread that is restored instead of lost.

The swarm is mirrored pairs, centre ± spread ⊙ signs ⊙ zᵏ, for fixed directions zᵏ. One step:

1. weights: logsumexp over the losses' ranks;
2. drift: the centre moves towards the consensus, with momentum if asked;
3. noise: the shared multiplier a scales every offset; restoring the spread leaves its signs;
4. adaptation: the spread widens or narrows, and in few dimensions it learns a covariance.
"""

import dataclasses
import functools
import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from .._bounds import Bounds, confine
from .._host import to_host
from .._swarm import Swarm
from . import covariance
from .paper import Total
from .ranking import Ranking

COVARIANCE_DIM = 128  # up to here, a d × d matrix costs little beside the losses

_GAIN = 2.0  # the centre's move, in moves of the consensus, at lr = 1
_PATH_MEMORY = 0.9
_ANNEALING = 0.15  # with no evidence either way, the spread falls as step^−0.15
# Even shares beyond which the spread is plainly wrong.
_LINEAR, _CURVED, _CURVED_WITH_COVARIANCE = 0.002, 0.8, 0.6

# How far one step may change the logarithm of the spread, for each kind of evidence.
_PATH_RATE = 0.04
_FULL_RANK_RATE = 0.08  # on top, where the pairs span every direction
_TENSOR_RATE = 0.03
_PLATEAU_RATE = 0.05
_CURVATURE_RATE = 0.5
_COVARIANCE_RATE = 1.5


@dataclasses.dataclass(frozen=True)
class Pairs:
    consensus: Tensor  # (d,), the centre of every pair
    spread: Tensor  # (d,)
    signs: Tensor  # (d,)
    velocity: Tensor  # (d,)
    path: Tensor  # (d,), recent moves; standard normal if the losses were pure noise
    ceiling: Tensor  # (d,), the largest spread
    directions: Tensor  # one row a pair: all of them with a factor, else those of `share`
    factor: Tensor | None  # (d, d), with rows of length 1
    share: range  # the particles held here
    num_particles: int
    bounds: Bounds | None

    @functools.cached_property
    def swarm(self) -> Swarm:
        scale, offsets = self.spread, self.directions
        if self.factor is None:
            scale = scale * self.signs
        else:
            offsets = offsets[pair_rows(self.share)] @ (self.factor * self.signs).T
        return Swarm(self.consensus, scale, offsets, len(self.share), True, self.bounds)

    def moved_to(self, point: Tensor) -> "Pairs":
        return dataclasses.replace(self, consensus=point)

    def square_distances(self, total: Total) -> Tensor:
        if self.factor is None and self.bounds is None:  # the directions have mean square 1
            return self.num_particles * self.spread.square()
        return total(self.swarm.square_distances(self.consensus))


def pair_rows(share: range) -> slice:
    return slice(share.start // 2, (share.stop + 1) // 2)


def start(
    centre: Tensor,
    spread: Tensor,
    normal: Tensor,
    *,
    share: range,
    num_particles: int,
    bounds: Bounds | None,
    total: Total,
) -> Pairs:
    """Pairs around `centre`. `normal` has one row a pair, as `Pairs.directions`, and is used up."""
    dim, factor = len(centre), None
    small = dim <= COVARIANCE_DIM
    paired = num_particles // 2 - (0 if small else share.start // 2)
    normal[paired:] = 0  # an odd particle out stays at the centre
    if small:
        normal[:paired] = covariance.whiten(normal[:paired])
        factor = torch.eye(dim, dtype=centre.dtype, device=centre.device)
    else:
        squares = torch.zeros_like(centre)
        for row in normal:
            squares.addcmul_(row, row)
        normal *= (total(squares) * (2 / num_particles)).clamp(min=1e-30).rsqrt()
    ceiling = 1e6 * spread.clamp(min=1)
    if bounds is not None:
        ceiling = ceiling.minimum((bounds[1] - bounds[0]) / 2)
    zero = torch.zeros_like(centre)
    return Pairs(
        consensus=centre,
        spread=spread.minimum(ceiling),
        signs=zero + 1,
        velocity=zero,
        path=zero,
        ceiling=ceiling,
        directions=normal,
        factor=factor,
        share=share,
        num_particles=num_particles,
        bounds=bounds,
    )


def step(
    pairs: Pairs,
    weights: np.ndarray,
    ranking: Ranking,
    normal: Tensor,
    *,
    lam: float,
    sigma: float,
    dt: float,
    lrs: Sequence[float],
    momenta: Sequence[float],
    sizes: Sequence[int],
    number: int,
    total: Total,
) -> Pairs:
    """Step `number`, from all N weights and the d shared standard normal numbers.

    `lrs`, `momenta` and `sizes` have one entry for each tensor.
    """
    factor, bounds = pairs.factor, pairs.bounds
    if factor is not None and bounds is not None:
        weights = _favour_inside(weights, pairs)
    plus, minus = weights[:-1:2], weights[1::2]
    lean = (plus - minus) * (_GAIN * -math.expm1(-lam * dt))

    # `pull` is the way to the consensus in the directions' frame, and `move` in units of spread.
    if factor is None:
        mine = _like(lean[pair_rows(pairs.share)], normal)
        pull = move = total(mine @ pairs.directions[: len(mine)]).mul_(pairs.signs)
    else:
        directions = pairs.directions[: len(lean)] * pairs.signs
        pull = _like(lean, normal) @ directions
        move = factor @ pull
    velocity = move * pairs.spread
    if any(momenta):
        velocity.lerp_(pairs.velocity, _each(momenta, sizes, normal))
    stride = velocity if set(lrs) == {1} else velocity * _each(lrs, sizes, normal)
    centre = free = pairs.consensus + stride
    if bounds is not None:  # pushing against a wall is no progress
        centre = confine(free, bounds)
        velocity, pull = velocity * (centre == free), pull * (centre == free)
    unit = 1 / (math.sqrt(lean @ lean) or 1)  # gives `pull` unit variance
    path = (pairs.path * _PATH_MEMORY).add_(pull, alpha=unit * math.sqrt(1 - _PATH_MEMORY**2))

    blocks = sizes if factor is None else [len(pull)]  # a covariance mixes the tensors
    growth = _path_growth(pull, unit, pairs.path, blocks, len(lean))
    # Under a small lr, steady progress is the schedule's doing and no call for wider steps.
    trust = min(1.0, max(lrs))
    curved = _CURVED if factor is None else _CURVED_WITH_COVARIANCE
    growth = np.minimum(growth, trust * growth) + _shape_growth(ranking, curved)
    spread = pairs.spread.clone()
    factors = np.exp(growth - _ANNEALING / (number + 100)).tolist()
    torch._foreach_mul_(spread.split_with_sizes(blocks), factors)
    if factor is not None:
        factor, lengths = _reshaped(factor, directions, plus + minus, trust)
        spread *= lengths
    limits = torch.finfo(spread.dtype)
    floor = centre.abs().mul_(limits.eps).add_(limits.tiny**0.5)  # below it, particles coincide
    spread.clamp_(floor, pairs.ceiling)

    # Of the shared multiplier e^(−λh) (1 − σ √h w), restoring the spread leaves the sign.
    signs = pairs.signs.copysign(pairs.signs.addcmul(pairs.signs, normal, value=-sigma * dt**0.5))
    return dataclasses.replace(
        pairs,
        consensus=centre,
        spread=spread,
        signs=signs,
        velocity=velocity,
        path=path,
        factor=factor,
    )


def _favour_inside(weights: np.ndarray, pairs: Pairs) -> np.ndarray:
    """Clamping makes overshooting a wall free, and a covariance would learn to do just that."""
    free = dataclasses.replace(pairs, share=range(pairs.num_particles), bounds=None).swarm.points()
    overshoot = to_host(((free - confine(free, pairs.bounds)) / pairs.spread).square().sum(1))
    weights = weights * np.exp(-overshoot.clip(max=100))
    return weights / weights.sum()


def _reshaped(
    factor: Tensor, directions: Tensor, weights: np.ndarray, trust: float
) -> tuple[Tensor, Tensor]:
    """Stretch along the pairs with more than their share of weight; give unit rows and lengths."""
    rate = trust * min(0.75, _COVARIANCE_RATE * len(weights) / (len(factor) + 2) ** 2)
    surplus = _like(rate * (weights - weights.mean()), factor)
    factor = covariance.stretch(factor, (directions.T * surplus) @ directions)
    lengths = torch.linalg.vector_norm(factor, dim=1)
    return factor.div_(lengths.unsqueeze(1)), lengths


def _path_growth(
    pull: Tensor, unit: float, path: Tensor, sizes: Sequence[int], pairs: int
) -> np.ndarray:
    """Per tensor: widen while moves agree with the recent path, and narrow when they turn back."""
    parts = zip(pull.split_with_sizes(sizes), path.split_with_sizes(sizes), strict=True)
    dots = to_host(torch.stack([pull.dot(pull), path.dot(path), *(a.dot(b) for a, b in parts)]))
    cosine = dots[2:].sum() / (math.sqrt(dots[0] * dots[1]) or 1)
    # With few pairs in many dimensions, even a steady gradient gives a small cosine.
    covered = min(1.0, pairs / len(pull))
    # A tensor goes its own way only on evidence beyond twice its score's unit noise.
    scores = unit * dots[2:] / np.sqrt(sizes)
    scores -= scores.sum() / len(scores)
    evidence = np.copysign((abs(scores) - 2).clip(0, 5), scores)
    return (
        cosine * (_PATH_RATE / math.sqrt(covered) + _FULL_RANK_RATE * covered)
        + _TENSOR_RATE * evidence
    )


def _shape_growth(ranking: Ranking, curved: float) -> float:
    """Widen on a plateau or a plain slope, and narrow when curvature drowns the slope."""
    ties, even = ranking.of_pairs()
    pairs = len(ranking.ranks) // 2
    # A few pairs look linear or curved by chance, so the limits leave room for that.
    linear = even < _LINEAR and pairs >= 4
    excess = max(0.0, even - max(curved, 0.5 + 0.7 / math.sqrt(pairs)))
    return _PLATEAU_RATE * (ties * (1 - even) + linear) - _CURVATURE_RATE * excess


def _each(values: Sequence[float], sizes: Sequence[int], like: Tensor) -> float | Tensor:
    """One value a tensor as one a coordinate, or as a number if all are equal."""
    if len(set(values)) == 1:
        return values[0]
    return torch.cat([like.new_full((n,), value) for n, value in zip(sizes, values, strict=True)])


def _like(values: np.ndarray, tensor: Tensor) -> Tensor:
    return torch.from_numpy(values).to(tensor.device, tensor.dtype)
