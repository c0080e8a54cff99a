"""The ways of writing a box that `minimize` accepts."""

from typing import Any

import numpy as np
from torch import Tensor

from .._options import box
from .._swarm import Bounds


def parse(bounds: Any, dim: int | None) -> Bounds:
    """`(low, high)`, SciPy's list of `(low, high)` pairs or its `Bounds`, as two `(d,)` tensors."""
    sides = (bounds.lb.squeeze(), bounds.ub.squeeze()) if hasattr(bounds, "lb") else _sides(bounds)
    dim = dim or max((len(side) for side in sides if np.ndim(side)), default=None)
    if dim is None:
        raise ValueError(
            "two numbers do not tell the dimension; pass x0, or bounds=[(low, high)] * d"
        )
    low, high = box("bounds", sides, dim)
    if not (high - low).isfinite().all():
        raise ValueError("minimize searches a box, so its bounds must be finite")
    return low.expand(dim), high.expand(dim)


def _sides(bounds: Any) -> Any:
    try:
        rows = [row.tolist() if isinstance(row, Tensor | np.ndarray) else row for row in bounds]
    except TypeError as error:
        raise ValueError(
            f"bounds must be (low, high) or a list of pairs, got {bounds!r}"
        ) from error
    if not rows or any(np.shape(row) != (2,) for row in rows):
        return rows
    as_pairs = [list(side) for side in zip(*rows, strict=True)]
    # Two rows of two can be read either way. Their types may tell which, or else their values.
    kinds = set() if isinstance(bounds, Tensor | np.ndarray) else {type(row) for row in bounds}
    if len(rows) != 2 or (kinds == {tuple} and isinstance(bounds, list)):
        return as_pairs
    if kinds and kinds <= {Tensor, np.ndarray}:
        return rows
    valid = [reading for reading in (rows, as_pairs) if np.less(*reading).all()]
    if len(valid) == 2 and rows != as_pairs:
        raise ValueError(
            f"bounds={bounds!r} could be (low, high) or two pairs; write a list of tuples for "
            "pairs, or two tensors for low and high"
        )
    return valid[0] if valid else rows
