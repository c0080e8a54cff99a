"""One step of the mirrored pairs, in four stages.

1. weights: each pair's preference for one of its sides, from the consensus weights;
2. drift: the centre moves towards the consensus, as far as the run's progress warrants;
3. noise: the shared multiplier a scales every offset; restoring the spread leaves its signs;
4. adaptation: the spread widens or narrows, and the swarm learns its shape.
"""

import contextlib
import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._particles.arrays import (
    ONE_THREAD,
    Array,
    add_,
    alike,
    as_tensor,
    floats,
    library,
    product,
    row_squares,
)
from ..._particles.bounds import Bounds
from ..._particles.swarms import ALL, Part, pair_rows
from ..._particles.team import Total
from .. import consensus
from ..base import Step
from ..consensus import Ranking
from .pairs import COOLING, Observation, Pairs, Progress, is_shaped

_GAIN = 2.0  # the centre's move, in moves of the consensus, at lr = 1
_PATH_MEMORY = 0.9
_TOO_CURVED, _CURVED_WITH_COVARIANCE = 0.8, 0.6  # even shares beyond which the spread is too wide

# How far one step may change the logarithm of the spread, for each kind of evidence.
_PATH_RATE = 0.04
_FULL_RANK_RATE = 0.08  # on top, where the pairs span every direction
_TENSOR_RATE, _TENSOR_NOISE, _SHARED = 0.015, 2.0, 3.0
_PLATEAU_RATE = 0.1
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
    drift = _drift(pairs, weighing, now, total)
    signs, directions = _noise(pairs, normal, sigma * dt**0.5, turn, now.number)
    # Under a small lr, steady progress is the schedule's doing and no call for wider steps.
    adapted = _adapt(pairs, weighing, drift, ranking, trust=min(1.0, max(now.lrs)))
    return pairs.but(
        consensus=as_tensor(drift.centre),
        velocity=drift.velocity,
        signs=signs,
        directions=directions,
        is_guess=False,
        is_scouting=pairs.is_guess and pairs.has_room_to_scout,
        **adapted,
    )


class _Weighing(NamedTuple):
    preference: np.ndarray  # for each pair, how far to move along its direction
    mass: np.ndarray  # the weight of both its sides
    unit: float  # gives the sum of the preferred directions unit variance


class _Drift(NamedTuple):
    centre: Array
    velocity: Array
    direction: Array  # the way to the consensus, in the frame of the pairs' directions


def _weigh(weights: np.ndarray, gain: float) -> _Weighing:
    plus, minus = weights[:-1:2], weights[1::2]
    preference = (plus - minus) * gain
    return _Weighing(preference, plus + minus, 1 / (math.sqrt(preference @ preference) or 1))


def _drift(pairs: Pairs, weighing: _Weighing, now: Step, total: Total) -> _Drift:
    direction = _direction(pairs, weighing.preference, total)
    velocity = _move(pairs, direction, reach(pairs))
    if any(now.momenta):
        velocity += (pairs.velocity - velocity) * _each(now.momenta, pairs.form.sizes, velocity)
    move = (
        velocity if set(now.lrs) == {1} else velocity * _each(now.lrs, pairs.form.sizes, velocity)
    )
    free = alike(pairs.consensus, move) + move
    if pairs.bounds is None:
        return _Drift(free, velocity, direction)
    centre = library(free).clip(free, *(alike(wall, free) for wall in pairs.bounds))
    return _Drift(centre, velocity * (centre == free), direction)


def _direction(pairs: Pairs, preference: np.ndarray, total: Total) -> Array:
    if not is_shaped(pairs.form):
        mine = alike(preference[pair_rows(pairs.share)], pairs.spread)
        return total(as_tensor(mine @ pairs.directions[: len(mine)])) * pairs.signs
    each = alike(preference, pairs.spread)
    summed = (each @ pairs.directions[: len(each)]) * pairs.signs
    if not pairs.form.matrices:
        return summed
    direction, signed = library(each).empty_like(pairs.path), pairs.signed[: len(each)]
    for columns, left, right in pairs.form.parts:
        if right is None:
            direction[columns] = summed[left]
        else:
            lefts = signed[:, left].T * each
            product(lefts, signed[:, right], out=direction[columns].reshape(len(lefts), -1))
    return direction


