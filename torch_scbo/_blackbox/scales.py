"""How much an input varies. Spreads are shares of that, so they suit inputs of any size."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

_PAIRS = 8  # of rows that each column is judged by
_ENOUGH = 512  # gaps for their median
_APART = 10.0  # a factor by which a lone value must differ from the rest to get its own scale
_OF_A_CONSTANT = 0.1  # the scale of a column that does not vary, as a share of its value
_MASK = -1e4  # the lowest value stands for a mask if it is this or less


class Scales(NamedTuple):
    typical: float
    columns: np.ndarray  # one for each element of a row
    magnitude: float  # the mean size of the values
    varies: bool  # from row to row. If not, the scales are the values' own sizes.


def some_rows(rows: Tensor) -> Tensor:
    pairs = min(len(rows) // 2, max(_PAIRS, _ENOUGH // rows.shape[1]))
    return torch.cat([rows[:pairs], rows[-pairs:]])


def scales_of(some: np.ndarray, dtype: torch.dtype) -> Scales:
    """From the gaps between `some_rows`.

    A column has a scale of its own only where all its gaps lie on one side of the typical one.
    """
    pairs = len(some) // 2
    some[~np.isfinite(some) | (some == min(np.fmin.reduce(some, None), _MASK))] = np.nan
    magnitude = float(_sizes(some).mean())
    gaps, values = _sizes(some[:pairs] - some[pairs : 2 * pairs]), _sizes(some[0])
    if not (typical := _median(gaps)):
        typical = _median(values) or 1.0
        is_apart = (values > _APART * typical) | ((values < typical / _APART) & (values > 0))
        return Scales(typical, np.where(is_apart, values, typical), magnitude, varies=False)
    gaps = gaps[:_PAIRS]
    least, most = np.where(gaps, gaps, np.inf).min(0), gaps.max(0)
    own = np.where(most, gaps.mean(0), np.minimum(typical, _OF_A_CONSTANT * values))
    is_apart = ((typical < least) | (most < typical)) & (own > 0)
    visible = torch.finfo(dtype).eps ** 0.5 * values  # so that a shift survives rounding
    columns = np.where(is_apart, own, typical).clip(visible)
    return Scales(max(typical, visible.min()), columns, magnitude, varies=True)


def _sizes(values: np.ndarray) -> np.ndarray:
    """A masked value tells nothing, as 0 does."""
    return np.fmax(abs(values), 0)


def _median(sizes: np.ndarray) -> float:
    sizes = sizes[sizes > 0]
    some = sizes[:: len(sizes) // _ENOUGH | 1]
    return float(np.partition(some, len(some) // 2)[len(some) // 2]) if len(some) else 0.0
