"""Boxes: the ways of writing one, and its form for the trained coordinates."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._common.checks import warn
from .layout import Bounds, Layout

Limits = dict[Tensor | None, Bounds]  # by parameter, or under None for all of them


def box(name: str, sides: Any, dim: int) -> Bounds:
    """`(low, high)` as two float64 tensors on the CPU, each one number or `dim` of them."""
    low, high = _tensors(name, sides)
    for side in (low, high):
        if side.shape not in ((), (dim,)):
            raise ValueError(
                f"each side of {name} must be a number or have shape ({dim},), one for each "
                f"coordinate; got shape {tuple(side.shape)}"
            )
    if not ((low <= high) & (low < math.inf) & (high > -math.inf)).all():
        raise ValueError(
            f"{name} must have low < high, or low == high to fix a variable; got low = {low} and "
            f"high = {high}"
        )
    return low.detach().clone(), high.detach().clone()


def limits_of(bounds: Any, layout: Layout) -> Limits:
    if bounds is None:
        return {}
    low, high = box("bounds", _sides(bounds, layout.dim, corners_first=True), layout.dim)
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
    """As two `(d,)` tensors, where the bounds themselves may have to tell d."""
    sides = _tensors("bounds", _sides((None, None) if bounds is None else bounds, dim))
    dim = dim or max((len(side) for side in sides if side.ndim), default=None)
    if dim is None:
        raise ValueError("nothing tells the dimension; pass x0, or bounds=[(low, high)] * d")
    low, high = box("bounds", sides, dim)
    return low.expand(dim), high.expand(dim)


def _tensors(name: str, sides: Any) -> Bounds:
    """None leaves a side open, as a whole or for one coordinate."""

    def tensor(side: Any, far: float) -> Tensor:
        if isinstance(side, list | tuple) or getattr(side, "dtype", None) == np.object_:
            side = [far if value is None else value for value in side]
        return torch.as_tensor(far if side is None else side, dtype=torch.float64, device="cpu")

    try:
        low, high = sides
        return tensor(low, -math.inf), tensor(high, math.inf)
    except (TypeError, ValueError) as error:
        pairs = ", or one such pair for each coordinate" * (name == "bounds")
        raise ValueError(f"{name} must be a pair (low, high){pairs}; got {sides!r}") from error


def _sides(bounds: Any, dim: int | None, corners_first: bool = False) -> Any:
    """`(low, high)`, from that, from a pair for each coordinate, or from SciPy's `Bounds`."""
    if hasattr(bounds, "lb"):
        return [side if dim is None else np.squeeze(side) for side in (bounds.lb, bounds.ub)]
    if isinstance(bounds, Iterator):
        bounds = list(bounds)
    if not isinstance(bounds, Sequence) and not getattr(bounds, "ndim", 0):
        return bounds
    if not len(bounds) or not all(map(_is_pair, bounds)):
        return bounds
    pairs = [[pair[side] for pair in bounds] for side in (0, 1)]
    if len(bounds) != 2:
        return pairs
    return _two_by_two(bounds, pairs, corners_first) if dim in (None, 2) else bounds


def _is_pair(row: Any) -> bool:
    return len(row) == 2 if isinstance(row, Sequence) else getattr(row, "shape", ()) == (2,)


def _two_by_two(bounds: Any, pairs: Any, corners_first: bool) -> Bounds:
    """Two rows of two are two corners or two pairs. Their types may tell which, or their values."""
    as_corners, as_pairs = _tensors("bounds", bounds), _tensors("bounds", pairs)
    arrays = isinstance(bounds, Sequence) and not any(isinstance(row, Sequence) for row in bounds)
    tuples = all(isinstance(row, tuple) for row in bounds)
    if arrays and isinstance(bounds, tuple):
        return as_corners
    if tuples and isinstance(bounds, list) and not (corners_first and _gaps(as_corners) == 2):
        return as_pairs
    looks_like_corners = arrays or (isinstance(bounds, tuple) and not tuples)
    usual, unusual = (as_corners, as_pairs) if looks_like_corners else (as_pairs, as_corners)
    # Only a reading that fixes no variable can compete with the usual one.
    if _gaps(unusual) < 2 and (_gaps(usual) or not _gaps(unusual)):
        return usual
    if not _gaps(usual) or all(map(torch.equal, usual, unusual)):
        return unusual
    chosen = unusual if _gaps(usual) < 2 else as_corners if corners_first else usual
    doubt = (
        f"bounds={bounds!r} could be two corners or two pairs. Write {_spelled(as_corners)} for "
        f"corners or {_spelled(as_pairs)} for pairs: a tuple of two tensors or arrays is always "
        "(low, high)"
    )
    if isinstance(bounds, tuple) and _gaps(usual) == 2 and not corners_first:
        raise ValueError(doubt)
    warn(f"SCBO: {doubt}. It is read as {'corners' if chosen is as_corners else 'pairs'}.")
    return chosen


def _gaps(bounds: Bounds) -> int:
    """How many variables are free to move; 0 if it is no box."""
    low, high = bounds
    return int((low < high).sum()) if (low <= high).all() else 0


def _spelled(bounds: Bounds) -> str:
    return "(torch.tensor({}), torch.tensor({}))".format(*(side.tolist() for side in bounds))
