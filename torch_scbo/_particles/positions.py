"""Where the particles are. Nothing here changes in place, so a step that fails leaves no trace."""

import abc
from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from .bounds import Bounds

ALL = slice(None)
_BLOCK = 2**20  # elements that a pass over the swarm builds at a time


class Positions(abc.ABC):
    """Particles that are built on demand, and clamped to the bounds."""

    origin: Tensor
    count: int
    bounds: Bounds | None

    @abc.abstractmethod
    def _free_points(self, start: int, stop: int, columns: slice) -> Tensor: ...

    def points(self, start: int = 0, stop: int | None = None, columns: slice = ALL) -> Tensor:
        """Build particles `start` to `stop`, or only the `columns` of one tensor."""
        stop = self.count if stop is None else min(stop, self.count)
        points = self._free_points(start, stop, columns)
        if self.bounds is None:
            return points
        return points.clamp_(self.bounds[0][columns], self.bounds[1][columns])

    def square_distances(self, point: Tensor) -> Tensor:
        """Σᵢ (xⁱ − point)², per coordinate."""
        total = torch.zeros_like(point)
        for block in self._blocks(ALL):
            total += block.sub_(point.unsqueeze(-2)).square_().sum(-2)
        return total

    def square_norms(self, columns: slice) -> Tensor:
        """Of one tensor, for each particle."""
        return torch.cat([block.square_().sum(-1) for block in self._blocks(columns)], -1)

    def _blocks(self, columns: slice) -> Iterator[Tensor]:
        size = max(2, _BLOCK // self.origin[..., columns].numel() // 2 * 2)
        return (self.points(start, start + size, columns) for start in range(0, self.count, size))


@dataclass(frozen=True)
class Swarm(Positions):
    """Particle i is `origin + scale * offsets[i]`. Leading batch dimensions are allowed.

    Shared noise multiplies all offsets by one vector, so a step replaces `origin` and `scale`
    and never writes the large tensor.
    """

    origin: Tensor  # (..., d)
    scale: Tensor  # (..., d)
    offsets: Tensor  # (..., count, d)
    count: int
    bounds: Bounds | None = None

    @classmethod
    def of(cls, particles: Tensor, bounds: Bounds | None = None) -> "Swarm":
        zero = particles.new_zeros(particles.shape[:-2] + particles.shape[-1:])
        return cls(zero, zero + 1, particles, particles.shape[-2], bounds)

    def _free_points(self, start: int, stop: int, columns: slice) -> Tensor:
        origin, scale = self.origin[..., None, columns], self.scale[..., None, columns]
        return torch.addcmul(origin, scale, self.offsets[..., start:stop, columns])