def _move(pairs: Pairs, direction: Array, reach: Array) -> Array:
    """From the directions' frame to the parameters'."""
    if pairs.squeeze is not None:
        reach *= pairs.squeeze
    if not pairs.form.matrices:
        reach *= direction if pairs.factor is None else pairs.factor @ direction
        return reach
    xp = library(direction)
    move = xp.empty_like(direction)
    for columns, left, _ in pairs.form.parts:
        shape = left.stop - left.start, -1
        rows = direction[columns].reshape(shape)
        xp.multiply(rows, reach[left, None], out=move[columns].reshape(shape))
    for index, (columns, left, _) in enumerate(pairs.form.matrices):
        pairs.damp_(move[columns].reshape(left.stop - left.start, -1), index)
    return move


def _noise(
    pairs: Pairs, normal: Tensor, strength: float, turn: int, number: int
) -> tuple[Array, Array]:
    """Of the shared multiplier e^(−λh) (1 − σ √h w), restoring the spread leaves the sign.

    Signs leave each offset's size alone, and the shape is learnt from how those sizes vary. So now
    and then the coordinates also pass their directions on.
    """
    xp, directions = library(pairs.signs), pairs.directions
    signs = xp.copysign(pairs.signs, pairs.signs * (1 - strength * alike(normal, pairs.signs)))
    if (number + 1) % steps_between_turns(pairs) == 0 and is_shaped(pairs.form):
        cut = -turn % len(signs)
        return signs, xp.concatenate([directions[:, cut:], directions[:, :cut]], 1)
    return signs, directions


def _adapt(
    pairs: Pairs, weighing: _Weighing, drift: _Drift, ranking: Ranking, trust: float
) -> dict[str, Any]:
    """The fields that change."""
    direction, unit, fields = drift.direction, weighing.unit, {}
    if pairs.bounds is not None:
        fields["squeeze"], direction = _at_walls(pairs, pairs.bounds, direction, unit * trust)
    path = add_(pairs.path * _PATH_MEMORY, direction, unit * math.sqrt(1 - _PATH_MEMORY**2))

    ties, even, merit = ranking.of_pairs()
    mixed = pairs.factor is not None  # a covariance mixes the tensors
    parts = [Part(ALL, ALL, None)] if mixed else pairs.form.parts
    sizes, count = [len(path)] if mixed else pairs.form.sizes, len(weighing.preference)
    products = [direction[part.columns] @ pairs.path[part.columns] for part in parts]
    narrowest, square, path_square, *dots = floats(
        [_narrowest(pairs), direction @ direction, pairs.path @ pairs.path, *products]
    )
    cosine = sum(dots) / (math.sqrt(square * path_square) or 1)
    common = _swarm_growth(pairs, ties, even)
    logs = scale_growth(pairs, merit, trust) if is_shaped(pairs.form) else 0 * pairs.spread
    for part, growth in zip(parts, _path_growth(cosine, dots, unit, sizes, count), strict=True):
        own = logs[part.left]
        own += min(growth, trust * growth) + common
    spread = pairs.spread * library(logs).exp(logs)
    if mixed:
        fields["factor"], lengths = stretched(pairs, weighing.mass, trust)
        spread *= lengths
        if (pairs.progress.count + 1) % steps_between_inverses(pairs) == 0:
            fields["freedom"] = freedom_of(fields["factor"])
    if pairs.form.matrices:
        fields["damped"], fields["damping"] = damped(pairs, merit, trust)

    score = cosine * math.sqrt(len(path))
    progress = pairs.progress.after(Observation(ranking.ordered, even, score, narrowest), trust)
    fields["spread"], fields["peak"] = applied(pairs, spread, progress, ties, drift.centre)
    return {**fields, "path": path, "progress": progress}


