"""The step size, as a share of the weights' norm. It is one number for the whole model.

It decays as 1 / √age, after a warm-up that an evolution path drives, as in CMA-ES.
"""

import dataclasses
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
from .credit_search import Trust
from .families import Form
from .perturbations import Spreads
from .preconditioners import Covariance, Diagonal, Matrix, MatrixKey, Preconditioner
from .tape import Key

_NOMINAL, _DELAY = 0.5, 20  # the step is _NOMINAL / √(age + _DELAY)
_COLD = 0.03  # the share of that which a run starts with, and a trained net keeps
_STEADY = 0.6  # a mean cosine with the path that noise does not reach
_RELEASE = 1.02  # of the brake, in a step
_MOMENTUM, _COHERENT = 0.9, 0.25
_LEAST_MOMENTUM = 0.05  # that is worth a copy of the weights
_AVERAGING = 8  # the weights are a mean of the iterates, in which one of age t counts as t^8


class Agreement(NamedTuple):
    """Of one matrix's gradient with its earlier ones."""

    with_path: float  # a cosine
    of_free: float  # its part that the held weights do not explain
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


@dataclasses.dataclass(frozen=True)
class StepSize:
    age: float = 0.0  # in steps, less those that were forgotten
    progress: float = 0.0  # the sum of the cosines between each gradient and the evolution path
    most_progress: float = 0.0
    steadiness: float = 0.0  # a running mean of those cosines
    coherence: float = 0.0  # a running mean of the squared cosine between successive gradients
    last_averaging_rate: float = 0.0
    brake: float = 1.0  # since an iterate left the loss's domain

    @property
    def warm_up(self) -> float:
        return _COLD * math.exp(min(self.most_progress, -math.log(_COLD)))

    @property
    def full(self) -> float:
        return self.brake * _NOMINAL / math.sqrt(self.age + _DELAY)

    @property
    def averaging_rate(self) -> float:
        """A cold run may have started from a trained net, which counts as many iterates."""
        return (_AVERAGING + 1) / (self.age + (_AVERAGING + 1) / self.warm_up)

    @property
    def momentum(self) -> float:
        """Gradients that repeat or reverse each other hold little noise, and momentum pays."""
        momentum = _MOMENTUM * min(1.0, self.coherence / _COHERENT)
        return momentum if momentum > _LEAST_MOMENTUM else 0.0

    def adapted(self, agreements: Sequence[Agreement]) -> "StepSize":
        """Gradients that keep pointing one way show that the optimum is far, as when data shift.

        Then the run grows younger: it takes longer steps, and averages fewer.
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
            min(1.0, self.brake * _RELEASE),
        )

    def slowed(self) -> "StepSize":
        return dataclasses.replace(self, brake=max(self.brake / 4, 1e-12))


# The stages of one matrix's move. Each takes plain tensors, and gives the next state too.
#
# change = −step size · ‖W‖ · G M⁻¹ / √(running mean of ‖G‖²),  with both norms in the metric M
#
# So a step is a share of the weights' norm, as in LARS and LAMB.

_PATH_MEMORY = 0.98
_GUESS_MEMORY = 0.997
_REFRESH = 8  # steps between measurements
_LEAST_SQUARE = 1e-30
_SKETCH = 2**18  # numbers, which give a cosine to 0.002
_RATE = 0.02  # of the running mean square gradient


@dataclass(frozen=True)
class MatrixState:
    """Its numbers stay on the device."""

    preconditioner: Preconditioner
    last: Tensor  # a `sketch` of the last whitened gradient
    path: Tensor  # a running mean of those
    norm: Tensor  # of the weights, when last measured
    largest: Tensor  # norm so far
    guess: Tensor  # a fading stand-in for the norm of weights that start near 0
    mean_square: Tensor  # of the gradients
    held_square: Tensor  # the same for the held weights
    rate: Tensor  # the last move over the last gradient
    velocity: Tensor | None = None  # whitened, while there is momentum
    count: int = 0  # of its moves

    @classmethod
    def first(cls, matrix: Matrix, generator: torch.Generator) -> "MatrixState":
        key, like = matrix.key, matrix.gradient
        preconditioner: Preconditioner = Diagonal(like.new_ones(len(like), 1))
        if key.form in (Form.ROWS, Form.COLUMNS):
            width = like.shape[1] - (key.bias is not None)
            preconditioner = Covariance.start(width, like, generator)
        zeros, zero = torch.zeros_like(sketch(like)), like.new_zeros(())
        return cls(preconditioner, zeros, zeros, zero, zero, zero, zero, zero, zero)

    @property
    def is_due(self) -> bool:
        """To measure its preconditioner and norm, which change slowly and cost more than a move."""
        return self.count < 2 * _REFRESH or not self.count % _REFRESH

    def fits(self, shape: tuple[int, int]) -> bool:
        sketched = sketch(torch.empty(shape, device="meta")).shape
        has_room = self.velocity is None or self.velocity.shape == shape
        return has_room and self.last.shape == self.path.shape == sketched


class Stride(NamedTuple):
    length: Tensor  # of a usual move
    longest: float  # in usual ones
    age: float  # of the run, beyond which no gradient counts

    def rate(self, square: Tensor, mean_square: Tensor, count: int) -> tuple[Tensor, Tensor]:
        """For a gradient of this `square`. Also gives the next `mean_square`."""
        mean_square = mean_square.lerp(square, max(1 / (min(count, self.age) + 1), _RATE))
        # Over thousands of ties the mean square fades, and the rate must not overflow.
        usual = mean_square.maximum(square / self.longest**2).clamp(min=_LEAST_SQUARE)
        return self.length * usual.rsqrt() * mean_square.sign(), mean_square


def observe(matrix: Matrix, state: MatrixState, generator: torch.Generator) -> list[Tensor]:
    """The statistics of its inputs, if they are due. Ranks average them before `measure`."""
    if not (state.is_due and matrix.products):
        return []
    return state.preconditioner.statistics(matrix, state.count, generator)


def measure(
    matrix: Matrix, statistics: Sequence[Tensor], state: MatrixState, generator: torch.Generator
) -> MatrixState:
    """The next preconditioner, and the weights' norm in that."""
    if not state.is_due:
        return state
    metric = state.preconditioner.of(statistics, matrix) if statistics else state.preconditioner
    norm, guess = metric.norm(matrix.part_of(matrix.point)), state.guess
    if not state.count:
        usual = metric.norm(matrix.typical_weights(generator))
        guess = usual * (norm < usual / 4)
    largest = state.largest.maximum(norm)
    return replace(state, preconditioner=metric, norm=norm, largest=largest, guess=guess)


