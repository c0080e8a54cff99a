"""The first spread is a guess from the weights' sizes, which the first two steps check.

It suits random weights, but would wreck trained ones: `narrowed` narrows it. A policy may need far
larger weights than it starts with, and only a wide swarm sees that: `widened` widens it.
"""

from collections.abc import Callable

import numpy as np
from torch import Tensor

from ..._common.host import to_host
from .pairs import WIDE_FACTOR, WIDE_PAIRS, Pairs

_FACTOR, _TRIES = 4.0, 6
_BEYOND_CHANCE = 4.0  # standard errors of the particles' mean loss
_CLOSE = 0.5  # standard deviations of their losses, as is usual around random weights
_WORSE = 1.25  # as is rare around them
_MANY = 1000  # variables. With fewer, a wide swarm may find a better basin.
_SMOOTH, _SCRAMBLED = 0.25, 0.7  # values of `_ruggedness`
_COMPETITIVE = 0.2  # the wide pairs' share of the weight, which is 0.15 if they all rank last


def narrowed(
    pairs: Pairs, losses: Tensor, start: float, sign: int, score: Callable[[Pairs], Tensor]
) -> tuple[Pairs, Tensor]:
    """The pairs and their losses, narrowed if those are far from the loss at the `start`.

    Where the loss is nearly linear, the start's lies between those of a pair's two sides. Particles
    that have lost what the start knew all lie on one side of it.
    """
    dim = len(pairs.consensus)
    if not (np.isfinite(start) and _are_far(sign * (to_host(losses) - start), start, dim)):
        return pairs, losses
    narrower, widest_close = pairs, None
    for _ in range(_TRIES):
        narrower = _scaled(narrower, 1 / _FACTOR)
        gaps = to_host(again := score(narrower)) - start
        if not gaps.any():  # as with a count. Ties teach nothing, so go back halfway.
            halfway = _scaled(narrower, _FACTOR**0.5)
            return widest_close or (halfway, score(halfway))
        if _are_close(gaps):
            if _ruggedness(gaps) < _SMOOTH:
                return narrower, again
            widest_close = widest_close or (narrower, again)
    # No narrower spread looked smooth. Keep the widest, which escapes a kink or a saddle fastest.
    return widest_close or (pairs, losses)


def widened(pairs: Pairs, weights: np.ndarray) -> Pairs:
    """As wide as the wide pairs, unless their consensus `weights` show them far behind."""
    share = (weights[:-1:2] + weights[1::2])[WIDE_PAIRS].sum()
    return _scaled(pairs, WIDE_FACTOR if share > _COMPETITIVE else 1)


def _scaled(pairs: Pairs, factor: float) -> Pairs:
    spread = (pairs.spread * factor).minimum(pairs.ceiling)
    return pairs.replace(spread=spread, peak=pairs.peak * factor, is_guess=False, tries_wide=False)


def _are_far(gaps: np.ndarray, start: float, dim: int) -> bool:
    if not len(finite := gaps[np.isfinite(gaps)]):
        return True
    mean, std = finite.mean(), finite.std()
    by_chance = _BEYOND_CHANCE * std / len(finite) ** 0.5
    if finite.min() > 0 or finite.max() < 0:
        return abs(mean) > min(by_chance, abs(start))
    # On a small batch, a few wrecked particles beat the start by luck.
    is_worse = mean > max(by_chance, _WORSE * std)
    return is_worse and dim > _MANY and _ruggedness(gaps) > _SCRAMBLED


def _are_close(gaps: np.ndarray) -> bool:
    return len(gaps := gaps[np.isfinite(gaps)]) > 0 and abs(gaps.mean()) <= _CLOSE * gaps.std()


def _ruggedness(gaps: np.ndarray) -> float:
    """The scatter of the pairs' bends over their slopes, which is 1 if the sides are unrelated."""
    sides = np.stack([gaps[:-1:2], gaps[1::2]])
    plus, minus = sides[:, np.isfinite(sides).all(0)]
    slope = np.linalg.norm(plus - minus)
    return float((plus + minus).std() * len(plus) ** 0.5 / slope) if slope else 0.0
