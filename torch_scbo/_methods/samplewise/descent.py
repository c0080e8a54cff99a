"""From gradients to the next weights: preconditioned descent with polynomial-decay averaging.

    change = −step size · ‖W‖ · G M⁻¹ / √(running mean of ‖G‖²)     with both norms in the metric M
    offset ← offset + change
    θ      ← θ + a · offset                                         a is the averaging rate
    offset ← (1 − a) · offset

So a step is a share of the weights' norm, as in LARS and LAMB. The iterate θ + offset takes noisy
steps, and the parameters θ are its running mean.
"""

import itertools
import math
import statistics
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from ..._common.host import all_to_host, differences
from ..._particles.layout import Layout
from ..base import Step
from .credit import Exclusions
from .credit_search import TestRecord
from .families import Orientation
from .perturbations import Spreads
from .preconditioners import Covariance, Diagonal, Matrix, MatrixKey
from .tape import Key

_COLD = 0.03  # the share of the step size that a run starts with, and a trained net keeps
_STEADY = 0.6  # a mean cosine with the evolution path that noise does not reach
_MOMENTUM = 0.9
_AVERAGING = 8  # the weights are a mean of the iterates, in which one of age t counts as t^8
_GUESS_MEMORY = 0.997
_REFRESH = 8  # steps between measurements of a preconditioner
_SKETCH = 2**18  # numbers, which give a cosine to 0.002
_RATE = 0.02  # of the running mean square gradient
_CLIP = 2.0  # the longest move, in usual ones, as in Adafactor. A spike would set off further ones.
_CLAMPED_STEPS = 20  # for which a weight counts as clamped, after something else has set it


class Agreement(NamedTuple):
    """Of one matrix's gradient with its earlier ones."""

    with_path: float  # a cosine
    of_free: float  # its part that the clamped weights do not explain
    with_last: float  # the product with the last gradient, in units of the loss
    power: float  # what that would be if they were equal

    @classmethod
    def of(cls, numbers: Sequence[float], lr: float) -> "Agreement":
        square, with_last, with_path, last_square, path_square, free_square, rate = numbers
        cosine = with_path / (math.sqrt(square * path_square) or math.inf)
        # Under a small lr, steady progress is the schedule's doing.
        cosine = min(cosine, cosine * min(1.0, lr))
        of_free = cosine * min(1.0, free_square / (square or math.inf))
        return cls(cosine, of_free, rate * with_last, rate * (square + last_square) / 2)


@dataclass(frozen=True)
class StepSize:
    """One for the whole model. It decays as 1 / √age, after a warm-up driven as in CMA-ES."""

    age: float = 0.0  # in steps, less those that were rewound
    progress: float = 0.0  # the sum of the cosines between each gradient and the evolution path
    most_progress: float = 0.0
    steadiness: float = 0.0  # a running mean of those cosines
    coherence: float = 0.0  # a running mean of the squared cosine between successive gradients
    last_averaging_rate: float = 0.0
    backoff: float = 1.0  # a factor, which falls when an iterate leaves the loss's domain

    @property
    def warm_up(self) -> float:
        return _COLD * math.exp(min(self.most_progress, -math.log(_COLD)))

    @property
    def full(self) -> float:
        return self.backoff * 0.5 / math.sqrt(self.age + 20)

    @property
    def averaging_rate(self) -> float:
        """A cold run may have started from a trained net, which counts as many iterates."""
        return (_AVERAGING + 1) / (self.age + (_AVERAGING + 1) / self.warm_up)

    @property
    def momentum(self) -> float:
        """Gradients that repeat or reverse each other have little noise, and momentum pays."""
        momentum = _MOMENTUM * min(1.0, self.coherence / 0.25)
        return momentum if momentum > 0.05 else 0.0  # less is not worth a copy of the weights

    def adapted(self, agreements: Sequence[Agreement]) -> "StepSize":
        """Gradients that keep pointing one way show that the optimum is far, as when data shift.

        Then the age is rewound, which gives longer steps and averages fewer.
        """
        if not agreements:
            return self
        mean = Agreement(*map(statistics.fmean, zip(*agreements, strict=True)))
        steadiness = self.steadiness + 0.1 * (mean.of_free - self.steadiness)
        # Less half its square, so that noise is unlikely to warm a run, however long it lasts.
        progress = self.progress + mean.with_path - mean.with_path**2 / 2
        if steadiness > _STEADY:
            progress += max(0.0, self.most_progress - self.progress)
        with_last = mean.with_last / (mean.power or math.inf)
        return StepSize(
            self.age * math.exp(min(0.0, _STEADY - steadiness)) + 1,
            progress,
            max(progress, self.most_progress),
            steadiness,
            self.coherence + 0.02 * (with_last**2 - self.coherence),
            self.averaging_rate,
            min(1.0, self.backoff * 1.02),
        )

    def backed_off(self) -> "StepSize":
        return replace(self, backoff=max(self.backoff / 4, 1e-12))


