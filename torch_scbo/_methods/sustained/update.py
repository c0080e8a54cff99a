"""One step of the mirrored pairs.

1. Each pair prefers one of its sides, by the consensus weights.
2. The centre drifts towards the consensus, as far as the step size allows.
3. The shared noise scales every offset. Restoring the spread leaves only its signs.
4. The spread widens or narrows, and the swarm narrows along whatever makes both sides of a pair
   worse. Each coordinate has a scale, a large matrix has one damped direction, and few coordinates
   have a whole covariance.
"""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._common.host import to_device, to_host
from ..._particles.layout import ALL, Bounds, Part, pair_rows
from ..._particles.team import Total
from ..base import Step
from ..consensus import Ranking, stretch
from .pairs import COOLING, Pairs, Progress, adapts_shape, curvature

_PATH_MEMORY = 0.9
_USUAL_PAIRS = 50  # for which the gain and the rates are set

# How far one step may change the logarithm of the spread, for each kind of evidence.
_PATH_RATE = 0.04
_FULL_RANK_RATE = 0.08  # on top, where the pairs span every direction
_NARROW_RATE = 0.2  # in its place, far below the peak spread, where widening cannot run away
_TENSOR_RATE = 0.015
_PLATEAU_RATE = 0.1
_CURVATURE_RATE = 0.5
_SCALE_RATE = 0.6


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
    preference = (weights[:-1:2] - weights[1::2]) * (_gain(pairs) * -math.expm1(-lam * dt))
    # Under a small lr, steady progress is the schedule's doing and no call for wider steps.
    lr, unit = min(1.0, max(now.lrs)), 1 / (math.sqrt(preference @ preference) or 1)
    with torch.inference_mode():  # which spares each small operation autograd's bookkeeping
        each = to_device(preference, pairs.spread)
        direction = _direction(pairs, each, total)
        centre, velocity = _drift(pairs, direction, each, now)
        adapted = _adapted(pairs, centre, direction, unit, weights, ranking, lr)

    # Of the multiplier e^(−λh) (1 − σ √h w), only the sign is left. That keeps each offset's size,
    # from which the shape is learnt, so now and then the coordinates pass their directions on.
    signs = pairs.signs.copysign(pairs.signs.addcmul(pairs.signs, normal, value=-sigma * dt**0.5))
    directions = pairs.directions
    if (now.number + 1) % _steps_between_turns(pairs) == 0 and adapts_shape(pairs.factoring):
        directions = directions.roll(turn % len(signs), 1)
    return pairs.replace(
        consensus=centre,
        velocity=velocity,
        signs=signs,
        directions=directions,
        is_guess=False,
        probe=None,
        tries_wide=pairs.is_guess and pairs.probe is None and pairs.can_try_wide,
        **adapted,
    )


