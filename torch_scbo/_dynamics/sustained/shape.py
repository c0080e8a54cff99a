"""The swarm's shape: it narrows along whatever makes both sides of a pair worse.

Each coordinate has a scale, a large matrix has one damped direction, and few coordinates have a
whole covariance.
"""

import math

import numpy as np
import torch
from torch import Tensor

from ..._host import to_device
from .. import covariance
from .pairs import Pairs

_SCALE_RATE = 0.6
_COVARIANCE_RATE = 1.5
_DAMPING_RATE, _TURNING_RATE = 0.06, 0.024
_DAMPING_MEMORY, _MOST_DAMPING = 0.997, -2.5


def steps_between_turns(pairs: Pairs) -> int:
    """A turn copies the directions, which only a covariance does anyway."""
    return 4 if pairs.factor is None else 1


def scale_growth(pairs: Pairs, merit: np.ndarray, trust: float) -> Tensor:
    """For each spread. `merit` is the mean rank of all pairs less that of each."""
    count, numbers = len(merit), pairs.form.numbers
    rate = (
        trust
        * _SCALE_RATE
        / count
        * math.sqrt(min(1.0, count / numbers) / steps_between_turns(pairs))
    )
    offsets = pairs.offsets[:count, : len(pairs.spread)]
    growth = to_device(2 * rate * merit, offsets) @ offsets.square()
    growth -= growth.mean()
    return growth if pairs.factor is None else growth.mul_(pairs.freedom)


def stretched(pairs: Pairs, weights: np.ndarray, trust: float) -> tuple[Tensor, Tensor]:
    """The factor, stretched along the pairs with most weight, as unit rows and their lengths."""
    assert pairs.factor is not None
    rate = trust * min(0.75, _COVARIANCE_RATE * len(weights) / (len(pairs.factor) + 2) ** 2)
    surplus = to_device(rate * (weights - weights.mean()), pairs.factor)
    directions = pairs.signed[: len(weights)]
    factor = covariance.stretch(pairs.factor, (directions.T * surplus) @ directions)
    lengths = torch.linalg.vector_norm(factor, dim=1)
    return factor.div_(lengths.unsqueeze(1)), lengths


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
