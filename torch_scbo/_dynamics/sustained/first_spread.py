"""The first spread suits random weights. It would wreck trained ones, and the losses show that.

Where the loss is nearly linear, the start's lies between those of a pair's two sides. Particles
that have lost what the start knew all lie on one side of it.
"""

from collections.abc import Callable

import numpy as np
from torch import Tensor

from ..._common.host import to_host
from .pairs import Pairs

_FACTOR, _TRIES = 4.0, 6
_BEYOND_CHANCE = 4.0  # standard errors of the particles' mean loss
_CLOSE = 0.5  # standard deviations of their losses, as is usual around random weights


def fitted(
    pairs: Pairs, losses: Tensor, start: float, score: Callable[[Pairs], Tensor]
) -> tuple[Pairs, Tensor]:
    """The pairs and their losses, narrowed if those are far from the loss at the `start`."""
    narrower = pairs
    if np.isfinite(start) and _are_far(to_host(losses) - start, start):
        for _ in range(_TRIES):
            narrower = _scaled(narrower, 1 / _FACTOR)
            gaps = to_host(again := score(narrower)) - start
            if not gaps.any():  # as with a count. Ties teach nothing, so go back halfway.
                narrower = _scaled(narrower, _FACTOR**0.5)
                return narrower, score(narrower)
            if _are_close(gaps):
                return narrower, again
    # At a kink or a saddle no spread is narrow enough, and a wide one leaves it soonest.
    return pairs, losses


def _scaled(pairs: Pairs, factor: float) -> Pairs:
    return pairs.but(spread=pairs.spread * factor, peak=pairs.peak * factor)


def _are_far(gaps: np.ndarray, start: float) -> bool:
    if not len(gaps := gaps[np.isfinite(gaps)]):
        return True
    is_one_sided = gaps.min() > 0 or gaps.max() < 0
    by_chance = _BEYOND_CHANCE * gaps.std() / len(gaps) ** 0.5
    return is_one_sided and abs(gaps.mean()) > min(by_chance, abs(start))


def _are_close(gaps: np.ndarray) -> bool:
    return len(gaps := gaps[np.isfinite(gaps)]) > 0 and abs(gaps.mean()) <= _CLOSE * gaps.std()
