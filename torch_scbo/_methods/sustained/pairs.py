"""The default method's state: mirrored pairs, centre ± spread ⊙ signs ⊙ zᵏ, for directions zᵏ.

A large matrix's offset is the outer product of two such vectors. The left one has the spread.
"""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._particles.layout import Bounds, Factoring, Mirrored, Part, pair_rows
from ..._particles.team import Total
from ..consensus import MANY_PARTICLES, whiten
from ..probes import Probe
from .layers import Layers, is_due, with_clamps

_FIRST_STEPS, _FIRST_AGE = 10.0, 30.0  # so the first step is a quarter of a full one
_BY_CHANCE = 2.5  # the gain that noise and a narrowing swarm bring while the age grows e-fold
_AGREEING = 0.7  # three standard deviations of `agreement` on pure noise
_SATURATED = 0.25  # of the highest level
_MOST_DRY_STEPS = 100  # without a win, before the search for one resumes
COVARIANCE_DIM = 128  # up to here, a d × d matrix costs little beside the losses
_ADAPTIVE_DIM = 2**15  # beyond, the pairs tell too little about each coordinate's scale
_LARGE_MATRIX, _NARROWEST = 1024, 8  # elements, and its shorter side
COOLING = 0.25  # the spread's limit is its peak times this power of the step size
WIDE_PAIRS, WIDE_FACTOR = slice(1, None, 2), 16.0  # which try a wider spread, and by how much


@dataclasses.dataclass(frozen=True)
class Progress:
    """The step size decays as 1 / age, unless the loss improves.

    A step's level is the mean of the middle half of its losses.
    """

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
    step_size: float = _FIRST_STEPS / (_FIRST_STEPS + _FIRST_AGE)  # as a share of a full step

    def after(
        self, losses: np.ndarray, even: float, score: float, narrowest: float, lr: float
    ) -> "Progress":
        """After one more step.

        Args:
            losses: the finite ones, in order.
            even: the share of their ranks' variance that both sides of a pair have in common.
            score: of the move along the evolution path. It is standard normal on pure noise.
            narrowest: the least spread, as a share of its peak.
        """
        losses, quarter = losses.clip(-1e300, 1e300), len(losses) // 4
        middle = losses[quarter : len(losses) - quarter]
        last = float((middle / len(middle)).sum())
        rate = max(0.1, 1 / (self.count + 1))
        level = self.level + rate * (last - self.level)
        change = abs(last - self.last) if self.count else 0.0
        noise = self.noise + max(0.05, 1 / max(1, self.count)) * (change - self.noise)
        agreement = self.agreement + 0.1 * (score - self.agreement)

        old_record = self.record if self.count > 2 else level  # the first few are too noisy
        record = min(old_record, level)
        gain = self.gain + min(1.0, max(0.0, old_record - level) / (noise or math.inf))
        gain += lr * 0.3 * max(0.0, agreement - _AGREEING)
        risk = self.risk + rate * (_risk(losses, even, last) - self.risk)
        age = self.age + lr * risk
        gain = max(0.0, gain - _BY_CHANCE * (age - self.age) / (age + _FIRST_AGE))

        highest = max(self.highest, last) if agreement > _AGREEING / 2 else self.highest
        # A positive loss that nears 0 while the swarm stays wide is saturating, as cross-entropy
        # does on separable classes. More progress would only inflate the weights. Around a true
        # minimum the swarm narrows as the loss falls.
        saturating = _SATURATED * highest * min(1.0, narrowest / 0.02) ** 2
        left = last / saturating if record >= 0 and 0 <= last < saturating else 1.0
        steps = _FIRST_STEPS * (1 + (gain * left / 1.5) ** 3)
        levels = last, level, noise, agreement, record, highest
        return Progress(
            self.count + 1, risk, age, gain, *levels, left, steps / (steps + age + _FIRST_AGE)
        )


def curvature(even: float) -> float:
    """From the pairs' even share: 0 if the loss is linear across the swarm, and at most 1."""
    return min(1.0, even / 0.4)