def _gain(pairs: Pairs) -> float:
    """The centre's move, in moves of the consensus, at lr = 1.

    Shaped layers make noisier moves, unless a covariance steadies them. A trained net needs shorter
    ones if it has any such layer, and a new net if most of its weights move within a span.

    More pairs than usual allow longer moves, up to one pair a coordinate. Otherwise the path would
    lengthen them by widening the swarm, until that smoothed the loss's features away.
    """
    dim, sizes = len(pairs.consensus), pairs.factoring.sizes
    spanned = sum(sizes[i] for i, layer in pairs.layers.items() if layer.span is not None)
    is_noisy = spanned > dim / 2 if pairs.shapes_hidden else bool(pairs.layers)
    usual = 1.3 if is_noisy and pairs.factor is None else 2.0
    return usual * math.sqrt(max(1.0, min(pairs.num_particles // 2, dim) / _USUAL_PAIRS))


def _direction(pairs: Pairs, each: Tensor, total: Total) -> Tensor:
    """The way to the consensus, in the frame of the directions, from `each` pair's preference."""
    if not adapts_shape(pairs.factoring):
        mine = each[pair_rows(pairs.share)]
        return total(mine @ pairs.directions[: len(mine)]) * pairs.signs
    summed = (each @ pairs.directions[: len(each)]).mul_(pairs.signs)
    if not pairs.factoring.matrices:
        return summed
    direction, signed = torch.empty_like(pairs.path), pairs.signed[: len(each)]
    for columns, left, right in pairs.factoring.parts:
        if right is None:
            direction[columns] = summed[left]
        else:
            lefts = signed[:, left].T * each
            torch.mm(lefts, signed[:, right], out=direction[columns].view(len(lefts), -1))
    return direction


def _drift(pairs: Pairs, direction: Tensor, each: Tensor, now: Step) -> tuple[Tensor, Tensor]:
    """The next centre and velocity."""
    reach = _capped(pairs, pairs.spread, pairs.peak * pairs.progress.step_size)
    reach = reach if pairs.squeeze is None else reach.mul_(pairs.squeeze)
    parts = pairs.factoring.parts
    if pairs.factoring.matrices:
        velocity = torch.empty_like(direction)
        lefts, rights = pairs.signed[: len(each)], pairs.shaped[1][: len(each)]
        for columns, left, right in parts:
            if right is None:
                torch.mul(direction[columns], reach[left], out=velocity[columns])
            else:
                rows = (lefts[:, left] * reach[left]).T * each
                torch.mm(rows, rights[:, right], out=velocity[columns].view(len(rows), -1))
    else:
        velocity = reach.mul_(direction if pairs.factor is None else pairs.factor @ direction)
    for weight, layer in pairs.layers.items():
        rows = layer.rows(velocity[parts[weight].columns])
        if parts[weight].right is None or layer.is_transposed:  # or else `rights` had that shape
            layer.shape_(rows)
        if layer.bias is not None:
            velocity[parts[layer.bias].columns].addmv_(rows, layer.mean, alpha=-1)
    if any(now.momenta):
        velocity += (pairs.velocity - velocity) * _by_coordinate(now.momenta, pairs)
    move = velocity if set(now.lrs) == {1} else velocity * _by_coordinate(now.lrs, pairs)
    free = pairs.consensus + move
    if pairs.bounds is None:
        return free, velocity
    centre = free.clamp(*pairs.bounds)
    return centre, velocity * (centre == free)


def _by_coordinate(values: Sequence[float], pairs: Pairs) -> Tensor | float:
    """From one value for each tensor. Equal values stay one number."""
    if len(set(values)) == 1:
        return values[0]
    each = zip(pairs.factoring.sizes, values, strict=True)
    return torch.cat([pairs.path.new_full((size,), value) for size, value in each])


def _adapted(
    pairs: Pairs,
    centre: Tensor,
    direction: Tensor,
    unit: float,
    weights: np.ndarray,
    ranking: Ranking,
    lr: float,
) -> dict[str, Any]:
    """The fields that change. `unit` gives the `direction` a variance of 1."""
    fields: dict[str, Any] = {}
    if pairs.bounds is not None:
        fields["squeeze"], direction = _at_bounds(pairs, pairs.bounds, direction, unit * lr)
    path = (pairs.path * _PATH_MEMORY).add_(direction, alpha=unit * math.sqrt(1 - _PATH_MEMORY**2))

    has_covariance = pairs.factor is not None  # which mixes the tensors
    parts = [Part(ALL, ALL, None)] if has_covariance else pairs.factoring.parts
    sizes = [len(path)] if has_covariance else pairs.factoring.sizes
    shares = pairs.spread / pairs.peak
    numbers = [shares.max()]
    numbers += [(shares if pairs.freedom is None else shares.mul_(pairs.freedom.sqrt())).min()]
    numbers += [direction @ direction, pairs.path @ pairs.path]
    numbers += [direction[part.columns] @ pairs.path[part.columns] for part in parts]
    widest, narrowest, square, path_square, *dots = to_host(torch.stack(numbers)).tolist()
    cosine = sum(dots) / (math.sqrt(square * path_square) or 1)

    # Widen on a plateau, and narrow when curvature drowns the gradient.
    ties, even, merit = ranking.of_pairs()
    curved = max(0.6 if has_covariance else 0.8, 0.5 + 0.7 / len(merit) ** 0.5)  # beyond chance
    fields["wins"] = wins = pairs.wins.after(ranking.ordered)
    widening = wins.surplus if wins.most else 1 - even
    common = _PLATEAU_RATE * ties * widening - _CURVATURE_RATE * max(0, even - curved)
    logs = _scale_growth(pairs, merit, lr)
    # With few pairs in many dimensions, even a steady gradient gives a small cosine.
    covered = min(1.0, len(merit) / len(path))
    fields["is_converging"] = is_converging = widest < 0.1
    rate = _PATH_RATE / covered**0.5
    rate += covered * (_NARROW_RATE if is_converging else _FULL_RANK_RATE)
    # More pairs agree more on the same gradient, which is no reason to widen where the loss curves.
    pace = lr * min(1.0, _USUAL_PAIRS / len(merit)) ** curvature(even)
    for part, growth in zip(parts, _path_growth(cosine * rate, dots, unit, sizes), strict=True):
        logs[part.left].add_(min(growth, pace * growth) + common)
    spread = logs.exp_().mul_(pairs.spread)
    if has_covariance:
        fields |= _stretched(pairs, weights[:-1:2] + weights[1::2], spread, lr)
    if pairs.learns_damping:
        fields["damped"], fields["damping"] = _damped(pairs, merit, lr)

    score = cosine * math.sqrt(len(path))
    progress = pairs.progress.after(ranking.ordered, even, score, narrowest, lr)
    fields["spread"], fields["peak"] = _limited(pairs, spread, progress, ties, centre)
    return {**fields, "path": path, "progress": progress}


def _at_bounds(
    pairs: Pairs, bounds: Bounds, direction: Tensor, unit: float
) -> tuple[Tensor, Tensor]:
    """The next squeeze, and the direction of the coordinates that no bound is near.

    A gradient against a bound never fades, and would drown the other coordinates' as they do.
    """
    assert pairs.squeeze is not None
    near = pairs.spread * pairs.squeeze
    at_low, at_high = pairs.consensus - bounds[0] < near, bounds[1] - pairs.consensus < near
    gradient = direction if pairs.factor is None else pairs.factor @ direction
    pressure = gradient * at_high - gradient * at_low
    growth = torch.exp(0.3 * (0.15 - unit * pressure))
    return (growth * pairs.squeeze).clamp_(1e-12, 1), direction * (at_low == at_high)


def _path_growth(
    common: float, dots: Sequence[float], unit: float, sizes: Sequence[int]
) -> Iterator[float]:
    """Each tensor's widening or narrowing, by how the move agrees with the evolution path."""
    whole, dim = sum(dots), sum(sizes)
    if len(sizes) == 1:
        yield common
        return
    # A tensor goes its own way if its score is two deviations beyond what the others share.
    for dot, size in zip(dots, sizes, strict=True):
        score, others = unit * dot / math.sqrt(size), unit * (whole - dot) / math.sqrt(dim - size)
        shared = 3 * max(0.0, others if score > 0 else -others)
        yield common + _TENSOR_RATE * math.copysign(min(max(abs(score) - shared - 2, 0), 10), score)


def _steps_between_turns(pairs: Pairs) -> int:
    """A turn copies the directions, which only a covariance does anyway."""
    return 4 if pairs.factor is None else 1


def _scale_growth(pairs: Pairs, merit: np.ndarray, lr: float) -> Tensor:
    """The logarithm of each spread's growth. `merit` is all pairs' mean rank less that of each."""
    if not adapts_shape(pairs.factoring):
        return torch.zeros_like(pairs.spread)
    covered = min(1.0, len(merit) / pairs.factoring.numbers)
    rate = lr * _SCALE_RATE / len(merit) * math.sqrt(covered / _steps_between_turns(pairs))
    offsets = pairs.offsets[: len(merit), : len(pairs.spread)]
    growth = to_device(2 * rate * merit, offsets) @ offsets.square()
    growth -= growth.mean()
    return growth if pairs.freedom is None else growth.mul_(pairs.freedom)


def _stretched(pairs: Pairs, weights: np.ndarray, spread: Tensor, lr: float) -> dict[str, Tensor]:
    """The factor, stretched along the pairs with most weight. Its rows' lengths go to `spread`."""
    assert pairs.factor is not None
    rate = min(0.75, 1.5 * len(weights) / (len(spread) + 2) ** 2)
    surplus = to_device(lr * rate * (weights - weights.sum() / len(weights)), spread)
    directions = pairs.signed[: len(weights)]
    factor = stretch(pairs.factor, (directions.T * surplus) @ directions)
    lengths = torch.linalg.vector_norm(factor, dim=1)
    spread *= lengths
    fields = {"factor": factor.div_(lengths[:, None])}
    if (pairs.progress.count + 1) % min(10, math.ceil(0.25 / rate)) == 0:  # it changes slowly
        fields["freedom"] = freedom_of(factor)
    return fields


def freedom_of(factor: Tensor) -> Tensor:
    return torch.linalg.inv_ex(factor).inverse.square_().sum(0).reciprocal_().nan_to_num_(0)


def _damped(pairs: Pairs, merit: np.ndarray, lr: float) -> tuple[Tensor, Tensor]:
    """Each matrix's axis turns towards its stiffest direction, which is its inputs' largest."""
    unit_merit = to_device(lr * merit / (math.sqrt(merit @ merit) or 1), pairs.damped)
    axes, slopes = [], []
    for part, axis in zip(pairs.factoring.matrices, pairs.axes, strict=True):
        rights = pairs.signed[: len(merit), part.right]
        gradient = (rights @ axis).mul_(unit_merit) @ rights
        slopes.append(gradient @ axis)
        turned = axis.sub(gradient, alpha=0.024 * min(len(merit), len(axis)) ** 0.5 / len(axis))
        axes.append(turned.div_(torch.linalg.vector_norm(turned)))
    damping = (pairs.damping * 0.997**lr).add_(torch.stack(slopes), alpha=0.06)
    return torch.cat(axes), damping.clamp_(-2.5, 0)


def _limited(
    pairs: Pairs, spread: Tensor, progress: Progress, ties: float, centre: Tensor
) -> tuple[Tensor, Tensor]:
    """The next spread and its peak. Only progress or a true plateau lets the peak rise."""
    cooling = progress.step_size**COOLING
    rise = max(progress.step_size**3.5 * progress.left, ties**8 * progress.left**0.5)
    excess = (spread / pairs.peak).div_(cooling).clamp_(min=1)
    peak = excess.pow_(rise).mul_(pairs.peak).clamp_(max=pairs.ceiling * 1e3)
    limits = torch.finfo(centre.dtype)  # below the floor, particles would coincide
    floor = pairs.factoring.firsts(centre).abs().mul_(limits.eps).add_(limits.tiny**0.5)
    return _capped(pairs, spread, peak * cooling).clamp_(floor, pairs.ceiling), peak


def _capped(pairs: Pairs, spread: Tensor, cap: Tensor) -> Tensor:
    """Correlated coordinates shrink in step, to keep the swarm in its valley."""
    capped = spread.minimum(cap)
    if pairs.freedom is None:
        return capped
    logs, tied = (capped / spread).log_(), 1.000001 - pairs.freedom
    return (logs @ tied / tied.sum() - logs).mul_(tied).exp_().mul_(capped)
