"""One step of the mirrored pairs, in four stages.

1. weights: each pair's preference for one of its sides, from the consensus weights;
2. drift: the centre moves towards the consensus, as far as the run's progress warrants;
3. noise: the shared multiplier a scales every offset; restoring the spread leaves its signs;
4. adaptation: the spread widens or narrows, and the swarm learns its shape.
"""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._bounds import Bounds
from ..._host import library, quickest, to_device, to_host
from ..._swarm import ALL
from ..._team import Total
from ..method import Step
from ..ranking import Ranking
from . import shape
from .limits import Limits
from .pairs import Pairs, is_shaped, pair_rows
from .progress import Evidence

_GAIN = 2.0  # the centre's move, in moves of the consensus, at lr = 1
_PATH_MEMORY = 0.9
# Even shares beyond which the spread is plainly wrong.
_LINEAR, _CURVED, _CURVED_WITH_COVARIANCE = 0.002, 0.8, 0.6

# How far one step may change the logarithm of the spread, for each kind of evidence.
_PATH_RATE = 0.04
_FULL_RANK_RATE = 0.08  # on top, where the pairs span every direction
_TENSOR_RATE, _TENSOR_NOISE, _SHARED = 0.015, 2.0, 3.0
_PLATEAU_RATE, _LINEAR_RATE = 0.1, 0.05
_COARSE_RATE, _EARLY = 0.03, 100  # on top, for a few ties in the first steps
_CURVATURE_RATE = 0.5
_WALL_RATE, _USUAL_PRESSURE = 0.3, 0.15


def step(
    pairs: Pairs,
    weights: np.ndarray,
    ranking: Ranking,
    now: Step,
    turn: int,
    *,
    normal: Tensor,
    lam: float,
    sigma: float,
    dt: float,
    total: Total,
) -> Pairs:
    """From all N weights, the shared standard `normal` numbers, and a random integer `turn`."""
    weighing = _weigh(weights, gain=_GAIN * -math.expm1(-lam * dt))
    limits = Limits(pairs)
    drift = _drift(pairs, weighing, limits.reach(), now, total)
    signs, directions = _noise(pairs, normal, sigma * dt**0.5, turn, now.number)
    # Under a small lr, steady progress is the schedule's doing and no call for wider steps.
    adapted = _adapt(pairs, limits, weighing, drift, ranking, trust=min(1.0, max(now.lrs)))
    return dataclasses.replace(
        pairs,
        consensus=drift.centre,
        velocity=drift.velocity,
        signs=signs,
        directions=directions,
        **adapted,
    )


class _Weighing(NamedTuple):
    preference: np.ndarray  # for each pair, how far to move along its direction
    mass: np.ndarray  # the weight of both its sides
    unit: float  # gives the sum of the preferred directions unit variance


class _Drift(NamedTuple):
    centre: Tensor
    velocity: Tensor
    direction: Tensor  # the way to the consensus, in the frame of the pairs' directions


def _weigh(weights: np.ndarray, gain: float) -> _Weighing:
    plus, minus = weights[:-1:2], weights[1::2]
    preference = (plus - minus) * gain
    return _Weighing(preference, plus + minus, 1 / (math.sqrt(preference @ preference) or 1))


def _drift(pairs: Pairs, weighing: _Weighing, reach: Tensor, now: Step, total: Total) -> _Drift:
    direction = _direction(pairs, weighing.preference, total)
    velocity = _move(pairs, direction, reach)
    lr, momentum = (_each(values, pairs.form.sizes, velocity) for values in (now.lrs, now.momenta))
    if isinstance(momentum, Tensor) or momentum:
        velocity.lerp_(pairs.velocity, momentum)
    free = pairs.consensus + (velocity * lr if isinstance(lr, Tensor) or lr != 1 else velocity)
    if pairs.bounds is None:
        return _Drift(free, velocity, direction)
    centre = free.clamp(*pairs.bounds)
    return _Drift(centre, velocity * (centre == free), direction)


