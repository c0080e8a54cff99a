"""Particles in mirrored pairs, whose offsets to a large matrix are outer products."""

import functools
import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ._bounds import Bounds
from ._swarm import ALL, Positions


class Part(NamedTuple):
    """Where one tensor lies."""

    columns: slice  # among the d coordinates
    left: slice  # among an offset's numbers: one for each row of a matrix, or for each element
    right: slice | None  # after all of those: one for each column of a matrix


@dataclass(frozen=True)
class Form:
    """Which numbers make up an offset."""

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
        parts = zip(point.split_with_sizes(self.sizes), self.widths, strict=True)
        return torch.cat([part[:: width or 1] for part, width in parts])


@dataclass(frozen=True)
class Mirrored(Positions):
    """Particles 2k and 2k + 1 are `origin` ± an offset, which `scale * offsets[k]` describes."""

    origin: Tensor
    scale: Tensor
    offsets: Tensor
    form: Form
    count: int
    bounds: Bounds | None

    def factor(self, numbers: slice, start: int, stop: int) -> Tensor:
        """Some of the `numbers` of the pairs that hold the particles `start` to `stop`."""
        return self.offsets[start // 2 : (stop + 1) // 2, numbers] * self.scale[numbers]

    def square_norms(self, columns: slice) -> Tensor:
        part = self.form.starting_at[columns.start]
        if part.right is None:
            return super().square_norms(columns)
        left, right = (self.factor(side, 0, self.count) for side in (part.left, part.right))
        centre = self.origin[columns]
        common = centre.dot(centre) + left.square().sum(1) * right.square().sum(1)
        cross = 2 * ((left @ centre.view(left.shape[1], -1)) * right).sum(1)
        return torch.stack([common + cross, common - cross], 1).flatten()[: self.count]

    def _free_points(self, start: int, stop: int, columns: slice) -> Tensor:
        if columns == ALL and self.form.matrices:
            return torch.cat(
                [self._free_points(start, stop, p.columns) for p in self.form.parts], 1
            )
        part = Part(ALL, ALL, None) if columns == ALL else self.form.starting_at[columns.start]
        origin = self.origin[columns]
        if part.right is None:
            factors = self.offsets[start // 2 : (stop + 1) // 2, part.left], self.scale[part.left]
        else:
            left, right = (self.factor(side, start, stop) for side in (part.left, part.right))
            origin, factors = origin.view(left.shape[1], -1), (left[:, :, None], right[:, None])
        pairs = origin.new_empty((len(factors[0]), 2, *origin.shape))
        torch.addcmul(origin, *factors, out=pairs[:, 0])
        torch.addcmul(origin, *factors, value=-1, out=pairs[:, 1])
        return pairs.view(2 * len(pairs), -1).narrow(0, start % 2, stop - start)


def _slices(lengths: Sequence[int], start: int = 0) -> list[slice]:
    return [
        slice(*ends) for ends in itertools.pairwise(itertools.accumulate(lengths, initial=start))
    ]
