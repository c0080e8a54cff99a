"""The swarm as mirrored pairs, centre ± spread ⊙ signs ⊙ zᵏ, for fixed directions zᵏ.

A large matrix's offset is the outer product of two such vectors, of which the left has the spread.
"""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._common.host import has_values
from ..._particles.arrays import Array, add_outer_, as_tensor, copy, library, product, row_squares
from ..._particles.bounds import Bounds
from ..._particles.mirrored import Form, Mirrored, Part, pair_rows
from ..._particles.team import Total
from .. import covariance
from ..ranking import CROWD
from .progress import Progress

COVARIANCE_DIM = 128  # up to here, a d × d matrix costs little beside the losses
_SHAPED_DIM = 2**15  # beyond, the pairs tell too little about each coordinate's scale
_LARGE_MATRIX, _NARROWEST = 1024, 8
COOLING = 0.25  # the spread's limit is its peak times this power of the step size
SCOUTS, SCOUTING_RANGE = slice(1, None, 2), 16.0  # which pairs scout, and at how many spreads
_NUMPY_SIZE = 2**16
ARRAYS = (
    *("velocity", "path", "spread", "peak", "ceiling", "signs", "directions", "factor"),
    *("freedom", "damped", "damping", "squeeze"),
)


@dataclasses.dataclass(frozen=True)
class Pairs:
    """Of an offset's m numbers, r are on the left. Without large matrices, m = r = d."""

    consensus: Tensor  # (d,), the centre of every pair
    velocity: Array  # (d,)
    path: Array  # (d,), recent moves; standard normal if the losses were pure noise
    spread: Array  # (r,)
    peak: Array  # (r,), the largest spread that progress has warranted
    ceiling: Array  # (r,), the largest possible
    signs: Array  # (m,)
    directions: Array  # one row a pair: all of them if the form `is_shaped`, else those of `share`
    factor: Array | None  # (d, d), with rows of length 1
    freedom: Array | None  # (d,), the share of each coordinate's variance that it leaves untied
    damped: Array  # (m − r,), for each matrix a unit vector along which its right side is damped
    damping: Array  # for each matrix, the logarithm of what is left along that vector
    squeeze: Array | None  # (d,), narrows the coordinates that press on a wall
    progress: Progress
    form: Form
    share: range  # the particles held here
    num_particles: int
    bounds: Bounds | None
    is_guess: bool = False  # whether the spread comes from the weights' sizes alone
    is_scouting: bool = False  # whether half of the pairs try a far wider one

    def but(self, **changes: Any) -> "Pairs":
        """As `dataclasses.replace`, which would take a twentieth of a small step."""
        pairs = object.__new__(Pairs)
        vars(pairs).update({name: vars(self)[name] for name in self.__match_args__}, **changes)
        return pairs

    def quickest(self) -> "Pairs":
        """The same pairs, with NumPy's arrays for tensors if they are small and on a CPU."""
        point = self.consensus
        small = max(len(point), math.prod(self.directions.shape) // 2) <= _NUMPY_SIZE
        if not (small and is_shaped(self.form) and point.is_cpu and has_values(point)):
            return self
        tensors = {name: getattr(self, name) for name in ARRAYS}
        return self.but(
            **{name: np.array(np.asarray(t)) for name, t in tensors.items() if t is not None}
        )

    @functools.cached_property
    def offsets(self) -> Array:
        """The directions, as the covariance or the matrices' damping shapes them."""
        if self.factor is not None:
            return product(self.signed, self.factor.T)
        if not self.form.matrices:
            return self.directions
        offsets = copy(self.signed)
        for index, part in enumerate(self.form.matrices):
            self.damp_(offsets[:, part.right], index)
        return offsets

    @functools.cached_property
    def signed(self) -> Array:
        """An outer product's length would vary widely, and swamp the gradient with curvature."""
        signed = self.directions * self.signs
        for _, *sides in self.form.matrices:
            for side in (signed[:, numbers] for numbers in sides):
                side *= ((row_squares(side) / side.shape[1] + 1e-30) ** -0.5)[:, None]
        return signed

    @functools.cached_property
    def axes(self) -> Sequence[Array]:
        """`damped`, for each matrix."""
        lefts = len(self.spread)
        rights = (part.right for part in self.form.parts if part.right)
        return [self.damped[right.start - lefts : right.stop - lefts] for right in rights]

    @functools.cached_property
    def swarm(self) -> Mirrored:
        scale = self.spread if self.squeeze is None else self.spread * self.squeeze
        if self.form.matrices:
            scale = library(scale).concatenate([scale, library(scale).ones_like(self.damped)])
        elif self.factor is None:
            scale = scale * self.signs
        offsets = self.offsets
        if self.is_scouting:
            offsets = copy(offsets)
            lefts = offsets[SCOUTS, : len(self.spread)]
            lefts *= SCOUTING_RANGE
        offsets = offsets[pair_rows(self.share)] if is_shaped(self.form) else offsets
        return Mirrored(self.consensus, scale, offsets, self.form, len(self.share), self.bounds)

    @property
    def has_room_to_scout(self) -> bool:
        """Scouts need a copy of the directions, and learn nothing if the walls hold them all."""
        if self.num_particles < CROWD or not is_shaped(self.form):
            return False
        if self.bounds is None or not has_values(self.consensus):
            return True
        return bool((SCOUTING_RANGE * self.spread < self.ceiling).any())

    def damp_(self, rows: Array, matrix: int) -> None:
        axis = self.axes[matrix]
        add_outer_(rows, rows @ axis, axis * library(axis).expm1(self.damping[matrix]))

    def moved_to(self, point: Tensor) -> "Pairs":
        return self.but(consensus=point)

    def square_distances(self, total: Total) -> Tensor:
        if self.factor is not None or self.bounds is not None or self.is_scouting:
            return total(self.swarm.square_distances(self.consensus))
        spread = as_tensor(self.spread)
        squares = self.num_particles * spread.square()  # the directions have mean square 1
        if not self.form.matrices:
            return squares
        offsets = as_tensor(self.offsets)

        def of(part: Part) -> Tensor:
            if part.right is None:
                return squares[part.left]
            lefts = offsets[:, part.left] * spread[part.left]
            return (2 * lefts.square().T @ offsets[:, part.right].square()).flatten()

        return torch.cat([of(part) for part in self.form.parts])

    def spreads(self) -> list[Tensor]:
        """For each tensor, one value a coordinate."""
        parts = zip(as_tensor(self.spread).split(self.form.heights), self.form.widths, strict=True)
        return [part.repeat_interleave(width or 1) for part, width in parts]


def is_shaped(form: Form) -> bool:
    """Whether the swarm learns its shape. Its directions are then few, and every rank has all."""
    return bool(form.matrices) or form.numbers <= _SHAPED_DIM


def matrix_width(shape: torch.Size) -> int:
    """For a tensor that gains by outer products; else 0."""
    width = shape[1:].numel()
    large = len(shape) > 1 and shape.numel() >= _LARGE_MATRIX and min(shape[0], width) >= _NARROWEST
    return width if large else 0


def start(
    centre: Tensor,
    spread: Tensor,
    normal: Tensor,
    *,
    form: Form,
    share: range,
    num_particles: int,
    bounds: Bounds | None,
    total: Total,
) -> Pairs:
    """Pairs around `centre`. `normal` has one row a pair, as `Pairs.directions`, and is used up."""
    factor, whole = None, is_shaped(form)
    paired = num_particles // 2 - (0 if whole else share.start // 2)
    normal[paired:] = 0  # an odd particle out stays at the centre
    if len(centre) <= COVARIANCE_DIM:
        normal[:paired] = covariance.whiten(normal[:paired])
        factor = torch.eye(len(centre), dtype=centre.dtype, device=centre.device)
    else:
        squares = torch.zeros_like(normal[0])
        for row in normal:
            squares.addcmul_(row, row)
        squares = squares if whole else total(squares)
        normal *= (squares * (2 / num_particles)).clamp(min=1e-30).rsqrt()
    ceiling = 1e6 * spread.clamp(min=1)
    if bounds is not None:
        least = torch.finfo(spread.dtype).tiny ** 0.5  # so that a fixed variable's is not 0
        ceiling = ceiling.minimum((bounds[1] - bounds[0]) / 2).clamp_(min=least)
    spread, zero = spread.minimum(ceiling), torch.zeros_like(centre)
    # Inputs are often positive, so that their mean is the first guess of what to damp.
    axes = [centre.new_full((width,), width**-0.5) for width in form.widths if width]
    return Pairs(
        consensus=centre,
        velocity=zero,
        path=zero,
        spread=spread,
        peak=first_peak(spread),
        ceiling=ceiling,
        signs=torch.ones_like(normal[0]),
        directions=normal,
        factor=factor,
        freedom=None if factor is None else zero + 1,
        damped=torch.cat([centre[:0], *axes]),
        damping=centre.new_zeros(len(axes)),
        squeeze=None if bounds is None else zero + 1,
        progress=Progress(),
        form=form,
        share=share,
        num_particles=num_particles,
        bounds=bounds,
    ).quickest()


def first_peak(spread: Tensor) -> Tensor:
    return spread * Progress().step_size ** -COOLING