def _direction(pairs: Pairs, preference: np.ndarray, total: Total) -> Tensor:
    whole = is_shaped(pairs.form)
    mine = to_device(preference if whole else preference[pair_rows(pairs.share)], pairs.spread)
    summed = mine @ pairs.directions[: len(mine)]
    summed = (summed if whole else total(summed)).mul_(pairs.signs)
    if not pairs.form.matrices:
        return summed
    direction, signed = torch.empty_like(pairs.consensus), pairs.signed[: len(mine)]
    for columns, left, right in pairs.form.parts:
        if right is None:
            direction[columns] = summed[left]
        else:
            lefts = signed[:, left].T * mine
            torch.mm(lefts, signed[:, right], out=direction[columns].view(len(lefts), -1))
    return direction


def _move(pairs: Pairs, direction: Tensor, reach: Tensor) -> Tensor:
    """From the directions' frame to the parameters'."""
    if pairs.squeeze is not None:
        reach *= pairs.squeeze
    if not pairs.form.matrices:
        return reach.mul_(direction if pairs.factor is None else pairs.factor @ direction)
    move = torch.empty_like(direction)
    for columns, left, _ in pairs.form.parts:
        shape = left.stop - left.start, -1
        torch.mul(direction[columns].view(shape), reach[left, None], out=move[columns].view(shape))
    for index, (columns, left, _) in enumerate(pairs.form.matrices):
        pairs.damp_(move[columns].view(left.stop - left.start, -1), index)
    return move


def _noise(
    pairs: Pairs, normal: Tensor, strength: float, turn: int, number: int
) -> tuple[Tensor, Tensor]:
    """Of the shared multiplier e^(−λh) (1 − σ √h w), restoring the spread leaves the sign.

    Signs leave each offset's size alone, and the shape is learnt from how those sizes vary. So now
    and then the coordinates also pass their directions on.
    """
    signs = pairs.signs.copysign(pairs.signs.addcmul(pairs.signs, normal, value=-strength))
    if (number + 1) % shape.steps_between_turns(pairs) == 0 and is_shaped(pairs.form):
        return signs, pairs.directions.roll(turn % len(signs), 1)
    return signs, pairs.directions


def _adapt(
    pairs: Pairs, limits: Limits, weighing: _Weighing, drift: _Drift, ranking: Ranking, trust: float
) -> dict[str, Any]:
    """The fields that change."""
    direction, unit, fields = drift.direction, weighing.unit, {}
    if pairs.bounds is not None:
        fields["squeeze"], direction = _at_walls(pairs, pairs.bounds, direction, unit * trust)
    path = (pairs.path * _PATH_MEMORY).add_(direction, alpha=unit * math.sqrt(1 - _PATH_MEMORY**2))

    ties, even = ranking.of_pairs()
    mixed = pairs.factor is not None  # a covariance mixes the tensors
    sizes = [len(path)] if mixed else pairs.form.sizes
    count = len(weighing.preference)
    narrowest, *dots = to_host(
        torch.stack([limits.narrowest(), *_dots(direction, pairs.path, sizes)])
    )
    cosine, growth = _path_growth(np.array(dots), unit, sizes, count)
    growth = np.minimum(growth, trust * growth) + _swarm_growth(pairs, ties, even)
    merit = ranking.merit_of_pairs()
    logs = shape.scale_growth(pairs, merit, trust) if is_shaped(pairs.form) else 0 * limits.spread
    lefts = [ALL] if mixed else [part.left for part in pairs.form.parts]
    for part, change in zip(lefts, growth.tolist(), strict=True):
        logs[part] += change
    spread = limits.spread * library(logs).exp(logs)
    if mixed:
        fields["factor"], lengths = shape.stretched(pairs, weighing.mass, trust)
        spread *= quickest(lengths)
        if (pairs.progress.count + 1) % shape.steps_between_inverses(pairs) == 0:
            fields["freedom"] = shape.freedom_of(fields["factor"])
    if pairs.form.matrices:
        fields["damped"], fields["damping"] = shape.damped(pairs, merit, trust)

    scores = cosine * math.sqrt(len(path)), math.sqrt(min(count, len(path)))
    progress = pairs.progress.after(
        Evidence(ranking.ordered, even, *scores, float(narrowest)), trust
    )
    fields["spread"], fields["peak"] = limits.applied(spread, progress, ties, drift.centre)
    return {**fields, "path": path, "progress": progress}


