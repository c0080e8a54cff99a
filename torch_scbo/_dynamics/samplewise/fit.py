"""One layer's move, or one lone tensor's: the damped least-squares fit to its slopes."""

import dataclasses
import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..._common.host import to_host
from .metrics import Metric

_PATH_MEMORY = 0.98
_GUESS_MEMORY = 0.997
_REFRESH = 8  # steps between measurements
_LEAST_SQUARE = 1e-30
_RATE = 0.02  # of the running mean square slope


@dataclasses.dataclass(frozen=True)
class Fit:
    metric: Metric
    last: Tensor  # the last slope, whitened, as are the next two
    path: Tensor  # a running mean of the slopes
    velocity: Tensor
    norm: float = 0.0  # of the weights, when last measured
    largest: float = 0.0  # norm so far
    guess: float = 0.0  # a fading stand-in for the norm of weights that start near 0
    mean_square: float = 0.0  # of the slopes
    rate: float = 0.0  # the last move over the last slope
    count: int = 0

    def is_due(self) -> bool:
        """The metric and the norm change slowly, and cost more than a move."""
        return self.count < 2 * _REFRESH or self.count % _REFRESH == 0

    def measured(self, metric: Metric, weights: Tensor) -> "Fit":
        norm = float(to_host(metric.norm(weights)))
        return dataclasses.replace(self, metric=metric, norm=norm, largest=max(self.largest, norm))

    def started(self, typical: Tensor) -> "Fit":
        usual = float(to_host(self.metric.norm(typical)))
        return dataclasses.replace(self, guess=usual if self.norm < usual / 4 else 0.0)


class Move(NamedTuple):
    fit: Fit
    change: Tensor  # of the weights, at lr = 1
    with_path: float  # the slope's cosine with the path
    with_last: float  # its product with the last slope, in units of the loss
    power: float  # what that would be if they were equal


def step(
    fit: Fit,
    slope: Tensor,
    stiffness: Tensor | None,
    *,
    length: float,
    momentum: float,
) -> Move:
    """Move the weights by `length` times their norm, for a slope of the usual size.

    `stiffness` is a penalty's curvature. Where a full step would overshoot the penalty's minimum,
    it is shortened to land there. That rescales the metric, and so moves no stationary point.
    """
    metric, shortening = fit.metric, None
    if stiffness is not None:
        reach = metric.inverse_diagonal()[..., : slope.shape[1]] * fit.rate
        shortening = (1 + stiffness.clamp(min=0) * reach).rsqrt_()
        slope = slope * shortening
    now = metric.whiten(slope)
    vectors = [t.view(-1) for t in (now, fit.last, fit.path)]
    products = [vectors[0].dot(v) for v in vectors] + [v.dot(v) for v in vectors[1:]]
    square, with_last, with_path, last_square, path_square = to_host(torch.stack(products)).tolist()

    # A few weights may pass through 0 on their way, and must not slow down there.
    size = max(fit.norm, fit.guess * _GUESS_MEMORY**fit.count, fit.largest / slope.numel() ** 2)
    mean_square = fit.mean_square + max(1 / (fit.count + 1), _RATE) * (square - fit.mean_square)
    # Over thousands of ties the mean square fades, and the rate must not overflow.
    rate = length * size / math.sqrt(max(mean_square, _LEAST_SQUARE)) if mean_square else 0.0
    velocity = now.lerp(fit.velocity, momentum) if momentum else now
    change = metric.unwhiten(velocity).mul_(-rate)
    path = fit.path.lerp(now, 1 - _PATH_MEMORY)
    return Move(
        dataclasses.replace(
            fit,
            last=now,
            path=path,
            velocity=velocity,
            mean_square=mean_square,
            rate=rate,
            count=fit.count + 1,
        ),
        change if shortening is None else change.mul_(shortening),
        with_path / (math.sqrt(square * path_square) or math.inf),
        rate * with_last,
        rate * (square + last_square) / 2,
    )
