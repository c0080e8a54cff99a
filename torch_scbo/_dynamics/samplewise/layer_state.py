"""One group's move: its preconditioned gradient, scaled to the weights' norm as in LARS and LAMB.

change = −step size · ‖W‖ · G M⁻¹ / √(running mean of ‖G‖²),  with both norms in the metric M
"""

import dataclasses
import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..._common.host import to_host
from ..._evaluation.samples.keys import LayerKey
from .groups import Group
from .preconditioners import Covariance, Diagonal, Preconditioner

_PATH_MEMORY = 0.98
_GUESS_MEMORY = 0.997
_REFRESH = 8  # steps between measurements
_LEAST_SQUARE = 1e-30
_SKETCH = 2**18  # numbers, which give a cosine to 0.002
_RATE = 0.02  # of the running mean square gradient


@dataclasses.dataclass(frozen=True)
class LayerState:
    preconditioner: Preconditioner
    last: Tensor  # a `sketch` of the last whitened gradient
    path: Tensor  # a running mean of those
    velocity: Tensor | None = None  # whitened, while there is momentum
    norm: float = 0.0  # of the weights, when last measured
    largest: float = 0.0  # norm so far
    guess: float = 0.0  # a fading stand-in for the norm of weights that start near 0
    mean_square: float = 0.0  # of the gradients
    rate: float = 0.0  # the last move over the last gradient
    count: int = 0

    @property
    def is_due(self) -> bool:
        """To measure its preconditioner and norm, which change slowly and cost more than a move."""
        return self.count < 2 * _REFRESH or not self.count % _REFRESH

    def fits(self, shape: tuple[int, int]) -> bool:
        sketched = sketch(torch.empty(shape, device="meta")).shape
        has_room = self.velocity is None or self.velocity.shape == shape
        return has_room and self.last.shape == self.path.shape == sketched


def first(group: Group, generator: torch.Generator) -> LayerState:
    key, like, zero = group.key, group.gradient, torch.zeros_like(sketch(group.gradient))
    if isinstance(key, LayerKey) and key.kind != "embedding":
        width = like.shape[1] - (key.bias is not None)
        return LayerState(Covariance.start(width, like, generator), zero, zero)
    return LayerState(Diagonal(like.new_ones(len(like), 1)), zero, zero)


def statistics(state: LayerState, group: Group, generator: torch.Generator) -> list[Tensor]:
    """Of the inputs, if the preconditioner is due."""
    if not (state.is_due and group.inputs):
        return []
    if isinstance(old := state.preconditioner, Diagonal):
        return old.statistics(group.inputs(), state.count)
    # A bias cannot follow the mean input of weights whose rounding hides their steps.
    centre = len(group.key.tensors) > 1 and not group.is_quantised
    return old.statistics(group.inputs(), centre, group.is_derived, state.count, generator)


def refreshed(
    state: LayerState, group: Group, statistics: Sequence[Tensor], generator: torch.Generator
) -> tuple[LayerState, Tensor]:
    """With its next preconditioner, and the weights' norm in that."""
    if not state.is_due:
        return state, group.gradient.new_full((), state.norm)
    preconditioner, guess = state.preconditioner, state.guess
    if statistics and isinstance(preconditioner, Diagonal):
        preconditioner = Diagonal(*statistics)
    elif statistics:
        preconditioner = Covariance.of(statistics, len(group.gradient), group.is_derived)
    norm = preconditioner.norm(group.weights())
    if not state.count:
        usual = float(to_host(preconditioner.norm(typical_weights(group, generator))))
        guess = usual if to_host(norm) < usual / 4 else 0.0
    return dataclasses.replace(state, preconditioner=preconditioner, guess=guess), norm


def typical_weights(group: Group, generator: torch.Generator) -> Tensor:
    return torch.empty_like(group.gradient).normal_(generator=generator).mul_(group.typical_size())


def sketch(matrix: Tensor) -> Tensor:
    """Evenly spaced elements of a large matrix, scaled to keep its inner products."""
    if matrix.numel() <= _SKETCH:
        return matrix
    strides = itertools.count(math.ceil(matrix.numel() / _SKETCH))
    stride = next(stride for stride in strides if math.gcd(stride, matrix.shape[-1]) == 1)
    return matrix.flatten()[::stride] * stride**0.5


class Agreement(NamedTuple):
    with_path: float  # the gradient's cosine with the path
    with_last: float  # its product with the last gradient, in units of the loss
    power: float  # what that would be if they were equal


class Move(NamedTuple):
    """Its numbers stay on the device, so that those of all layers can be read at once."""

    state: LayerState
    numbers: Tensor

    def settled(self, numbers: Sequence[float]) -> tuple[LayerState, Agreement]:
        norm, mean_square, rate, square, with_last, with_path, last_square, path_square = numbers
        largest = max(self.state.largest, norm)
        return (
            dataclasses.replace(
                self.state, norm=norm, largest=largest, mean_square=mean_square, rate=rate
            ),
            Agreement(
                with_path / (math.sqrt(square * path_square) or math.inf),
                rate * with_last,
                rate * (square + last_square) / 2,
            ),
        )


def move(
    state: LayerState,
    norm: Tensor,
    gradient: Tensor,
    stiffness: Tensor | None,
    *,
    step_size: float,
    headroom: float,
    momentum: float,
    longest: float,
) -> tuple[Tensor, Move]:
    """A change of `step_size` times the weights' `norm`, for a gradient of the usual size.

    No gradient counts as more than `longest` times that. Weights that are still small count as
    larger by their `headroom`.

    `stiffness` is a penalty's curvature. Where a full step would overshoot the penalty's minimum,
    it is shortened to land there. That only rescales M, and so moves no stationary point.
    """
    preconditioner, shortening = state.preconditioner, None
    if stiffness is not None:
        reach = preconditioner.inverse_diagonal()[..., : gradient.shape[1]] * state.rate
        shortening = (1 + stiffness.clamp(min=0) * reach).rsqrt_()
        gradient = gradient * shortening
    now = preconditioner.whiten(gradient)
    whole, last = now.view(-1), sketch(now)
    vectors = [t.view(-1) for t in (last, state.last, state.path)]
    products = [vectors[0].dot(v) for v in vectors] + [v.dot(v) for v in vectors[1:]]

    # A few weights may pass through 0 on their way, and must not slow down there.
    least = max(state.guess * _GUESS_MEMORY**state.count, state.largest / gradient.numel() ** 2)
    length = (norm.clamp(min=least) + headroom) * step_size
    share, square = max(1 / (state.count + 1), _RATE), products[0] if last is now else whole @ whole
    mean_square = square * share + (1 - share) * state.mean_square
    # Over thousands of ties the mean square fades, and the rate must not overflow.
    usual = mean_square.maximum(square / longest**2).clamp(min=_LEAST_SQUARE)
    rate = length * usual.rsqrt() * mean_square.sign()
    velocity = (
        now.lerp(state.velocity, momentum) if momentum and state.velocity is not None else now
    )
    change = preconditioner.unwhiten(velocity).mul_(-rate)
    following = dataclasses.replace(
        state,
        last=last,
        path=state.path.lerp(last, 1 - _PATH_MEMORY),
        velocity=velocity if momentum else None,
        count=state.count + 1,
    )
    numbers = torch.stack([norm, mean_square, rate, *products])
    return change if shortening is None else change.mul_(shortening), Move(following, numbers)
