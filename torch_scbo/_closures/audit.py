"""Compares vectorised losses with those of the plain model."""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from .._common import host
from .._common.host import to_host
from .chunk import Particles
from .replay import Replay

_SAMPLE = 12  # particles


def repeats(again: Tensor, first: Tensor, replay: Replay) -> bool:
    noise = host.rounding_noise(replay.traits.eps)
    return not moved(to_host(again), to_host(first), noise).any()


def moved(losses: np.ndarray, expected: np.ndarray, tolerance: float) -> np.ndarray:
    if not (differ := losses != expected).any():
        return differ
    typical = abs(np.nan_to_num(expected, posinf=0, neginf=0)).mean()
    return ~np.isclose(losses, expected, tolerance, tolerance * typical, equal_nan=True)


def agrees(losses: Tensor, replay: Replay, particles: Particles) -> bool:
    """Whether some particles' `losses` are the plain model's, as far as rounding allows."""
    layout, eps = particles.layout, replay.traits.eps
    of_weights = max(torch.finfo(p.dtype).eps for p in layout.params)
    error = min(2e-2, 16 * (eps if eps > host.FLOAT32_EPS else of_weights))

    def plain(index: int) -> np.ndarray:
        return to_host(replay.attempt(particles.alone(index)))

    def nudged(index: int) -> np.ndarray:
        mode, point = particles.alone(index), layout.read()
        signs = torch.arange(layout.dim, device=layout.device).to(point).mul_(2.4).cos_()
        layout.write(point.addcmul(point, signs, value=error))
        return to_host(replay.attempt(mode))

    tolerance, floor = host.rounding_tolerance(eps), replay.traits.floor
    return _match(to_host(losses), plain, nudged, tolerance, floor)


def _match(
    losses: np.ndarray,
    plain: Callable[[int], np.ndarray],
    nudged: Callable[[int], np.ndarray],
    tolerance: float,
    floor: float,
) -> bool:
    """`nudged` gives a particle's plain loss after its weights were moved by a rounding error.

    Near a loss of 0, or in a chaotic simulation, that shows how little agreement can be expected.
    """
    count = len(losses)
    # An error that is small beside the gaps between particles changes no weight.
    ordered = np.sort(np.nan_to_num(losses, nan=0, posinf=0, neginf=0), axis=0)
    slack = floor + 0.02 * float((ordered[3 * count // 4] - ordered[count // 4]).mean())
    spaced = range(0, count, math.ceil(count / _SAMPLE))
    truths: dict[int, np.ndarray] = {}

    def matches(index: int, slack: float) -> bool:
        if index not in truths:
            truths[index] = plain(index)
        return np.isclose(losses[index], truths[index], tolerance, slack, True).mean() >= 0.98

    # Rounding can tip a discontinuous loss, so a few misses among many are no fault.
    def most_match(slack: float) -> bool:
        return sum(matches(index, slack) for index in spaced) >= 0.75 * len(spaced)

    ends = (0, spaced[len(spaced) // 2], count - 1)
    if all(matches(index, slack) for index in ends) or most_match(slack):
        return True
    # A closure that does not repeat must not pass its own noise off as rounding.
    if not np.array_equal(plain(0), truths[0], equal_nan=True):
        return False
    with np.errstate(invalid="ignore"):
        changes = [abs(nudged(index) - truths[index]) for index in spaced]
    return most_match(slack + 2 * float(np.median(np.nan_to_num(changes, posinf=0), axis=0).max()))