def _at_walls(pairs: Pairs, bounds: Bounds, direction: Array, unit: float) -> tuple[Array, Array]:
    """The next squeeze, and the direction of the coordinates that no wall is near.

    A gradient against a wall never fades, and would drown the other coordinates' as they do.
    """
    assert pairs.squeeze is not None
    xp, near = library(direction), pairs.spread * pairs.squeeze
    centre, low, high = (alike(point, near) for point in (pairs.consensus, *bounds))
    at_low, at_high = centre - low < near, high - centre < near
    gradient = direction if pairs.factor is None else pairs.factor @ direction
    pressure = gradient * at_high - gradient * at_low
    growth = xp.exp(_WALL_RATE * (_USUAL_PRESSURE - unit * pressure))
    return (growth * pairs.squeeze).clip(1e-12, 1), direction * (at_low == at_high)


def _path_growth(
    cosine: float, dots: Sequence[float], unit: float, sizes: Sequence[int], pairs: int
) -> Iterator[float]:
    """Each tensor's widening or narrowing, by how the move agrees with the recent path."""
    whole, dim = sum(dots), sum(sizes)
    # With few pairs in many dimensions, even a steady gradient gives a small cosine.
    covered = min(1.0, pairs / dim)
    common = cosine * (_PATH_RATE / math.sqrt(covered) + _FULL_RANK_RATE * covered)
    if len(sizes) == 1:
        yield common
        return
    # A tensor goes its own way only if its score is beyond noise, and the others' do not share it.
    for dot, size in zip(dots, sizes, strict=True):
        score, others = unit * dot / math.sqrt(size), unit * (whole - dot) / math.sqrt(dim - size)
        shared = _SHARED * max(0.0, others if score > 0 else -others)
        evidence = min(max(abs(score) - shared - _TENSOR_NOISE, 0.0), 10.0)
        yield common + _TENSOR_RATE * math.copysign(evidence, score)


