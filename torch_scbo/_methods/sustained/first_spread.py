"""The first spread is a guess from the weights' sizes, which the first two steps check.

Constants of unlike sizes need a spread each: `with_probe` finds them, and `probed` measures them.
It suits random weights, but would wreck trained ones: `narrowed` narrows it. A policy may need far
larger weights than it starts with, and only a wide swarm sees that: `widened` widens it.
"""

from collections.abc import Callable

import numpy as np
import torch

from ..._common.host import to_device, to_host
from ..._particles.layout import Layout
from ..probes import MOST_PROBED, Probe, are_mixed
from .pairs import WIDE_FACTOR, WIDE_PAIRS, Pairs, adapts_shape, first_limits

_FACTOR, _TRIES = 4.0, 6
_BEYOND_CHANCE = 4.0  # standard errors of the particles' mean loss
_CLOSE = 0.5  # standard deviations of their losses, as is usual around random weights
_WORSE = 1.25  # as is rare around them
_FEW = 32  # variables, which are all probed if the first losses are wild
_MANY = 1000  # variables. With fewer, a wide swarm may find a better basin.
_SMOOTH, _SCRAMBLED = 0.25, 0.7  # values of `_ruggedness`
_COMPETITIVE = 0.2  # the wide pairs' share of the weight, which is 0.15 if they all rank last


def is_worth_leaving(start: float, there: float, losses: np.ndarray, is_fresh: bool) -> bool:
    """Whether to restart `there`, given the loss at the `start` and those of its swarm.

    Fresh weights may give up two of the swarm's gains. Others may be pretrained, which the loss
    hides under a new head, and so need a far better loss.
    """
    best = min(start, np.nan_to_num(losses, nan=np.inf).min())
    if is_fresh:
        return bool(np.isfinite(there)) and not there > start + 2 * (start - best)
    return 0 <= there < best / 2


def with_probe(pairs: Pairs, losses: np.ndarray, layout: Layout) -> Pairs:
    """With a probe of the coordinates whose guess is in doubt, if the pairs have had none."""
    is_able = pairs.num_particles >= 4 and adapts_shape(pairs.factoring)
    if not (pairs.is_guess and pairs.probe is None and is_able):
        return pairs
    shaped = {*pairs.layers, *(layer.bias for layer in pairs.layers.values())}
    free = [i for i, size in enumerate(layout.sizes) if i not in shaped and size < MOST_PROBED]
    # Constants often have a tensor each, and then are judged together.
    groups = [[i] for i in free if layout.sizes[i] > 4] + [
        [i for i in free if layout.sizes[i] <= 4]
    ]
    parts, is_wild = pairs.factoring.parts, layout.dim <= _FEW and _are_wild(losses)
    numbers: list[int] = []
    values: list[float] = []
    for group in filter(None, groups):
        own = to_host(torch.cat([pairs.consensus[parts[i].columns] for i in group]))
        if (is_wild or are_mixed(own)) and len(values) + len(own) <= MOST_PROBED:
            numbers += [n for i in group for n in range(parts[i].left.start, parts[i].left.stop)]
            values += own.tolist()
    if not numbers:
        return pairs
    widest = to_host(pairs.spread[numbers]).tolist()
    return pairs.replace(probe=Probe.of(numbers, values, widest, pairs.num_particles // 2))


def probed(pairs: Pairs, losses: np.ndarray) -> Pairs:
    """After one more round of the probe."""
    assert pairs.probe is not None
    if not (probe := pairs.probe.after(losses)).is_done:
        return pairs.replace(probe=probe)
    spread = pairs.spread.clone()
    spread[[*probe.coordinates]] = to_device(probe.spreads(), spread)
    return pairs.replace(probe=probe, **first_limits(spread, pairs.bounds))


def is_new(
    pairs: Pairs, start: float, losses: Callable[[Pairs], np.ndarray], is_fresh: bool
) -> bool:
    """Whether a net has nothing to lose. Fresh weights may be a little ahead of all particles."""
    is_mild = bool(np.median(losses(pairs)) - start < abs(start) / 4)
    return (is_fresh and is_mild) or not _is_too_wide(pairs, start, losses)


def narrowed(pairs: Pairs, start: float, losses: Callable[[Pairs], np.ndarray]) -> Pairs:
    """The pairs, narrowed if their `losses` are far from the loss at the `start`.

    Where the loss is nearly linear, the start's lies between those of a pair's two sides. Particles
    that have lost what the start knew all lie on one side of it.
    """
    if not _is_too_wide(pairs, start, losses):
        return pairs
    narrower, widest_close = pairs, None
    for _ in range(_TRIES):
        narrower = _scaled(narrower, 1 / _FACTOR)
        gaps = losses(narrower) - start
        if not gaps.any():  # as with a count. Ties teach nothing, so go back halfway.
            return widest_close or _scaled(narrower, _FACTOR**0.5)
        if _are_close(gaps):
            if _ruggedness(gaps) < _SMOOTH:
                return narrower
            widest_close = widest_close or narrower
    # No narrower spread looked smooth. Keep the widest, which escapes a kink or a saddle fastest.
    return widest_close or pairs


def widened(pairs: Pairs, weights: np.ndarray) -> Pairs:
    """As wide as the wide pairs, unless their consensus `weights` show them far behind."""
    share = (weights[:-1:2] + weights[1::2])[WIDE_PAIRS].sum()
    enough = 0.5 + 1e-9 if pairs.wins.most else _COMPETITIVE  # a tie is no reason to risk rare wins
    return _scaled(pairs, WIDE_FACTOR if share > enough else 1)


def _is_too_wide(pairs: Pairs, start: float, losses: Callable[[Pairs], np.ndarray]) -> bool:
    return bool(np.isfinite(start) and _are_far(losses(pairs) - start, start, len(pairs.consensus)))


def _scaled(pairs: Pairs, factor: float) -> Pairs:
    spread = (pairs.spread * factor).minimum(pairs.ceiling)
    return pairs.replace(spread=spread, peak=pairs.peak * factor, is_guess=False, tries_wide=False)


def _are_wild(losses: np.ndarray) -> bool:
    """As when an exponential's rate has far too wide a spread."""
    ordered = np.sort(losses[np.isfinite(losses)])
    if len(ordered) < 4:
        return False
    best, usual, worst = ordered[[0, len(ordered) // 3, -1]]
    return bool(worst - usual > 1e6 * max(usual - best, abs(usual)) > 0)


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
