"""One step of the mirrored pairs, in four stages.

1. weights: each pair's preference for one of its sides, from the consensus weights;
2. drift: the centre moves towards the consensus, with momentum if asked;
3. noise: the shared multiplier a scales every offset; restoring the spread leaves its signs;
4. adaptation: the spread widens or narrows, and in few dimensions it learns a covariance.
"""

import dataclasses
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._bounds import confine
from ..._host import to_device, to_host
from ..._private import multiply_each
from ..._team import Total
from .. import covariance
from ..ranking import Ranking
from .pairs import Pairs, pair_rows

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
    weighing = _weigh(pairs, weights, gain=_GAIN * -math.expm1(-lam * dt))
    drift = _drift(
        pairs, weighing.preference, _each(lrs, sizes, normal), _each(momenta, sizes, normal), total
    )
    signs = _noise(pairs.signs, normal, sigma * dt**0.5)
    # Under a small lr, steady progress is the schedule's doing and no call for wider steps.
    trust = min(1.0, max(lrs))
    adapted = _adapt(pairs, weighing, drift, ranking, sizes, trust, number)
    return dataclasses.replace(
        adapted, consensus=drift.centre, velocity=drift.velocity, signs=signs
    )


class _Weighing(NamedTuple):
    preference: np.ndarray  # for each pair, how far to move along its direction
    mass: np.ndarray  # the weight of both its sides


class _Drift(NamedTuple):
    centre: Tensor
    velocity: Tensor
    direction: Tensor  # the way to the consensus, in the frame of the pairs' directions


def _weigh(pairs: Pairs, weights: np.ndarray, gain: float) -> _Weighing:
    if pairs.factor is not None and pairs.bounds is not None:
        weights = _favour_inside(weights, pairs)
    plus, minus = weights[:-1:2], weights[1::2]
    return _Weighing((plus - minus) * gain, plus + minus)


def _drift(
    pairs: Pairs, preference: np.ndarray, lr: float | Tensor, momentum: float | Tensor, total: Total
) -> _Drift:
    if pairs.factor is None:
        mine = to_device(preference[pair_rows(pairs.share)], pairs.spread)
        direction = total(mine @ pairs.directions[: len(mine)]).mul_(pairs.signs)
        velocity = direction * pairs.spread
    else:
        direction = to_device(preference, pairs.spread) @ _signed_directions(pairs)
        velocity = (pairs.factor @ direction) * pairs.spread
    if isinstance(momentum, Tensor) or momentum:
        velocity.lerp_(pairs.velocity, momentum)
    free = pairs.consensus + (velocity * lr if isinstance(lr, Tensor) or lr != 1 else velocity)
    if pairs.bounds is None:
        return _Drift(free, velocity, direction)
    centre = confine(free, pairs.bounds)
    unhindered = centre == free  # pushing against a wall is no progress
    return _Drift(centre, velocity * unhindered, direction * unhindered)


def _noise(signs: Tensor, normal: Tensor, strength: float) -> Tensor:
    """Of the shared multiplier e^(−λh) (1 − σ √h w), restoring the spread leaves the sign."""
    return signs.copysign(signs.addcmul(signs, normal, value=-strength))


def _adapt(
    pairs: Pairs,
    weighing: _Weighing,
    drift: _Drift,
    ranking: Ranking,
    sizes: Sequence[int],
    trust: float,
    number: int,
) -> Pairs:
    """The pairs with their new evolution path, spread and covariance factor."""
    preference, direction, factor = weighing.preference, drift.direction, pairs.factor
    unit = 1 / (math.sqrt(preference @ preference) or 1)  # gives `direction` unit variance
    path = (pairs.path * _PATH_MEMORY).add_(direction, alpha=unit * math.sqrt(1 - _PATH_MEMORY**2))

    blocks = sizes if factor is None else [len(direction)]  # a covariance mixes the tensors
    growth = _path_growth(direction, unit, pairs.path, blocks, len(preference))
    curved = _CURVED if factor is None else _CURVED_WITH_COVARIANCE
    growth = np.minimum(growth, trust * growth) + _shape_growth(ranking, curved)
    spread = pairs.spread.clone()
    factors = np.exp(growth - _ANNEALING / (number + 100)).tolist()
    multiply_each(spread.split_with_sizes(blocks), factors)

    if factor is not None:
        factor, lengths = _reshaped(factor, _signed_directions(pairs), weighing.mass, trust)
        spread *= lengths
    limits = torch.finfo(spread.dtype)
    floor = drift.centre.abs().mul_(limits.eps).add_(limits.tiny**0.5)  # below, particles coincide
    spread.clamp_(floor, pairs.ceiling)
    return dataclasses.replace(pairs, spread=spread, path=path, factor=factor)


def _signed_directions(pairs: Pairs) -> Tensor:
    return pairs.directions[: pairs.num_particles // 2] * pairs.signs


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
    surplus = to_device(rate * (weights - weights.mean()), factor)
    factor = covariance.stretch(factor, (directions.T * surplus) @ directions)
    lengths = torch.linalg.vector_norm(factor, dim=1)
    return factor.div_(lengths.unsqueeze(1)), lengths


def _path_growth(
    direction: Tensor, unit: float, path: Tensor, sizes: Sequence[int], pairs: int
) -> np.ndarray:
    """Per tensor: widen while moves agree with the recent path, and narrow when they turn back."""
    parts = zip(direction.split_with_sizes(sizes), path.split_with_sizes(sizes), strict=True)
    dots = to_host(
        torch.stack([direction.dot(direction), path.dot(path), *(a.dot(b) for a, b in parts)])
    )
    cosine = dots[2:].sum() / (math.sqrt(dots[0] * dots[1]) or 1)
    # With few pairs in many dimensions, even a steady gradient gives a small cosine.
    covered = min(1.0, pairs / len(direction))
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