def _swarm_growth(pairs: Pairs, ties: float, even: float) -> float:
    """Widen on a plateau, and narrow when curvature drowns the gradient."""
    by_chance = 0.5 + 0.7 / (pairs.num_particles // 2) ** 0.5  # a few pairs often look curved
    curved = max(_TOO_CURVED if pairs.factor is None else _CURVED_WITH_COVARIANCE, by_chance)
    return _PLATEAU_RATE * ties * (1 - even) - _CURVATURE_RATE * max(0, even - curved)


def _each(values: Sequence[float], sizes: Sequence[int], like: Array) -> Array | float:
    """One value a tensor as one a coordinate, or as a number if all are equal."""
    if len(set(values)) == 1:
        return values[0]
    xp, each = library(like), zip(sizes, values, strict=True)
    return xp.concatenate([xp.full_like(like[:size], value) for size, value in each])


# How wide the swarm may be and how far it may step, given what progress has earned.

_STRICTNESS = 3.5  # the peak follows the spread at this power of the step size


def reach(pairs: Pairs) -> Array:
    """The length of a unit step."""
    return _capped(pairs, pairs.spread, pairs.peak * pairs.progress.step_size)


def _narrowest(pairs: Pairs) -> Array:
    """The least spread, given the other coordinates, as a share of its peak."""
    shares = pairs.spread / pairs.peak
    return (shares if pairs.freedom is None else shares * pairs.freedom**0.5).min()


def applied(
    pairs: Pairs, spread: Array, progress: Progress, ties: float, centre: Array
) -> tuple[Array, Array]:
    """The next spread and its peak. Only progress or a true plateau lets the peak rise."""
    xp, cooling = library(spread), progress.step_size**COOLING
    rise = max(progress.step_size**_STRICTNESS * progress.left, ties**8 * progress.left**0.5)
    excess = xp.maximum(spread / cooling, pairs.peak) / pairs.peak
    peak = xp.minimum(excess**rise * pairs.peak, pairs.ceiling * 1e3)
    # Below the floor, particles would coincide.
    limits = xp.finfo(centre.dtype)
    floor = abs(pairs.form.firsts(centre)) * limits.eps + float(limits.tiny) ** 0.5
    return xp.minimum(
        xp.maximum(_capped(pairs, spread, peak * cooling), floor), pairs.ceiling
    ), peak


def _capped(pairs: Pairs, spread: Array, cap: Array) -> Array:
    """Coordinates that a covariance ties shrink in step, to keep the swarm in its valley."""
    xp = library(spread)
    capped = xp.minimum(spread, cap)
    if pairs.freedom is None:
        return capped
    logs, ties = xp.log(capped / spread), 1.000001 - pairs.freedom
    return capped * xp.exp(ties * (logs @ ties / ties.sum() - logs))


# The swarm's shape: it narrows along whatever makes both sides of a pair worse.
#
# Each coordinate has a scale, a large matrix has one damped direction, and few coordinates have a
# whole covariance.

_SCALE_RATE = 0.6
_COVARIANCE_RATE = 1.5
_DAMPING_RATE, _TURNING_RATE = 0.06, 0.024
_DAMPING_MEMORY, _MOST_DAMPING = 0.997, -2.5


def steps_between_turns(pairs: Pairs) -> int:
    """A turn copies the directions, which only a covariance does anyway."""
    return 4 if pairs.factor is None else 1


def scale_growth(pairs: Pairs, merit: np.ndarray, trust: float) -> Array:
    """For each spread. `merit` is all pairs' mean rank less that of each."""
    count, numbers = len(merit), pairs.form.numbers
    rate = (
        trust
        * _SCALE_RATE
        / count
        * math.sqrt(min(1.0, count / numbers) / steps_between_turns(pairs))
    )
    offsets = pairs.offsets[:count, : len(pairs.spread)]
    growth = alike(2 * rate * merit, offsets) @ (offsets * offsets)
    growth -= growth.sum() / len(growth)
    return growth if pairs.freedom is None else growth * pairs.freedom


def stretched(pairs: Pairs, weights: np.ndarray, trust: float) -> tuple[Array, Array]:
    """The factor, stretched along the pairs with most weight, as unit rows and their lengths."""
    assert pairs.factor is not None
    rate = trust * _covariance_rate(pairs)
    surplus = alike(rate * (weights - weights.sum() / len(weights)), pairs.factor)
    directions = pairs.signed[: len(weights)]
    factor = consensus.stretch(pairs.factor, product(directions.T * surplus, directions))
    lengths = row_squares(factor) ** 0.5
    factor /= lengths[:, None]
    return factor, lengths


def freedom_of(factor: Array) -> Array:
    if type(factor) is np.ndarray and len(factor) ** 3 <= ONE_THREAD:
        with contextlib.suppress(np.linalg.LinAlgError):
            return np.nan_to_num(np.asarray(1 / row_squares(np.linalg.inv(factor).T)), copy=False)
    inverse = torch.linalg.inv_ex(as_tensor(factor)).inverse
    return alike(inverse.square_().sum(0).reciprocal_().nan_to_num_(0), factor)


def steps_between_inverses(pairs: Pairs) -> int:
    """A covariance that learns slowly need not be inverted at every step."""
    return min(10, math.ceil(0.25 / _covariance_rate(pairs)))


def _covariance_rate(pairs: Pairs) -> float:
    return min(0.75, _COVARIANCE_RATE * (pairs.num_particles // 2) / (len(pairs.spread) + 2) ** 2)


def damped(pairs: Pairs, merit: np.ndarray, trust: float) -> tuple[Array, Array]:
    """Each matrix's axis turns towards its stiffest direction, which is its inputs' largest."""
    unit_merit = alike(trust * merit / (math.sqrt(merit @ merit) or 1), pairs.damped)
    axes, damping = [], pairs.damping * _DAMPING_MEMORY**trust
    for index, (part, axis) in enumerate(zip(pairs.form.matrices, pairs.axes, strict=True)):
        rights = pairs.signed[: len(merit), part.right]
        gradient = (unit_merit * (rights @ axis)) @ rights
        damping[index] += _DAMPING_RATE * (gradient @ axis)
        turned = axis - gradient * (
            _TURNING_RATE * math.sqrt(min(len(merit), len(axis))) / len(axis)
        )
        axes.append(turned / (turned @ turned) ** 0.5)
    return library(damping).concatenate(axes), damping.clip(_MOST_DAMPING, 0)
