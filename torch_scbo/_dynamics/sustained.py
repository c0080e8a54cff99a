"""The default method: the paper's step, with a spread that is restored instead of lost.

The swarm is mirrored pairs, centre ± spread ⊙ signs ⊙ zᵏ, for fixed directions zᵏ. One step:

1. weights: logsumexp over the losses' ranks;
2. drift: the centre moves towards the consensus, with momentum;
3. noise: the shared multiplier a scales every offset; restoring the spread leaves its signs;
4. adaptation: the spread widens or narrows, and in few dimensions it learns a covariance.
"""

import dataclasses
import functools
import math
from collections.abc import Sequence

import torch
from torch import Tensor

from .._swarm import Bounds, Swarm, confine
from . import covariance
from .paper import Total

COVARIANCE_DIM = 128  # up to here, a d × d matrix costs little beside the losses

_GAIN = 2.0  # the centre's move, in moves of the consensus, at lr = 1
_PATH_MEMORY = 0.9
_PATH_RATE = 0.03
_TENSOR_RATE = 0.004
_TIE_RATE = 0.05
_ANNEALING = 0.5  # with no evidence either way, the spread falls as step^−0.5
_LINEAR, _CURVED = 0.002, 0.8  # the even share's limits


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
        *(centre, spread.minimum(ceiling), zero + 1, zero, zero, ceiling, normal, factor),
        *(share, num_particles, bounds),
    )


def step(
    pairs: Pairs,
    weights: Tensor,
    ranks: Tensor,
    normal: Tensor,
    *,
    lam: float,
    sigma: float,
    dt: float,
    lr: float | Tensor,
    momentum: float | Tensor,
    number: int,
    sizes: Sequence[int],
    total: Total,
) -> Pairs:
    """Step `number`, from all N weights and ranks and the d shared standard normal numbers."""
    dtype, half = pairs.spread.dtype, pairs.num_particles // 2
    plus, minus = weights.to(dtype)[: 2 * half].view(half, 2).unbind(1)
    lean = plus - minus
    if pairs.factor is None:
        mine = lean[pair_rows(pairs.share)]
        pull = move = total(mine @ pairs.directions[: len(mine)]).mul_(pairs.signs)
    else:
        directions = pairs.directions[:half] * pairs.signs
        pull = lean @ directions
        move = pairs.factor @ pull

    # `move * spread` is the way from the centre to the consensus.
    drift = _GAIN * -math.expm1(-lam * dt) * (1 - momentum)
    velocity = (move * pairs.spread).mul_(drift).add_(momentum * pairs.velocity)
    free = pairs.consensus + lr * velocity
    centre = confine(free, pairs.bounds)

    pull = pull / lean.norm().clamp(min=1e-12)
    if pairs.bounds is not None:  # pushing against a wall is no progress
        velocity, pull = velocity * (centre == free), pull * (centre == free)
    path = pairs.path.mul(_PATH_MEMORY).add_(pull, alpha=math.sqrt(1 - _PATH_MEMORY**2))

    # Under a small lr, steady progress is the schedule's doing and no call for wider steps.
    trust = min(lr, 1.0) if isinstance(lr, float) else lr.max().clamp(max=1)
    growth = _shape_growth(ranks[: 2 * half].view(half, 2), weights[: 2 * half : 2] > 0).to(dtype)
    growth = growth + _path_growth(pull, pairs.path, sizes, half, trust)
    factors = growth.sub_(_ANNEALING / (number + 100)).exp_()
    spread = torch.cat([s * f for s, f in zip(pairs.spread.split(sizes), factors, strict=True)])

    factor = pairs.factor
    if factor is not None:
        change = _covariance_change(directions, plus + minus, path)
        factor = covariance.stretch(factor, change * trust)
        lengths = factor.norm(dim=1)
        factor, spread = factor / lengths.unsqueeze(1), spread * lengths

    limits = torch.finfo(dtype)
    floor = centre.abs().mul_(limits.eps).add_(limits.tiny**0.5)  # below it, particles coincide
    # Of the shared multiplier e^(−λh) (1 − σ √h w), restoring the spread leaves the sign.
    signs = pairs.signs.copysign((1 - sigma * math.sqrt(dt) * normal).mul_(pairs.signs))
    return dataclasses.replace(
        pairs,
        consensus=centre,
        spread=spread.clamp_(floor, pairs.ceiling),
        signs=signs,
        velocity=velocity,
        path=path,
        factor=factor,
    )


def _path_growth(
    pull: Tensor, path: Tensor, sizes: Sequence[int], pairs: int, trust: float | Tensor
) -> Tensor:
    """Per tensor: widen while moves agree with the recent path, and narrow when they turn back."""
    dots = torch.stack([part.sum() for part in (pull * path).split(sizes)])
    dim = len(pull)
    cosine = dots.sum() / (pull.norm() * path.norm()).clamp(min=1e-12)
    # With few pairs in many dimensions, even a steady gradient gives a small cosine.
    growth = cosine * (_PATH_RATE * math.sqrt(dim / min(pairs, dim)))
    if len(sizes) > 1:
        own = dots * torch.tensor([size**-0.5 for size in sizes]).to(dots, non_blocking=True)
        growth = growth + _TENSOR_RATE * (own - own.mean()).clamp(-10, 10)
    growth = growth.expand(len(sizes))
    return growth.minimum(growth * trust)


def _shape_growth(ranks: Tensor, finite: Tensor) -> Tensor:
    """Widen on a plateau or a plain slope, and narrow when curvature drowns the slope.

    The even share is the part of the ranks' variance that both sides of a pair have in common:
    0 on a linear loss, a half on pure noise, and 1 around a minimum.
    """
    plus, minus = ranks.unbind(1)
    even, odd = (plus + minus - 1).square().sum(), (plus - minus).square().sum()
    share = even / (even + odd + 1e-12)
    ties = ((plus == minus) & finite).sum() / len(ranks)
    too_wide = (share - _CURVED).clamp(min=0)
    return _TIE_RATE * (ties * (1 - share) + (share < _LINEAR)) - 0.5 * too_wide


def _covariance_change(directions: Tensor, weights: Tensor, path: Tensor) -> Tensor:
    """Stretch along the pairs with more than their share of weight, and along the path."""
    pairs, dim = directions.shape
    rate = min(0.5, pairs / (dim + 2) ** 2)
    change = (directions.T * ((weights - weights.mean()) * rate)) @ directions
    length = path @ path / dim
    along = 2 / (dim + 2) ** 2 / (length / 2).clamp(min=1)
    change.addr_(path * along, path).diagonal().sub_(along * length)
    return change
