"""The stages of one matrix's move. Each takes plain tensors, and gives the next state too.

change = −step size · ‖W‖ · G M⁻¹ / √(running mean of ‖G‖²),  with both norms in the metric M

So a step is a share of the weights' norm, as in LARS and LAMB.
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from ..._evaluation.samples.families import Form
from .matrices import Matrix
from .preconditioners import Covariance, Diagonal, Preconditioner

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
