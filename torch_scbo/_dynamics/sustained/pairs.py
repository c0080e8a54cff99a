"""The swarm as mirrored pairs, centre ± spread ⊙ signs ⊙ zᵏ, for fixed directions zᵏ.

A large matrix's offset is the outer product of two such vectors, of which the left has the spread.
"""

import dataclasses
import functools
from collections.abc import Sequence

import torch
from torch import Tensor

from ..._bounds import Bounds
from ..._mirrored import Form, Mirrored, Part
from ..._team import Total
from .. import covariance
from .progress import Progress

COVARIANCE_DIM = 128  # up to here, a d × d matrix costs little beside the losses
_SHAPED_DIM = 2**15  # beyond, the pairs tell too little about each coordinate's scale
_LARGE_MATRIX, _NARROWEST = 1024, 8
COOLING = 0.25  # the spread's limit is its peak times this power of the warmth


@dataclasses.dataclass(frozen=True)
class Pairs:
    """Of an offset's m numbers, r are on the left. Without large matrices, m = r = d."""

    consensus: Tensor  # (d,), the centre of every pair
    velocity: Tensor  # (d,)
    path: Tensor  # (d,), recent moves; standard normal if the losses were pure noise
    spread: Tensor  # (r,)
    peak: Tensor  # (r,), the largest spread that progress has warranted
    ceiling: Tensor  # (r,), the largest possible
    signs: Tensor  # (m,)
    directions: Tensor  # one row a pair: all of them if the form `is_shaped`, else those of `share`
    factor: Tensor | None  # (d, d), with rows of length 1
    freedom: Tensor | None  # (d,), the share of each coordinate's variance that it leaves untied
    damped: Tensor  # (m − r,), for each matrix a unit vector along which its right side is damped
    damping: Tensor  # for each matrix, the logarithm of what is left along that vector
    squeeze: Tensor | None  # (d,), narrows the coordinates that press on a wall
    progress: Progress
    form: Form
    share: range  # the particles held here
    num_particles: int
    bounds: Bounds | None

    @functools.cached_property
    def offsets(self) -> Tensor:
        """The directions, as the covariance or the matrices' damping shapes them."""
        if self.factor is not None:
            return self.directions @ (self.factor * self.signs).T
        if not self.form.matrices:
            return self.directions
        offsets = self.signed.clone()
        for index, part in enumerate(self.form.matrices):
            self.damp_(offsets[:, part.right], index)
        return offsets

    @functools.cached_property
    def signed(self) -> Tensor:
        """An outer product's length would vary widely, and swamp the slope with curvature."""
        signed = self.directions * self.signs
        for _, *sides in self.form.matrices:
            for side in (signed[:, numbers] for numbers in sides):
                lengths = torch.linalg.vector_norm(side, dim=1, keepdim=True)
                side.div_(lengths.mul_(side.shape[1] ** -0.5).clamp_(min=1e-30))
        return signed

    @functools.cached_property
    def axes(self) -> Sequence[Tensor]:
        """`damped`, for each matrix."""
        return self.damped.split_with_sizes([width for width in self.form.widths if width])

    @functools.cached_property
    def swarm(self) -> Mirrored:
        scale = self.spread if self.squeeze is None else self.spread * self.squeeze
        if self.form.matrices:
            scale = torch.cat([scale, torch.ones_like(self.damped)])
        elif self.factor is None:
            scale = scale * self.signs
        offsets = self.offsets[pair_rows(self.share)] if is_shaped(self.form) else self.offsets
        return Mirrored(self.consensus, scale, offsets, self.form, len(self.share), self.bounds)

    def damp_(self, rows: Tensor, matrix: int) -> Tensor:
        axis = self.axes[matrix]
        return rows.addr_(rows @ axis, axis * self.damping[matrix].expm1())

    def moved_to(self, point: Tensor) -> "Pairs":
        return dataclasses.replace(self, consensus=point)

    def square_distances(self, total: Total) -> Tensor:
        if self.factor is not None or self.bounds is not None:
            return total(self.swarm.square_distances(self.consensus))
        squares = self.num_particles * self.spread.square()  # the directions have mean square 1
        if not self.form.matrices:
            return squares

        def of(part: Part) -> Tensor:
            if part.right is None:
                return squares[part.left]
            lefts = self.offsets[:, part.left] * self.spread[part.left]
            return (2 * lefts.square().T @ self.offsets[:, part.right].square()).flatten()

        return torch.cat([of(part) for part in self.form.parts])

    def spreads(self) -> list[Tensor]:
        """For each tensor, one value a coordinate."""
        parts = zip(self.spread.split_with_sizes(self.form.heights), self.form.widths, strict=True)
        return [part.repeat_interleave(width or 1) for part, width in parts]


def pair_rows(share: range) -> slice:
    return slice(share.start // 2, (share.stop + 1) // 2)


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
    )


def first_peak(spread: Tensor) -> Tensor:
    return spread * Progress().warmth ** -COOLING