def _at_walls(
    pairs: Pairs, bounds: Bounds, direction: Tensor, unit: float
) -> tuple[Tensor, Tensor]:
    """The next squeeze, and the direction of the coordinates that no wall is near.

    A slope against a wall never fades, and would drown the other coordinates' as they do.
    """
    assert pairs.squeeze is not None
    near, centre = pairs.spread * pairs.squeeze, pairs.consensus
    side = (bounds[1] - centre < near).to(centre) - (centre - bounds[0] < near).to(centre)
    pressure = side * (direction if pairs.factor is None else pairs.factor @ direction)
    growth = pressure.mul_(-unit * _WALL_RATE).add_(_WALL_RATE * _USUAL_PRESSURE)
    return growth.exp_().mul_(pairs.squeeze).clamp_(1e-12, 1), direction * (side == 0)


def _dots(direction: Tensor, path: Tensor, sizes: Sequence[int]) -> list[Tensor]:
    parts = zip(direction.split_with_sizes(sizes), path.split_with_sizes(sizes), strict=True)
    return [direction.dot(direction), path.dot(path), *(a.dot(b) for a, b in parts)]


def _path_growth(
    dots: np.ndarray, unit: float, sizes: Sequence[int], pairs: int
) -> tuple[float, np.ndarray]:
    """The move's cosine with the recent path, and by that each tensor's widening or narrowing."""
    whole, size = float(dots[2:].sum()), sum(sizes)
    cosine = whole / (math.sqrt(dots[0] * dots[1]) or 1)
    # With few pairs in many dimensions, even a steady gradient gives a small cosine.
    covered = min(1.0, pairs / size)
    common = cosine * (_PATH_RATE / math.sqrt(covered) + _FULL_RANK_RATE * covered)
    if len(sizes) == 1:
        return cosine, np.array([common])
    # A tensor goes its own way only if its score is beyond noise, and the others' do not share it.
    scores = unit * dots[2:] / np.sqrt(sizes)
    others = unit * (whole - dots[2:]) / np.sqrt(size - np.array(sizes) + 1e-9)
    shared = _SHARED * np.maximum(others * np.sign(scores), 0)
    evidence = np.copysign((abs(scores) - shared - _TENSOR_NOISE).clip(0, 10), scores)
    return cosine, common + _TENSOR_RATE * evidence


def _swarm_growth(pairs: Pairs, ties: float, even: float) -> float:
    """Widen on a plateau or a plain slope, and narrow when curvature drowns the slope."""
    # A few pairs look linear or curved by chance, so the limits leave room for that. Offsets of
    # one length look linear around a round minimum too, but there the moves turn back.
    count = pairs.num_particles // 2
    linear = even < _LINEAR and count >= 4 and pairs.progress.agreement >= 0
    curved = max(
        _CURVED if pairs.factor is None else _CURVED_WITH_COVARIANCE, 0.5 + 0.7 / count**0.5
    )
    # An error count hides the classes that no particle predicts, and they fall behind early.
    coarse = min(1.0, ties * count / 2) / (1 + pairs.progress.count / _EARLY)
    widening = _PLATEAU_RATE * ties**2 * (1 - even) + _COARSE_RATE * coarse + _LINEAR_RATE * linear
    return widening - _CURVATURE_RATE * max(0, even - curved)


def _each(values: Sequence[float], sizes: Sequence[int], like: Tensor) -> float | Tensor:
    """One value a tensor as one a coordinate, or as a number if all are equal."""
    if len(set(values)) == 1:
        return values[0]
    return torch.cat([like.new_full((n,), value) for n, value in zip(sizes, values, strict=True)])