@dataclass(frozen=True)
class MatrixState:
    """Its numbers stay on the device."""

    preconditioner: Diagonal | Covariance
    last: Tensor  # a `sketch` of the last whitened gradient
    path: Tensor  # a running mean of those
    norm: Tensor  # of the weights, when last measured
    largest: Tensor  # norm so far
    guess: Tensor  # a fading stand-in for the norm of weights that start near 0
    mean_square: Tensor  # of the gradients
    clamped_square: Tensor  # the same for the clamped weights
    rate: Tensor  # the last move over the last gradient
    velocity: Tensor | None = None  # whitened, while there is momentum
    count: int = 0  # of its moves

    @classmethod
    def first(cls, matrix: Matrix, generator: torch.Generator) -> "MatrixState":
        key, like = matrix.key, matrix.gradient
        metric: Diagonal | Covariance = Diagonal(like.new_ones(len(like), 1))
        if key.orientation in (Orientation.ROWS, Orientation.COLUMNS):
            metric = Covariance.start(like.shape[1] - (key.bias is not None), like, generator)
        zeros, zero = torch.zeros_like(sketch(like)), like.new_zeros(())
        return cls(metric, zeros, zeros, zero, zero, zero, zero, zero, zero)

    def fits(self, shape: tuple[int, int]) -> bool:
        sketched = sketch(torch.empty(shape, device="meta")).shape
        has_room = self.velocity is None or self.velocity.shape == shape
        return has_room and self.last.shape == self.path.shape == sketched

    @property
    def is_due(self) -> bool:
        """To measure its preconditioner and norm, which change slowly and cost more than a move."""
        return self.count < 2 * _REFRESH or not self.count % _REFRESH

    def statistics(self, matrix: Matrix, generator: torch.Generator) -> list[Tensor]:
        """Of its inputs, if they are due. Ranks average them before they are `measured`."""
        is_due = self.is_due and matrix.products
        return self.preconditioner.statistics(matrix, self.count, generator) if is_due else []

    def measured(
        self, matrix: Matrix, statistics: Sequence[Tensor], generator: torch.Generator
    ) -> "MatrixState":
        """With the next preconditioner, and the weights' norm in that."""
        if not self.is_due:
            return self
        metric = self.preconditioner.of(statistics, matrix) if statistics else self.preconditioner
        norm, guess = metric.norm(matrix.part_of(matrix.point)), self.guess
        if not self.count:
            usual = metric.norm(matrix.typical_weights(generator))
            guess = usual * (norm < usual / 4)
        largest = self.largest.maximum(norm)
        return replace(self, preconditioner=metric, norm=norm, largest=largest, guess=guess)

    def size(self, elements: int) -> Tensor:
        """The norm that steps are a share of. A few weights must not slow down as they pass 0."""
        guess = self.guess * _GUESS_MEMORY**self.count
        return self.norm.maximum(guess).maximum(self.largest / elements**2)

    def freedom(self, stiffness: Tensor | None, clamped: Tensor | None) -> Tensor | None:
        """A factor for each weight, on both sides of M⁻¹, which so moves no stationary point.

        Where a full step would overshoot the minimum of a penalty of this `stiffness`, it shortens
        the step to land there. It is 0 for the `clamped` weights, or else the others would make up
        for moves that are then undone.
        """
        free = None if clamped is None else 1 - clamped
        if stiffness is None:
            return free
        rates = self.preconditioner.inverse_diagonal()[..., : stiffness.shape[1]] * self.rate
        shortening = (1 + stiffness.clamp(min=0) * rates).rsqrt_()
        return shortening if free is None else shortening.mul_(free)

    def at_rates(self, whitened: Tensor, lrs: Sequence[float]) -> Tensor:
        """Scales the move of the slower of a weight and its bias. The other makes up for that.

        Scaling after M⁻¹ would leave the other with moves that suit only the full one.
        """
        if len(set(lrs)) == 1:
            return whitened
        of_bias = F.pad(torch.zeros_like(whitened[:1, 1:]), (0, 1), value=1)
        if lrs[0] < lrs[1]:
            return whitened * of_bias.clamp(min=lrs[0] / lrs[1])
        axis = F.normalize(self.preconditioner.whiten(of_bias))
        return whitened.addmm(whitened @ axis.T, axis, alpha=lrs[1] / lrs[0] - 1)


