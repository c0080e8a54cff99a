"""The swarm's shape: it narrows along whatever makes both sides of a pair worse.

Each coordinate has a scale, a large matrix has one damped direction, and few coordinates have a
whole covariance.
"""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._host import quickest, to_device
from .. import covariance
from .pairs import Pairs

_SCALE_RATE = 0.6
_COVARIANCE_RATE = 1.5
_DAMPING_RATE, _TURNING_RATE = 0.06, 0.024
_DAMPING_MEMORY, _MOST_DAMPING = 0.997, -2.5


def steps_between_turns(pairs: Pairs) -> int:
    """A turn copies the directions, which only a covariance does anyway."""
    return 4 if pairs.factor is None else 1


def scale_growth(pairs: Pairs, merit: np.ndarray, trust: float) -> Any:
    """For each spread, in `quickest` form. `merit` is all pairs' mean rank less that of each."""
    count, numbers = len(merit), pairs.form.numbers
    rate = (
        trust
        * _SCALE_RATE
        / count
        * math.sqrt(min(1.0, count / numbers) / steps_between_turns(pairs))
    )
    offsets = pairs.offsets[:count, : len(pairs.spread)]
    growth = quickest(to_device(2 * rate * merit, offsets) @ offsets.square())
    growth -= growth.sum() / len(growth)
    return growth if pairs.freedom is None else growth * quickest(pairs.freedom)


def stretched(pairs: Pairs, weights: np.ndarray, trust: float) -> tuple[Tensor, Tensor]:
    """The factor, stretched along the pairs with most weight, as unit rows and their lengths."""
    assert pairs.factor is not None
    rate = trust * _covariance_rate(pairs)
    surplus = to_device(rate * (weights - weights.sum() / len(weights)), pairs.factor)
    directions = pairs.signed[: len(weights)]
    factor = covariance.stretch(pairs.factor, (directions.T * surplus) @ directions)
    lengths = torch.linalg.vector_norm(factor, dim=1)
    return factor.div_(lengths.unsqueeze(1)), lengths


def freedom_of(factor: Tensor) -> Tensor:
    return torch.linalg.inv_ex(factor).inverse.square_().sum(0).reciprocal_().nan_to_num_(0)


def steps_between_inverses(pairs: Pairs) -> int:
    """A covariance that learns slowly need not be inverted at every step."""
    return min(10, math.ceil(0.25 / _covariance_rate(pairs)))


def _covariance_rate(pairs: Pairs) -> float:
    return min(0.75, _COVARIANCE_RATE * (pairs.num_particles // 2) / (len(pairs.spread) + 2) ** 2)


def damped(pairs: Pairs, merit: np.ndarray, trust: float) -> tuple[Tensor, Tensor]:
    """Each matrix's axis turns towards its stiffest direction, which is its inputs' largest."""
    unit_merit = to_device(trust * merit / (math.sqrt(merit @ merit) or 1), pairs.damped)
    axes, growths = [], []
    for part, axis in zip(pairs.form.matrices, pairs.axes, strict=True):
        rights = pairs.signed[: len(merit), part.right]
        slope = (unit_merit * (rights @ axis)) @ rights
        growths.append(slope.dot(axis))
        rate = _TURNING_RATE * math.sqrt(min(len(merit), len(axis))) / len(axis)
        turned = axis.sub(slope, alpha=rate)
        axes.append(turned.div_(torch.linalg.vector_norm(turned)))
    damping = (pairs.damping * _DAMPING_MEMORY**trust).add_(
        torch.stack(growths), alpha=_DAMPING_RATE
    )
    return torch.cat(axes), damping.clamp_(_MOST_DAMPING, 0)
