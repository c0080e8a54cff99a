"""How much a run has earned: progress buys it time, and with none its steps shorten as 1 / age."""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._common import checks
from ..._particles.arrays import Array, add_outer_, as_tensor, copy, library, product, row_squares
from ..._particles.bounds import Bounds
from ..._particles.swarms import Form, Mirrored, Part, pair_rows
from ..._particles.team import Total
from .. import consensus
from ..consensus import CROWD

_PATIENCE, _HEAD_START = 10.0, 30.0  # steps; so the first is a quarter of a full one
_GAIN_UNIT = 1.5
_LUCK = 2.5  # the gain that noise and a narrowing swarm bring while the age grows e-fold
_AGREEING, _AGREEMENT_GAIN = 0.7, 0.3  # the first is three deviations of pure noise
_CURVED, _SCATTERED, _LEAST_RISK = 0.4, 0.3, 0.08
_PLENTY_LEFT = 0.25  # of the highest level
_CONVERGING = 0.02  # of a spread's peak


class Observation(NamedTuple):
    losses: np.ndarray  # the finite ones, in order
    even: float  # share of their ranks' variance
    score: float  # of the move along the evolution path; standard normal on pure noise
    narrowest: float  # of the spreads, as a share of its peak


@dataclasses.dataclass(frozen=True)
class Progress:
    """A step's level is the mean of the middle half of its losses."""

    count: int = 0
    risk: float = 0.0  # a running mean of `_risk`
    age: float = 0.0  # steps, each counted by its lr and its risk
    gain: float = 0.0  # the sum of all evidence of progress
    last: float = 0.0  # level
    level: float = 0.0  # running means of the level, of its change in a step, and of the score
    noise: float = 0.0
    agreement: float = 0.0
    record: float = 0.0  # of the running level
    highest: float = 0.0  # level from which the moves led steadily down
    left: float = 1.0  # falls to 0 as the loss saturates
    step_size: float = _PATIENCE / (_PATIENCE + _HEAD_START)  # as a share of a full step

    def after(self, seen: Observation, trust: float) -> "Progress":
        losses, quarter = seen.losses.clip(-1e300, 1e300), len(seen.losses) // 4
        middle = losses[quarter : len(losses) - quarter]
        last = float((middle / len(middle)).sum())
        rate = max(0.1, 1 / (self.count + 1))
        level = self.level + rate * (last - self.level)
        change = abs(last - self.last) if self.count else 0.0
        noise = self.noise + max(0.05, 1 / max(1, self.count)) * (change - self.noise)
        agreement = self.agreement + 0.1 * (seen.score - self.agreement)

        old_record = self.record if self.count > 2 else level  # the first few are too noisy
        record = min(old_record, level)
        gain = self.gain + min(1.0, max(0.0, old_record - level) / (noise or math.inf))
        gain += trust * _AGREEMENT_GAIN * max(0.0, agreement - _AGREEING)
        risk = self.risk + rate * (_risk(losses, seen.even, last) - self.risk)
        age = self.age + trust * risk
        gain = max(0.0, gain - _LUCK * (age - self.age) / (age + _HEAD_START))

        highest = max(self.highest, last) if agreement > _AGREEING / 2 else self.highest
        left = _left(last, highest, seen.narrowest) if record >= 0 else 1.0
        earned = _PATIENCE * (1 + (gain * left / _GAIN_UNIT) ** 3)
        step_size = earned / (earned + age + _HEAD_START)
        levels = last, level, noise, agreement, record, highest
        return Progress(self.count + 1, risk, age, gain, *levels, left, step_size)

    def saved(self) -> dict[str, float]:
        return dict(zip(_SAVED_AS, dataclasses.astuple(self), strict=True))

    @classmethod
    def restored(cls, saved: dict[str, Any]) -> "Progress":
        for name in ("age", "gain", "noise"):
            checks.number(name, saved[name])
        return cls(*(saved[name] for name in _SAVED_AS))


_SAVED_AS = (*Progress.__match_args__[:-1], "warmth")  # the names of format 2


def _risk(losses: np.ndarray, even: float, level: float) -> float:
    """How much a step may spoil, up to 1.

    Little, if the loss is linear across the swarm, or positive and far above its own scatter.
    """
    scatter = float(abs(losses - level).sum()) / len(losses)
    share = min(1.0, even / _CURVED, scatter / level / _SCATTERED if level > 0 else 1.0)
    return max(_LEAST_RISK, share**2)


def _left(level: float, highest: float, narrowest: float) -> float:
    """A positive loss that nears 0 while the swarm stays wide is saturating.

    So does cross-entropy on separable classes, where more progress only inflates the weights.
    Around a true minimum the swarm narrows as the loss falls.
    """
    plenty = _PLENTY_LEFT * highest * min(1.0, narrowest / _CONVERGING) ** 2
    return level / plenty if 0 <= level < plenty else 1.0


# The swarm as mirrored pairs, centre ± spread ⊙ signs ⊙ zᵏ, for fixed directions zᵏ.
#
# A large matrix's offset is the outer product of two such vectors, of which the left has the
# spread.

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
        if not (small and is_shaped(self.form) and point.is_cpu):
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
        if self.bounds is None:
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
        normal[:paired] = consensus.whiten(normal[:paired])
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