def freedom(stiffness: Tensor | None, held: Tensor | None, state: MatrixState) -> Tensor | None:
    """A factor for each weight, on both sides of M⁻¹, which therefore moves no stationary point.

    Where a full step would overshoot the minimum of a penalty of this `stiffness`, it shortens the
    step to land there. It is 0 for the `held` weights, or else the others would make up for moves
    that are then undone.
    """
    free = None if held is None else 1 - held
    if stiffness is None:
        return free
    rates = state.preconditioner.inverse_diagonal()[..., : stiffness.shape[1]] * state.rate
    shortening = (1 + stiffness.clamp(min=0) * rates).rsqrt_()
    return shortening if free is None else shortening.mul_(free)


def slow_down(whitened: Tensor, lrs: Sequence[float], state: MatrixState) -> Tensor:
    """Scales the move of the slower of a weight and its bias. The other makes up for that.

    Scaling after M⁻¹ would leave the other with moves that suit only the full one.
    """
    if len(set(lrs)) == 1:
        return whitened
    of_bias = F.pad(torch.zeros_like(whitened[:1, 1:]), (0, 1), value=1)
    if lrs[0] < lrs[1]:
        return whitened * of_bias.clamp(min=lrs[0] / lrs[1])
    axis = F.normalize(state.preconditioner.whiten(of_bias))
    return whitened.addmm(whitened @ axis.T, axis, alpha=lrs[1] / lrs[0] - 1)


def compare(whole: Tensor, free: Tensor, state: MatrixState) -> tuple[Tensor, MatrixState]:
    """The products that an `Agreement` is made of."""
    now = sketch(whole)
    vectors = [t.view(-1) for t in (now, state.last, state.path)]
    products = [vectors[0].dot(v) for v in vectors] + [v.dot(v) for v in vectors[1:]]
    products.append(products[0] if free is whole else sketch(free).square().sum())
    path = state.path.lerp(now, 1 - _PATH_MEMORY)
    return torch.stack(products), replace(state, last=now, path=path)


