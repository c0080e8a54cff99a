"""The swarm as mirrored pairs, centre ± spread ⊙ signs ⊙ zᵏ, for fixed directions zᵏ."""

import dataclasses
import functools

import torch
from torch import Tensor

from ..._bounds import Bounds
from ..._swarm import Swarm
from ..._team import Total
from .. import covariance

COVARIANCE_DIM = 128  # up to here, a d × d matrix costs little beside the losses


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
