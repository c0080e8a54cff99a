"""One group's move: its preconditioned gradient, scaled to the weights' norm as in LARS and LAMB.

change = −step size · ‖W‖ · G M⁻¹ / √(running mean of ‖G‖²),  with both norms in the metric M
"""

import dataclasses
import itertools
import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..._common.host import to_host
from ..._evaluation.samples.keys import LayerKey
from .groups import Group
from .preconditioners import Covariance, Diagonal, Mean, Preconditioner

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

    def fits(self, shape: tuple[int, int]) -> bool:
        sketched = sketch(torch.empty(shape, device="meta")).shape
        has_room = self.velocity is None or self.velocity.shape == shape
        return has_room and self.last.shape == self.path.shape == sketched


def refreshed(
    old: LayerState | None, group: Group, mean: Mean, generator: torch.Generator
) -> LayerState:
    """With its preconditioner and its norm, which change slowly and cost more than a move."""
    if old and old.count >= 2 * _REFRESH and old.count % _REFRESH:
        return old
    weights = group.weights()
    state = old or _first(group, weights, generator)
    preconditioner = state.preconditioner
    if group.inputs and isinstance(preconditioner, Diagonal):
        preconditioner = preconditioner.observed(group.inputs(), state.count, mean)
    elif group.inputs and isinstance(preconditioner, Covariance):
        # A bias cannot follow the mean input of weights whose rounding hides their steps.
        centre = len(group.key.tensors) > 1 and not group.is_quantised
        preconditioner = preconditioner.observed(
            group.inputs(), centre, len(weights), state.count, mean, generator, group.is_derived
        )
    norm, guess = float(to_host(preconditioner.norm(weights))), state.guess
    if old is None:
        usual = float(to_host(preconditioner.norm(typical_weights(group, generator))))
        guess = usual if norm < usual / 4 else 0.0
    largest = max(state.largest, norm)
    return dataclasses.replace(
        state, preconditioner=preconditioner, norm=norm, largest=largest, guess=guess
    )


def typical_weights(group: Group, generator: torch.Generator) -> Tensor:
    return torch.empty_like(group.gradient).normal_(generator=generator).mul_(group.typical_size())


def sketch(matrix: Tensor) -> Tensor:
    """Evenly spaced elements of a large matrix, scaled to keep its inner products."""
    if matrix.numel() <= _SKETCH:
        return matrix
    strides = itertools.count(math.ceil(matrix.numel() / _SKETCH))
    stride = next(stride for stride in strides if math.gcd(stride, matrix.shape[-1]) == 1)
    return matrix.flatten()[::stride] * stride**0.5


def _first(group: Group, weights: Tensor, generator: torch.Generator) -> LayerState:
    key, zero = group.key, torch.zeros_like(sketch(weights))
    if isinstance(key, LayerKey) and key.kind != "embedding":
        width = weights.shape[1] - (key.bias is not None)
        return LayerState(Covariance.start(width, weights, generator), zero, zero)
    return LayerState(Diagonal(weights.new_ones(len(weights), 1)), zero, zero)


class Move(NamedTuple):
    state: LayerState
    change: Tensor  # of the weights, at lr = 1
    with_path: float  # the gradient's cosine with the path
    with_last: float  # its product with the last gradient, in units of the loss
    power: float  # what that would be if they were equal


def move(
    state: LayerState,
    gradient: Tensor,
    stiffness: Tensor | None,
    *,
    step_size: float,
    headroom: float,
    momentum: float,
) -> Move:
    """Move the weights by `step_size` times their norm, for a gradient of the usual size.

    Weights that are still small count as larger by their `headroom`.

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
    products = [vectors[0].dot(v) for v in vectors] + [v.dot(v) for v in (*vectors[1:], whole)]
    square, with_last, with_path, last_square, path_square, whole_square = to_host(
        torch.stack(products)
    ).tolist()

    # A few weights may pass through 0 on their way, and must not slow down there.
    size = max(
        state.norm, state.guess * _GUESS_MEMORY**state.count, state.largest / gradient.numel() ** 2
    )
    size += headroom
    mean_square = state.mean_square + max(1 / (state.count + 1), _RATE) * (
        whole_square - state.mean_square
    )
    # Over thousands of ties the mean square fades, and the rate must not overflow.
    rate = step_size * size / math.sqrt(max(mean_square, _LEAST_SQUARE)) if mean_square else 0.0
    velocity = (
        now.lerp(state.velocity, momentum) if momentum and state.velocity is not None else now
    )
    change = preconditioner.unwhiten(velocity).mul_(-rate)
    path = state.path.lerp(last, 1 - _PATH_MEMORY)
    return Move(
        dataclasses.replace(
            state,
            last=last,
            path=path,
            velocity=velocity if momentum else None,
            mean_square=mean_square,
            rate=rate,
            count=state.count + 1,
        ),
        change if shortening is None else change.mul_(shortening),
        with_path / (math.sqrt(square * path_square) or math.inf),
        rate * with_last,
        rate * (square + last_square) / 2,
    )
