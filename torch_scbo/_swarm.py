"""Where the particles are."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ._bounds import Bounds

_BLOCK = 2**20  # elements that a pass over the swarm builds at a time


@dataclass(frozen=True)
class Swarm:
    """Particle i is `origin + scale * offsets[i]`, clamped to the bounds.

    Shared noise multiplies all offsets by one vector, so a step replaces `origin` and `scale`
    and never writes the large tensor. Nothing here changes in place, so a step that fails
    leaves no trace. Leading batch dimensions are allowed.
    """

    origin: Tensor  # (..., d)
    scale: Tensor  # (..., d)
    offsets: Tensor  # (..., rows, d)
    count: int
    mirrored: bool = False  # row k stands for particle 2k and, negated, for particle 2k + 1
    bounds: Bounds | None = None

    @classmethod
    def of(cls, particles: Tensor, bounds: Bounds | None = None) -> "Swarm":
        zero = particles.new_zeros(particles.shape[:-2] + particles.shape[-1:])
        return cls(zero, zero + 1, particles, particles.shape[-2], bounds=bounds)

    def points(
        self, start: int = 0, stop: int | None = None, columns: slice = slice(None)
    ) -> Tensor:
        """Build particles `start` to `stop`, or only some of their coordinates."""
        stop = self.count if stop is None else min(stop, self.count)
        origin, scale = self.origin[..., None, columns], self.scale[..., None, columns]
        if self.mirrored:
            rows = self.offsets[..., start // 2 : (stop + 1) // 2, columns]
            pairs = rows.new_empty((*rows.shape[:-1], 2, rows.shape[-1]))
            torch.addcmul(origin, scale, rows, out=pairs[..., 0, :])
            torch.addcmul(origin, scale, rows, value=-1, out=pairs[..., 1, :])
            points = pairs.flatten(-3, -2).narrow(-2, start % 2, stop - start)
        else:
            points = torch.addcmul(origin, scale, self.offsets[..., start:stop, columns])
        if self.bounds is None:
            return points
        return points.clamp_(self.bounds[0][columns], self.bounds[1][columns])

    def square_distances(self, point: Tensor) -> Tensor:
        """Σᵢ (xⁱ − point)², per coordinate."""
        block = max(2, _BLOCK // self.origin.numel() // 2 * 2)
        total = torch.zeros_like(point)
        for start in range(0, self.count, block):
            total += self.points(start, start + block).sub_(point.unsqueeze(-2)).square_().sum(-2)
        return total
