"""Where the particles are. Nothing here changes in place, so a step that fails leaves no trace."""

import abc
import functools
import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from .bounds import Bounds

ALL = slice(None)
_BLOCK = 2**20  # elements that a pass over the swarm builds at a time


def confine(point: Tensor, bounds: Bounds | None) -> Tensor:
    return point if bounds is None else point.clamp(*bounds)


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


class Part(NamedTuple):
    """Where one tensor lies."""

    columns: slice  # among the d coordinates
    left: slice  # among an offset's numbers: one for each row of a matrix, or for each element
    right: slice | None  # after all of those: one for each column of a matrix


@dataclass(frozen=True)
class Factoring:
    """Which numbers make up an offset. That of a large matrix is an outer product u vᵀ."""

    sizes: tuple[int, ...]  # of the tensors
    widths: tuple[int, ...]  # of those that are treated as matrices; 0 for the others

    @functools.cached_property
    def heights(self) -> list[int]:
        return [size // (width or 1) for size, width in zip(self.sizes, self.widths, strict=True)]

    @functools.cached_property
    def parts(self) -> list[Part]:
        rights = _slices(self.widths, sum(self.heights))
        return [
            Part(columns, left, right if right.start < right.stop else None)
            for columns, left, right in zip(
                _slices(self.sizes), _slices(self.heights), rights, strict=True
            )
        ]

    @functools.cached_property
    def matrices(self) -> list[Part]:
        return [part for part in self.parts if part.right]

    @functools.cached_property
    def starting_at(self) -> dict[int, Part]:
        return {part.columns.start: part for part in self.parts}

    @functools.cached_property
    def numbers(self) -> int:
        return sum(self.heights) + sum(self.widths)

    def firsts(self, point: Tensor) -> Tensor:
        """Of d values, one for each number on the left: a matrix gives its first column."""
        if not self.matrices:
            return point
        parts = zip(self.parts, self.widths, strict=True)
        return torch.cat([point[p.columns][:: width or 1] for p, width in parts])


@dataclass(frozen=True)
class Mirrored(Positions):
    """Particles 2k and 2k + 1 are `origin` ± an offset, which `scale * offsets[k]` describes."""

    origin: Tensor
    scale: Tensor
    offsets: Tensor
    factoring: Factoring
    count: int
    bounds: Bounds | None

    def numbers(self, start: int, stop: int, side: slice = ALL) -> Tensor:
        """For each particle: a tensor's own values, but a matrix's u and v."""
        offsets = self.offsets[pair_rows(range(start, stop)), None, side]
        pairs = torch.addcmul(self._centres[side], offsets, self._both_scales[:, side])
        first = start % 2  # a chunk may start or end in the middle of a pair
        return pairs.flatten(0, 1)[first : first + stop - start]

    def values(self, part: Part, numbers: Callable[[slice], Tensor]) -> Tensor:
        """A tensor's values, from some particles' `numbers`."""
        left = numbers(part.left)
        if part.right is None:
            return left
        centre = self.origin[part.columns].view(left.shape[1], -1)
        return torch.addcmul(centre, left[:, :, None], numbers(part.right)[:, None]).flatten(1)

    def square_norms(self, columns: slice) -> Tensor:
        part = self.factoring.starting_at[columns.start]
        if part.right is None:
            return super().square_norms(columns)
        left, right = (self.offsets[:, side] * self.scale[side] for side in (part.left, part.right))
        centre = self.origin[columns]
        common = centre.dot(centre) + left.square().sum(1) * right.square().sum(1)
        cross = 2 * ((left @ centre.view(left.shape[1], -1)) * right).sum(1)
        return torch.stack([common + cross, common - cross], 1).flatten()[: self.count]

    @functools.cached_property
    def _both_scales(self) -> Tensor:
        """Of a pair's two sides. The second has −u, and the same v."""
        scales = torch.stack([self.scale, self.scale])
        scales[1, : sum(self.factoring.heights)].neg_()
        return scales

    @functools.cached_property
    def _centres(self) -> Tensor:
        if not self.factoring.matrices:
            return self.origin
        centres = torch.zeros_like(self.scale)
        for columns, left, right in self.factoring.parts:
            if right is None:
                centres[left] = self.origin[columns]
        return centres

    def _free_points(self, start: int, stop: int, columns: slice) -> Tensor:
        if columns != ALL:
            part = self.factoring.starting_at[columns.start]
            return self.values(part, functools.partial(self.numbers, start, stop))
        numbers = self.numbers(start, stop)
        if not self.factoring.matrices:
            return numbers
        return torch.cat(
            [self.values(p, lambda side: numbers[:, side]) for p in self.factoring.parts], 1
        )


def pair_rows(particles: range) -> slice:
    """The pairs that hold them."""
    return slice(particles.start // 2, (particles.stop + 1) // 2)


def _slices(lengths: Sequence[int], start: int = 0) -> list[slice]:
    return [
        slice(*ends) for ends in itertools.pairwise(itertools.accumulate(lengths, initial=start))
    ]
