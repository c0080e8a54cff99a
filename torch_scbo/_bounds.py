"""Boxes: the ways of writing one, and its form for the trained coordinates."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ._layout import Layout

Bounds = tuple[Tensor, Tensor]
Limits = dict[Tensor | None, Bounds]  # by parameter, or under None for all of them


def confine(point: Tensor, bounds: Bounds | None) -> Tensor:
    return point if bounds is None else point.clamp(*bounds)


def box(name: str, limits: Any, dim: int) -> tuple[Tensor, Tensor]:
    """`(low, high)` as two float64 tensors on the CPU, each one number or `dim` of them."""
    try:
        low, high = (
            torch.as_tensor(side if value is None else value, dtype=torch.float64, device="cpu")
            for value, side in zip(limits, (-math.inf, math.inf), strict=True)
        )
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be a pair (low, high), got {limits!r}") from error
    for side in (low, high):
        if side.shape not in ((), (dim,)):
            raise ValueError(
                f"each side of {name} must be a number or have shape ({dim},), one for each "
                f"trained coordinate; got shape {tuple(side.shape)}"
            )
    if not (low < high).all():
        raise ValueError(f"{name} must be (low, high) with low < high, got {limits!r}")
    return low.detach().clone(), high.detach().clone()


def limits_of(bounds: Any, layout: Layout) -> Limits:
    if bounds is None:
        return {}
    low, high = box("bounds", bounds, layout.dim)
    if low.ndim == high.ndim == 0:
        return {None: (low, high)}
    lows, highs = (side.expand(layout.dim).split(layout.sizes) for side in (low, high))
    return {p: (a, b) for p, a, b in zip(layout.params, lows, highs, strict=True)}


def bounds_of(limits: Limits, layout: Layout) -> Bounds | None:
    if not limits:
        return None
    lows, highs = [], []
    for p in layout.params:
        sides = limits.get(None) or limits.get(p)
        if sides is None:
            raise ValueError(
                "bounds were given per coordinate, so a parameter added or unfrozen later has "
                "none; use one low and one high for all, or build a new optimizer"
            )
        low, high = inward(sides, p.dtype)
        lows.append(low.expand(p.numel()).to(layout.device, layout.dtype))
        highs.append(high.expand(p.numel()).to(layout.device, layout.dtype))
    return torch.cat(lows), torch.cat(highs)


def inward(bounds: Bounds, dtype: torch.dtype) -> Bounds:
    """The bounds in `dtype`, rounded into the box, so that no cast can carry a point out."""
    low, high = (side.to(dtype) for side in bounds)
    return (
        torch.where(low < bounds[0], low.nextafter(high), low),
        torch.where(high > bounds[1], high.nextafter(low), high),
    )


def search_box(bounds: Any, dim: int | None) -> Bounds:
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
