"""How much an input varies. Spreads are shares of that, so they suit inputs of any size.

A column's gradient is divided by its scale, so one that is small by chance would give a spike. A
column that is far from the typical scale therefore gets its own only if chance is unlikely, and
if `fun` is as sensitive to it at that scale as to the other columns at theirs.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

ROWS = 16  # that a column is judged by, at least, if there are so many
_ENOUGH = 512  # gaps for their median
_FAR = 10.0  # a factor of scale
_FALSE_DISCOVERIES = 0.3  # a lenient rate, since the votes follow
_MASK = -1e4  # the lowest value stands for a mask if it recurs, and is this or less
_SURE = 3  # votes


class Scales(NamedTuple):
    typical: float
    columns: np.ndarray  # one for each element of a row
    visible: np.ndarray  # the least at which a shift survives rounding
    magnitude: float  # the mean size of the values
    varies: bool  # from row to row. If not, the scales are the values' own sizes.


def some_rows(rows: Tensor) -> Tensor:
    pairs = min(len(rows) // 2, max(ROWS // 2, _ENOUGH // rows.shape[1]))
    return torch.cat([rows[:pairs], rows[-pairs:]])


def scales_of(some: np.ndarray, dtype: torch.dtype) -> Scales:
    """From the gaps between `some_rows`."""
    pairs = len(some) // 2
    is_lowest = some == min(np.fmin.reduce(some, None), _MASK)
    some[~np.isfinite(some) | (is_lowest & (is_lowest.sum() > 1))] = np.nan
    gaps, values = _sizes(some[:pairs] - some[pairs : 2 * pairs]), _sizes(some[0])
    varies = bool(gaps.any())
    sizes = gaps if varies else values[None]
    typical = _median(sizes) or 1.0
    counts = np.count_nonzero(sizes, axis=0)
    # A constant among columns that vary is shifted by a share of its value.
    own = np.where(counts, sizes.sum(0) / counts.clip(1), np.minimum(typical, values / _FAR))
    first = sizes[: ROWS // 2]
    is_one_sided = (first > typical).all(0) | ((first > 0) & (first < typical)).all(0)
    is_own = (is_one_sided & (len(first) == ROWS // 2)) | (own > _FAR * typical)
    if (is_small := (own > 0) & (own < typical / _FAR)).any():
        chances = np.where(is_small, np.maximum(own, sizes.max(0)) / typical, 1).clip(max=1)
        is_own |= _discoveries(chances ** counts.clip(1))
    visible = torch.finfo(dtype).eps ** 0.5 * values
    columns, magnitude = np.where(is_own, own, typical), float(_sizes(some).mean())
    return Scales(max(typical, visible.min()), columns, visible, magnitude, varies)


class Votes(NamedTuple):
    """On whether the far columns of each side are in other units. Below 0, they are not."""

    small: float = 0.0
    large: float = 0.0

    def applied(self, ratios: np.ndarray) -> np.ndarray:
        """To the columns' scales over the typical one."""
        small, large = _far(ratios)
        return np.where((small & (self.small < 0)) | (large & (self.large < 0)), 1, ratios)

    def counted(
        self, ratios: np.ndarray, effect: Callable[[np.ndarray], float] | None, is_due: bool
    ) -> "Votes":
        """With one more for each side, where it is unsure or `is_due`.

        `effect` is that of shifting some columns alone. None means that columns do not interact.
        """
        sides, votes = _far(ratios), list(self)
        near = ~(sides[0] | sides[1])
        for index, (side, vote) in enumerate(zip(sides, self, strict=True)):
            if not side.any():
                votes[index] -= 1
            elif is_due or abs(vote) < _SURE:
                is_own = True
                if effect and near.any() and (usual := effect(near) / math.sqrt(near.sum())):
                    # In other units this is about 1, and otherwise about the columns' ratio.
                    share = effect(side) / math.sqrt(side.sum()) / usual
                    small, large = ratios[side].max(), ratios[side].min()
                    is_own = share < large**0.75 if index else share > small**0.75
                votes[index] += 1 if is_own else -1
        return Votes(*(min(max(vote, -_SURE), _SURE) for vote in votes))


def _far(ratios: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return ratios < 1 / _FAR, ratios > _FAR


def _discoveries(chances: np.ndarray) -> np.ndarray:
    """By the procedure of Benjamini and Hochberg."""
    ordered = np.sort(chances)
    limits = _FALSE_DISCOVERIES * np.arange(1, len(chances) + 1) / len(chances)
    return chances <= ordered[ordered <= limits].max(initial=-1)


def _sizes(values: np.ndarray) -> np.ndarray:
    """A masked value tells nothing, as 0 does."""
    return np.fmax(abs(values), 0)


def _median(sizes: np.ndarray) -> float:
    sizes = sizes[sizes > 0]
    some = sizes[:: len(sizes) // _ENOUGH | 1]
    return float(np.partition(some, len(some) // 2)[len(some) // 2]) if len(some) else 0.0