def _risk(losses: np.ndarray, even: float, level: float) -> float:
    """How much a step may spoil, up to 1.

    Little, if the loss is linear across the swarm, or positive and far above its own scatter.
    """
    scatter = float(abs(losses - level).sum()) / len(losses)
    return max(0.08, min(curvature(even), scatter / level / 0.3 if level > 0 else 1.0) ** 2)


@dataclasses.dataclass(frozen=True)
class Wins:
    """Counts the particles that beat a tied majority.

    Ties call for a wider swarm, but only as long as that keeps half of its wins.
    """

    mean: float = 0.0  # a running one, for each step
    most: float = 0.0  # of that mean; 0 if there are no wins to keep
    surplus: float = 0.0  # of the last step's wins over half of the most, from −1 to 1
    narrowed: float = 0.0  # by the deficits so far, less the surpluses since
    loss: float = 0.0  # of the last winner
    dry_steps: int = 0  # since then

    def after(self, losses: np.ndarray) -> "Wins":
        """From a step's finite losses, in order."""
        usual = losses[len(losses) // 2]
        count = int(losses.searchsorted(usual))
        is_waiting = self.most and usual > self.loss and self.dry_steps < _MOST_DRY_STEPS
        if 2 * np.count_nonzero(losses == usual) <= len(losses) or not (count or is_waiting):
            return Wins()
        mean = self.mean + 0.05 * (count - self.mean)
        most = max(mean, self.most)
        # Wins may also fade for other reasons, so the narrowing has a limit.
        surplus = max(min(1.0, (count - most / 2) / (most + 1)), self.narrowed - 30)
        last = (float(losses[count - 1]), 0) if count else (self.loss, self.dry_steps + 1)
        return Wins(mean, most, surplus, max(0.0, self.narrowed - surplus), *last)


@dataclasses.dataclass(frozen=True)
class Pairs:
    """Of an offset's m numbers, r are on the left. Without large matrices, m = r = d."""

    consensus: Tensor  # (d,), the centre of every pair
    velocity: Tensor  # (d,)
    path: Tensor  # (d,), the evolution path; standard normal if the losses were pure noise
    spread: Tensor  # (r,)
    peak: Tensor  # (r,), the largest spread that progress has allowed
    ceiling: Tensor  # (r,), the largest possible
    signs: Tensor  # (m,)
    directions: Tensor  # a row for each pair if the shape adapts, else for those of `share`
    factor: Tensor | None  # (d, d), a root of the correlation matrix
    freedom: Tensor | None  # (d,), the share of each variance that other coordinates do not explain
    damped: Tensor  # (m − r,), for each matrix a unit vector along which its right side is damped
    damping: Tensor  # for each matrix, the logarithm of what is left along that vector
    squeeze: Tensor | None  # (d,), narrows the coordinates that press on a bound or a clamp
    progress: Progress
    factoring: Factoring
    share: range  # the particles of this rank
    num_particles: int
    bounds: Bounds | None
    is_guess: bool = False  # whether the spread comes from the weights' sizes alone
    tries_wide: bool = False  # whether half of the pairs try a far wider one
    is_converging: bool = False  # whether every spread is far below its peak
    shapes_hidden: bool = True  # whether `layers` may take in hidden ones
    wins: Wins = dataclasses.field(default_factory=Wins)
    probe: Probe | None = None  # of the first spread, in the first step
    layers: Layers = dataclasses.field(default_factory=dict)  # whose inputs shape the offsets

    def replace(self, **changes: Any) -> "Pairs":
        return dataclasses.replace(self, **changes)

    def moved_to(self, point: Tensor) -> "Pairs":
        """Now and then it looks for weights that the user clamps after each step."""
        if not (self.progress.count and is_due(self.progress.count)):
            return self.replace(consensus=point)
        changed = (differs := point != self.consensus).split(self.factoring.sizes)
        moved = self.replace(consensus=point, layers=with_clamps(self.layers, changed))
        if self.factoring.matrices or not (self.squeeze is not None or differs.any()):
            return moved
        # They narrow, as at a bound, so that no other weight counts on moves that are undone.
        # A change of a whole tensor, such as a decay, is no clamp.
        clamped = torch.cat([part & (~part.all() | (len(part) == 1)) for part in changed])
        undone = (self.consensus - point) / self.velocity  # of the last move, at lr = 1
        clamped &= (undone > 0) & (undone < 2)
        growth = torch.where(clamped, 0.1, 3.0 if self.bounds is None else 1.0).to(point)
        squeeze = growth if self.squeeze is None else growth * self.squeeze
        return moved.replace(squeeze=squeeze.clamp_(1e-12, 1))

    @functools.cached_property
    def signed(self) -> Tensor:
        """An outer product's length would vary widely, and swamp the gradient with curvature."""
        signed = self.directions * self.signs
        for _, *sides in self.factoring.matrices:
            for side in (signed[:, numbers] for numbers in sides):
                norms = torch.linalg.vector_norm(side, dim=1, keepdim=True)
                side /= norms.mul_(side.shape[1] ** -0.5).clamp_(min=1e-15)
        return signed

    @functools.cached_property
    def offsets(self) -> Tensor:
        """The directions, as the covariance or the matrices' damping shapes them."""
        if self.factor is not None:
            return self.signed @ self.factor.T
        if not self.factoring.matrices:
            return self.directions
        if not self.learns_damping:
            return self.signed
        offsets, matrices = self.signed.clone(), self.factoring.matrices
        for part, axis, cut in zip(matrices, self.axes, self.damping.expm1(), strict=True):
            offsets[:, part.right].addr_(offsets[:, part.right] @ axis, axis * cut)
        return offsets

    @property
    def learns_damping(self) -> bool:
        """It stands in for the statistics of a matrix's inputs, where those cannot be seen."""
        return any(w and i not in self.layers for i, w in enumerate(self.factoring.widths))

    @functools.cached_property
    def axes(self) -> Sequence[Tensor]:
        """`damped`, for each matrix."""
        return self.damped.split([width for width in self.factoring.widths if width])

    @functools.cached_property
    def swarm(self) -> Mirrored:
        with torch.inference_mode():  # which spares each small operation autograd's bookkeeping
            scale, offsets = self.shaped
        offsets = offsets[pair_rows(self.share)] if adapts_shape(self.factoring) else offsets
        return Mirrored(
            self.consensus, scale, offsets, self.factoring, len(self.share), self.bounds
        )

    @functools.cached_property
    def shaped(self) -> tuple[Tensor, Tensor]:
        """A scale and offsets, whose product leads to each pair's first side."""
        if self.probe is not None and self.is_probing:
            offsets = self.probe.offsets(self.num_particles // 2, self.directions)
            return torch.ones_like(self.signs), offsets
        scale = self.spread if self.squeeze is None else self.spread * self.squeeze
        if self.factoring.matrices:
            scale = torch.cat([scale, torch.ones_like(self.damped)])
        elif self.factor is None:
            scale = scale * self.signs
        offsets = self.offsets
        if self.tries_wide:
            offsets = offsets.clone()
            offsets[WIDE_PAIRS, : len(self.spread)] *= WIDE_FACTOR
        if not self.layers:
            return scale, offsets
        offsets, parts = offsets * scale, self.factoring.parts
        for weight, layer in self.layers.items():
            _, left, right = parts[weight]
            inputs, outputs = (left, right) if layer.is_transposed else (right, left)
            rows = layer.rows(offsets[:, left]) if right is None else offsets[:, None, inputs]
            layer.shape_(rows)
            if layer.bias is not None:
                added = rows @ layer.mean
                added = added if right is None else added * offsets[:, outputs]
                offsets[:, parts[layer.bias].left].sub_(added)
        return torch.ones_like(scale), offsets

    @property
    def is_probing(self) -> bool:
        return self.probe is not None and not self.probe.is_done

    @property
    def can_try_wide(self) -> bool:
        """That needs a copy of the directions, and shows nothing if the bounds clip every pair."""
        if self.num_particles < MANY_PARTICLES or not adapts_shape(self.factoring):
            return False
        return self.bounds is None or bool((WIDE_FACTOR * self.spread < self.ceiling).any())

    def square_distances(self, total: Total) -> Tensor:
        if self.factor is not None or self.bounds is not None or self.tries_wide or self.probe:
            return total(self.swarm.square_distances(self.consensus))

        if not (self.layers or self.factoring.matrices):  # the directions have a mean square of 1
            return self.num_particles * self.shaped[0].square()
        squares = torch.mul(*self.shaped).square_()

        def of(part: Part) -> Tensor:
            if part.right is None:
                return 2 * squares[:, part.left].sum(0)
            return (2 * squares[:, part.left].T @ squares[:, part.right]).flatten()

        return torch.cat([of(part) for part in self.factoring.parts])

    def spreads(self) -> list[Tensor]:
        """For each tensor, one value a coordinate."""
        parts = zip(self.spread.split(self.factoring.heights), self.factoring.widths, strict=True)
        return [part.repeat_interleave(width or 1) for part, width in parts]


def adapts_shape(factoring: Factoring) -> bool:
    """Whether the swarm learns its shape. Its directions are then few, and every rank has all."""
    return bool(factoring.matrices) or factoring.numbers <= _ADAPTIVE_DIM


def matrix_width(shape: torch.Size) -> int:
    """For a tensor that gains by outer products; else 0."""
    width = shape[1:].numel()
    large = len(shape) > 1 and shape.numel() >= _LARGE_MATRIX and min(shape[0], width) >= _NARROWEST
    return width if large else 0


def start(centre: Tensor, spread: Tensor, normal: Tensor, total: Total, **context: Any) -> Pairs:
    """Pairs around `centre`. `normal` becomes their directions, and `context` the last fields."""
    factoring, count, bounds = (context[name] for name in ("factoring", "num_particles", "bounds"))
    factor, has_all = None, adapts_shape(factoring)
    paired = count // 2 - (0 if has_all else context["share"].start // 2)
    normal[paired:] = 0  # an odd particle out stays at the centre
    if len(centre) <= COVARIANCE_DIM:
        normal[:paired] = whiten(normal[:paired])
        factor = torch.eye(len(centre), dtype=centre.dtype, device=centre.device)
    else:
        squares = torch.zeros_like(normal[0])
        for row in normal:
            squares.addcmul_(row, row)
        squares = squares if has_all else total(squares)
        normal *= (squares * (2 / count)).clamp(min=1e-30).rsqrt()
    zero = torch.zeros_like(centre)
    # Inputs are often positive, so their mean is the first guess of what to damp.
    axes = [centre.new_full((width,), width**-0.5) for width in factoring.widths if width]
    return Pairs(
        consensus=centre,
        velocity=zero,
        path=zero,
        **first_limits(spread, bounds),
        signs=torch.ones_like(normal[0]),
        directions=normal,
        factor=factor,
        freedom=None if factor is None else zero + 1,
        damped=torch.cat([centre[:0], *axes]),
        damping=centre.new_zeros(len(axes)),
        squeeze=None if bounds is None else zero + 1,
        progress=Progress(),
        **context,
    )


def first_limits(spread: Tensor, bounds: Bounds | None) -> dict[str, Any]:
    """The fields of `Pairs` that follow from a first spread."""
    ceiling = 1e6 * spread.clamp(min=1)
    if bounds is not None:
        least = torch.finfo(spread.dtype).tiny ** 0.5  # so that a fixed variable's is not 0
        ceiling = ceiling.minimum((bounds[1] - bounds[0]) / 2).clamp_(min=least)
    spread = spread.minimum(ceiling)
    return {"spread": spread, "peak": first_peak(spread), "ceiling": ceiling}


def first_peak(spread: Tensor) -> Tensor:
    return spread * Progress().step_size ** -COOLING
