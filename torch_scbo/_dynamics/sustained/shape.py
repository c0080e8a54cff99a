"""The swarm's shape: it narrows along whatever makes both sides of a pair worse.

Each coordinate has a scale, a large matrix has one damped direction, and few coordinates have a
whole covariance.
"""

import contextlib
import math

import numpy as np
import torch

from ..._particles.arrays import ONE_THREAD, Array, alike, as_tensor, library, product, row_squares
from .. import covariance
from .pairs import Pairs

_SCALE_RATE = 0.6
_COVARIANCE_RATE = 1.5
_DAMPING_RATE, _TURNING_RATE = 0.06, 0.024
_DAMPING_MEMORY, _MOST_DAMPING = 0.997, -2.5


def steps_between_turns(pairs: Pairs) -> int:
    """A turn copies the directions, which only a covariance does anyway."""
    return 4 if pairs.factor is None else 1


def scale_growth(pairs: Pairs, merit: np.ndarray, trust: float) -> Array:
    """For each spread. `merit` is all pairs' mean rank less that of each."""
    count, numbers = len(merit), pairs.form.numbers
    rate = (
        trust
        * _SCALE_RATE
        / count
        * math.sqrt(min(1.0, count / numbers) / steps_between_turns(pairs))
    )
    offsets = pairs.offsets[:count, : len(pairs.spread)]
    growth = alike(2 * rate * merit, offsets) @ (offsets * offsets)
    growth -= growth.sum() / len(growth)
    return growth if pairs.freedom is None else growth * pairs.freedom


def stretched(pairs: Pairs, weights: np.ndarray, trust: float) -> tuple[Array, Array]:
    """The factor, stretched along the pairs with most weight, as unit rows and their lengths."""
    assert pairs.factor is not None
    rate = trust * _covariance_rate(pairs)
    surplus = alike(rate * (weights - weights.sum() / len(weights)), pairs.factor)
    directions = pairs.signed[: len(weights)]
    factor = covariance.stretch(pairs.factor, product(directions.T * surplus, directions))
    lengths = row_squares(factor) ** 0.5
    factor /= lengths[:, None]
    return factor, lengths


def freedom_of(factor: Array) -> Array:
    if type(factor) is np.ndarray and len(factor) ** 3 <= ONE_THREAD:
        with contextlib.suppress(np.linalg.LinAlgError):
            return np.nan_to_num(np.asarray(1 / row_squares(np.linalg.inv(factor).T)), copy=False)
    inverse = torch.linalg.inv_ex(as_tensor(factor)).inverse
    return alike(inverse.square_().sum(0).reciprocal_().nan_to_num_(0), factor)


def steps_between_inverses(pairs: Pairs) -> int:
    """A covariance that learns slowly need not be inverted at every step."""
    return min(10, math.ceil(0.25 / _covariance_rate(pairs)))


def _covariance_rate(pairs: Pairs) -> float:
    return min(0.75, _COVARIANCE_RATE * (pairs.num_particles // 2) / (len(pairs.spread) + 2) ** 2)


def damped(pairs: Pairs, merit: np.ndarray, trust: float) -> tuple[Array, Array]:
    """Each matrix's axis turns towards its stiffest direction, which is its inputs' largest."""
    unit_merit = alike(trust * merit / (math.sqrt(merit @ merit) or 1), pairs.damped)
    axes, damping = [], pairs.damping * _DAMPING_MEMORY**trust
    for index, (part, axis) in enumerate(zip(pairs.form.matrices, pairs.axes, strict=True)):
        rights = pairs.signed[: len(merit), part.right]
        gradient = (unit_merit * (rights @ axis)) @ rights
        damping[index] += _DAMPING_RATE * (gradient @ axis)
        turned = axis - gradient * (
            _TURNING_RATE * math.sqrt(min(len(merit), len(axis))) / len(axis)
        )
        axes.append(turned / (turned @ turned) ** 0.5)
    return library(damping).concatenate(axes), damping.clip(_MOST_DAMPING, 0)