def size_of(matrix: Matrix, state: MatrixState) -> Tensor:
    """The norm that steps are a share of. A few weights must not slow down as they pass 0."""
    guess = state.guess * _GUESS_MEMORY**state.count
    return state.norm.maximum(guess).maximum(state.largest / matrix.gradient.numel() ** 2)


def normalise(gradient: Tensor, stride: Stride, state: MatrixState) -> MatrixState:
    square = gradient.view(-1) @ gradient.view(-1)
    rate, mean_square = stride.rate(square, state.mean_square, state.count)
    return replace(state, mean_square=mean_square, rate=rate)


def accelerate(gradient: Tensor, momentum: float, state: MatrixState) -> tuple[Tensor, MatrixState]:
    if momentum and state.velocity is not None:
        gradient = gradient.lerp(state.velocity, momentum)
    return gradient, replace(state, velocity=gradient if momentum else None)


def push_held(
    gradient: Tensor, held: Tensor, stride: Stride, state: MatrixState
) -> tuple[Tensor, MatrixState]:
    """Held weights follow the plain gradient, since only that suits every projection.

    With the others preconditioned, this is Bertsekas's two-metric projection.
    """
    gradient = gradient * held
    square = state.preconditioner.norm(gradient).square()
    rate, held_square = stride.rate(square, state.held_square, state.count)
    return gradient.mul_(-rate * held.mean().sqrt()), replace(state, held_square=held_square)


def sketch(matrix: Tensor) -> Tensor:
    """Evenly spaced elements of a large matrix, scaled to keep its inner products."""
    if matrix.numel() <= _SKETCH:
        return matrix
    strides = itertools.count(math.ceil(matrix.numel() / _SKETCH))
    stride = next(stride for stride in strides if math.gcd(stride, matrix.shape[-1]) == 1)
    return matrix.flatten()[::stride] * stride**0.5


# What the samplewise method remembers.

_HOLD = 20  # steps for which a weight counts as held, after something else has set it


@dataclass(frozen=True)
class Descent:
    consensus: Tensor  # (d,), a mean of recent iterates
    offset: Tensor  # (d,), from there to the newest iterate
    held: Tensor | None = None  # (d,), the steps for which each weight still counts as held
    lrs: Sequence[float] = ()  # of the last step; all 1 if empty
    step_size: StepSize = field(default_factory=StepSize)
    spreads: Spreads = field(default_factory=dict)
    matrices: Mapping[MatrixKey, MatrixState] = field(default_factory=dict)
    control_variates: Mapping[Key, tuple[float, ...]] = field(default_factory=dict)
    exclusions: Exclusions = field(default_factory=Exclusions)
    trust: Trust = field(default_factory=Trust)
    underivable: frozenset[str] = frozenset()  # functions, whose weights go to weight space
    best: float = math.inf  # of any sample's loss so far
    worst: float = -math.inf  # of the last step whose losses differed
    unit: float = 0.0  # of loss, in which gradients are held so that their squares fit the dtype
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
        return replace(self._holding(change), consensus=point, offset=offset)

    def projected(self, change: Tensor) -> "Descent":
        """After the closure itself has changed the iterate."""
        return replace(self._holding(change), offset=self.offset + change)

    def retreated(self) -> "Descent":
        """Slower, and at the mean of the earlier iterates, once the last has left the domain."""
        rate, step_size = self.step_size.last_averaging_rate, self.step_size.slowed()
        consensus = self.consensus.sub(self.offset, alpha=rate / (1 - rate))
        offset = torch.zeros_like(self.offset)
        return replace(self, consensus=consensus, offset=offset, step_size=step_size)

    def _holding(self, change: Tensor) -> "Descent":
        held = change.sign().abs_().mul_(_HOLD)
        return replace(self, held=held if self.held is None else held.maximum(self.held))


# From gradients to the next weights: preconditioned descent with polynomial-decay averaging.
#
#     offset ← offset + change      for each matrix, by the chain of stages in `propose`
#     θ      ← θ + a · offset       a is the averaging rate
#     offset ← (1 − a) · offset
#
# The iterate θ + offset takes noisy steps, and the parameters θ are its running mean.

_CLIP = 2.0  # the longest move, in usual ones, as in Adafactor. A spike would set off further ones.