def sketch(matrix: Tensor) -> Tensor:
    """Evenly spaced elements of a large matrix, scaled to keep its inner products."""
    if matrix.numel() <= _SKETCH:
        return matrix
    strides = itertools.count(math.ceil(matrix.numel() / _SKETCH))
    stride = next(stride for stride in strides if math.gcd(stride, matrix.shape[-1]) == 1)
    return matrix.flatten()[::stride] * stride**0.5


class Move(NamedTuple):
    """Of one matrix. It refers neither to the trace nor to the gradient, as both are large."""

    key: MatrixKey
    change: Tensor
    state: MatrixState
    products: Tensor  # that its `Agreement` is made of


@dataclass(frozen=True)
class Descent:
    """What the samplewise method remembers."""

    consensus: Tensor  # (d,), a mean of recent iterates
    offset: Tensor  # (d,), from there to the newest iterate
    clamped: Tensor | None = None  # (d,), the steps for which each weight still counts as clamped
    lrs: Sequence[float] = ()  # of the last step; all 1 if empty
    step_size: StepSize = field(default_factory=StepSize)
    spreads: Spreads = field(default_factory=dict)
    matrices: Mapping[MatrixKey, MatrixState] = field(default_factory=dict)
    control_variates: Mapping[Key, Sequence[float]] = field(default_factory=dict)
    exclusions: Exclusions = field(default_factory=Exclusions)
    tests: TestRecord = field(default_factory=TestRecord)
    underivable: frozenset[str] = frozenset()  # functions, whose weights go to weight space
    best: float = math.inf  # of any sample's loss so far
    worst: float = -math.inf  # of the last step whose losses differed
    loss_scale: float = 0.0  # that gradients are divided by, so that their squares fit the dtype
    solved: bool = False  # whether nearly every sample of the last batch had the best loss

    def moved_to(self, point: Tensor) -> "Descent":
        """A clamp or another projection undoes a part of the last move, and so of the offset.

        After any larger change, as by pruning, the weights that were set start from rest.
        """
        if not differences(point, self.consensus):
            return replace(self, consensus=point)
        change = point - self.consensus
        behind, square = self.offset * change.sign().abs(), change @ change
        undone = change * ((behind @ change).clamp(max=0) / square)
        is_projection = (square > 0) & (square <= behind @ behind)
        offset = self.offset - undone.where(is_projection, behind)
        return replace(self.projected(change), consensus=point, offset=offset)

    def projected(self, change: Tensor) -> "Descent":
        """After the closure itself has changed the iterate."""
        steps = change.sign().abs_().mul_(_CLAMPED_STEPS)
        steps = steps if self.clamped is None else steps.maximum(self.clamped)
        return replace(self, clamped=steps, offset=self.offset + change)

    def retreated(self) -> "Descent":
        """Slower, and at the mean of the earlier iterates, once the last has left the domain."""
        rate, step_size = self.step_size.last_averaging_rate, self.step_size.backed_off()
        consensus = self.consensus.sub(self.offset, alpha=rate / (1 - rate))
        offset = torch.zeros_like(self.offset)
        return replace(self, consensus=consensus, offset=offset, step_size=step_size)

    def at_rates(self, lrs: Sequence[float], layout: Layout) -> "Descent":
        """Where a learning rate has fallen, the iterate draws nearer to its mean in proportion."""
        pairs = zip(lrs, self.lrs or [1.0] * len(lrs), strict=True)
        shares, offset = [new / old if new < old else 1.0 for new, old in pairs], self.offset
        if min(shares) < 1:
            parts = zip(offset.split_with_sizes(layout.sizes), shares, strict=True)
            offset = torch.cat([part * share for part, share in parts])
        return replace(self, offset=offset, lrs=list(lrs))

    def move(
        self, matrix: Matrix, state: MatrixState, is_flat: bool, now: Step, source: torch.Generator
    ) -> Move:
        metric, gradient = state.preconditioner, matrix.gradient
        lrs = [now.lrs[index] for index in matrix.key.tensors]
        # A layer on a plateau has nothing to lose, and needs neither warm-up nor clipping.
        share = max(lrs) * self.step_size.full * (1.0 if is_flat else self.step_size.warm_up)
        share *= matrix.width**0.5  # a step's noise partly cancels over a layer's outputs
        length = share * state.size(gradient.numel())

        def normalised(square: Tensor, mean: Tensor) -> tuple[Tensor, Tensor]:
            """The rate, and the next mean square. That fades over thousands of ties."""
            mean = mean.lerp(square, max(1 / (min(state.count, self.step_size.age) + 1), _RATE))
            usual = mean if is_flat else mean.maximum(square / _CLIP**2)
            return length * usual.clamp(min=1e-30).rsqrt() * mean.sign(), mean

        clamped = None if self.clamped is None else matrix.part_of(self.clamped).sign_()
        freedom = state.freedom(matrix.stiffness, clamped)
        free = metric.whiten(gradient if freedom is None else gradient * freedom)
        free = state.at_rates(free, [math.sqrt(lr) for lr in lrs])
        last = sketch(free if clamped is None else free + metric.whiten(gradient * clamped))
        vectors = [t.view(-1) for t in (last, state.last, state.path)]
        products = [vectors[0].dot(v) for v in vectors] + [v.dot(v) for v in vectors[1:]]
        products.append(products[0] if clamped is None else sketch(free).square().sum())
        square = products[0] if last is free else free.view(-1) @ free.view(-1)
        rate, mean_square = normalised(square, state.mean_square)

        momentum = max(now.momenta[matrix.key.weight], self.step_size.momentum)
        if momentum and state.velocity is not None:
            free = free.lerp(state.velocity, momentum)
        change = metric.unwhiten(state.at_rates(free, lrs)).mul_(-rate)
        change, clamped_square = (
            change if freedom is None else change.mul_(freedom),
            state.clamped_square,
        )
        if clamped is not None:
            # These follow the plain gradient, since only that suits every projection. With the
            # others preconditioned, this is Bertsekas's two-metric projection.
            push = gradient * clamped
            own_rate, clamped_square = normalised(metric.norm(push).square(), clamped_square)
            change -= push.mul_(own_rate * clamped.mean().sqrt() * (lrs[0] / max(lrs)))
        if matrix.products and not state.count and not state.norm and not gradient.any():
            # Layers of zeros hide each other's gradients, until something breaks the symmetry.
            change = share * matrix.typical_weights(source)
        state = replace(
            state,
            last=last,
            path=state.path.lerp(last, _RATE),
            mean_square=mean_square,
            clamped_square=clamped_square,
            rate=rate,
            velocity=free if momentum else None,
            count=state.count + 1,
        )
        return Move(matrix.key, change, state, torch.stack([*products, rate]))

    def after(self, moves: Sequence[Move], layout: Layout) -> tuple["Descent", float]:
        """Also gives the norm that the parameters had."""
        offset, rate = self.offset.clone(), self.step_size.averaging_rate
        for move in moves:
            for index, part in move.key.parts(move.change):
                offset[layout.columns[index]].view(part.shape).add_(part)
        consensus = self.consensus.add(offset, alpha=rate)
        clamped = None if self.clamped is None else (self.clamped - 1).clamp_(min=0)
        totals = [consensus.sum(), self.consensus @ self.consensus]
        totals.append(offset[:0] if clamped is None else clamped.max())
        total, square, steps, *products = all_to_host([*totals, *(move.products for move in moves)])
        if not math.isfinite(total):
            raise FloatingPointError(
                "the weights have diverged, so the step was undone; "
                "check that the loss is bounded below, and that its scale suits the dtype"
            )
        lrs = [max(self.lrs[index] for index in move.key.tensors) for move in moves]
        agreements = [Agreement.of(row.tolist(), lr) for row, lr in zip(products, lrs, strict=True)]
        following = replace(
            self,
            consensus=consensus,
            offset=offset.mul_(1 - rate),
            clamped=clamped if steps.any() else None,
            step_size=self.step_size.adapted(agreements),
            matrices={**self.matrices, **{move.key: move.state for move in moves}},
        )
        return following, math.sqrt(square)