def at_rates(descent: Descent, layout: Layout, lrs: Sequence[float]) -> Descent:
    """Where a learning rate has fallen, the iterate draws nearer to its mean in proportion."""
    pairs = zip(lrs, descent.lrs or [1.0] * len(lrs), strict=True)
    shares, offset = [new / old if new < old else 1.0 for new, old in pairs], descent.offset
    if min(shares) < 1:
        parts = zip(offset.split_with_sizes(layout.sizes), shares, strict=True)
        offset = torch.cat([part * share for part, share in parts])
    return dataclasses.replace(descent, offset=offset, lrs=list(lrs))


class Proposal(NamedTuple):
    """A matrix's move. It refers neither to the trace nor to the gradient, as both are large."""

    key: MatrixKey
    change: Tensor
    state: MatrixState
    products: Tensor


def propose(
    matrix: Matrix,
    state: MatrixState,
    is_on_plateau: bool,
    descent: Descent,
    now: Step,
    generator: torch.Generator,
) -> Proposal:
    pace, metric, index = descent.step_size, state.preconditioner, matrix.key.weight
    # A layer on a plateau has nothing to lose, and needs neither warming up nor clipping.
    warm_up, longest = (1.0, math.inf) if is_on_plateau else (pace.warm_up, _CLIP)
    lrs = [now.lrs[i] for i in matrix.key.tensors]
    # A step's noise partly cancels over a layer's units, so a narrow one takes shorter steps.
    size = max(lrs) * pace.full * warm_up * matrix.width**0.5
    stride = Stride(size * size_of(matrix, state), longest, pace.age)
    held = None if descent.held is None else matrix.part_of(descent.held).sign_()

    mask = freedom(matrix.stiffness, held, state)
    free = metric.whiten(matrix.gradient if mask is None else matrix.gradient * mask)
    free = slow_down(free, [math.sqrt(lr) for lr in lrs], state)
    whole = free if held is None else free + metric.whiten(matrix.gradient * held)
    products, state = compare(whole, free, state)
    state = normalise(free, stride, state)
    velocity, state = accelerate(free, max(now.momenta[index], pace.momentum), state)
    change = metric.unwhiten(slow_down(velocity, lrs, state)).mul_(-state.rate)
    change = change if mask is None else change.mul_(mask)
    if held is not None:
        push, state = push_held(matrix.gradient, held, stride, state)
        change += push if len(set(lrs)) == 1 else push * (lrs[0] / max(lrs))

    is_zero = matrix.products and not state.count and not state.norm
    if is_zero and not matrix.gradient.any():
        # Layers of zeros hide each other's gradients, until something breaks the symmetry.
        change = size * matrix.typical_weights(generator)
    state = dataclasses.replace(state, count=state.count + 1)
    return Proposal(matrix.key, change, state, products)


def advanced(
    descent: Descent, proposals: Sequence[Proposal], layout: Layout
) -> tuple[Descent, float]:
    """Also gives the norm that the parameters had."""
    offset = descent.offset.clone()
    for proposal in proposals:
        for index, part in proposal.key.parts(proposal.change):
            offset[layout.columns[index]].view(part.shape).add_(part)
    rate = descent.step_size.averaging_rate
    consensus = descent.consensus.add(offset, alpha=rate)
    offset *= 1 - rate
    held = None if descent.held is None else (descent.held - 1).clamp_(min=0)

    totals = [consensus.sum(), descent.consensus @ descent.consensus]
    totals.append(offset[:0] if held is None else held.max())
    numbers = [torch.cat([p.products, p.state.rate[None]]) for p in proposals]
    total, square, is_held, *read = all_to_host([*totals, *numbers])
    if not math.isfinite(total):
        raise FloatingPointError(
            "the weights have diverged, so the step was undone; "
            "check that the loss is bounded below, and that its scale suits the dtype"
        )
    lrs = [max(descent.lrs[index] for index in p.key.tensors) for p in proposals]
    agreements = [Agreement.of(row.tolist(), lr) for row, lr in zip(read, lrs, strict=True)]
    following = dataclasses.replace(
        descent,
        consensus=consensus,
        offset=offset,
        held=held if is_held.any() else None,
        step_size=descent.step_size.adapted(agreements),
        matrices={**descent.matrices, **{p.key: p.state for p in proposals}},
    )
    return following, math.sqrt(square)
