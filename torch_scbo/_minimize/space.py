"""The variables of a search: which are free, which are whole numbers, and where to look."""

import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._common import checks
from .._particles.bounds import Bounds, inward, search_box

_REACH = 2.5  # how far an open side is first searched, in sizes of the point or in its units


class Space:
    """The search moves the free variables alone, as float64 `places`."""

    def __init__(self, bounds: Any, x0: Any, integrality: Any, dtype: torch.dtype) -> None:
        checks.choice("dtype", dtype, (torch.float64, torch.float32))
        start = None if x0 is None else _vector(x0)
        low, high = search_box(bounds, None if start is None else len(start))
        if start is None and not (high - low).isfinite().all():
            raise ValueError("without x0 the bounds must be finite; pass x0, or close every side")
        if start is not None:
            _check_inside(start, (low, high), x0)
        self.dtype, self._integers = dtype, _mask(integrality, len(low))
        low, high = (side.double() for side in inward((low, high), dtype))
        low, high = (
            low.where(~self._integers, low.ceil()),
            high.where(~self._integers, high.floor()),
        )
        if (low > high).any():
            index = int((low > high).nonzero()[0])
            raise ValueError(f"no whole number lies within the bounds of variable {index}")
        self._limits, self._free = (low, high), low < high
        self.integers = self._integers[self._free]
        self.length, self.dim = len(low), len(self.integers)  # of a point, and of a place
        # The first and the last whole number own as wide a stretch as the others.
        self.bounds = low[self._free] - self.integers / 2, high[self._free] + self.integers / 2
        self.start = None if start is None else start.clamp(low, high)[self._free]
        self.middle = (self.bounds[0] + self.bounds[1]) / 2 if self.start is None else self.start
        self.units = torch.ones_like(self.middle)  # until a search finds smaller ones

    def points(self, places: Tensor) -> Tensor:
        """What the user's functions are given."""
        points = self._limits[0].repeat(len(places), 1)
        points[:, self._free] = places.where(~self.integers, places.round() + 0.0)  # not −0
        return points.clamp_(*self._limits).to(self.dtype)

    def places(self, points: Tensor) -> Tensor:
        return points[..., self._free].double()

    def region(self, around: Tensor) -> Bounds:
        """The bounds, with open sides closed at a fair distance from a place."""
        (low, high), reach = self.bounds, _REACH * around.abs().maximum(self.units)
        return low.where(low.isfinite(), around - reach), high.where(
            high.isfinite(), around + reach
        )

    def outwards(self, place: Tensor) -> Iterator[np.ndarray]:
        """The points whose whole numbers lie in ever larger boxes around a place's own."""
        (point,), (low, high) = self.points(place[None]).numpy(), (s.numpy() for s in self._limits)
        for reach in (2**power * self._integers.numpy() for power in range(53)):
            first, last = np.maximum(low, point - reach), np.minimum(high, point + reach)
            sides = [
                np.arange(a, b + 0.5, dtype=point.dtype) for a, b in zip(first, last, strict=True)
            ]
            yield from (np.array(values) + 0 for values in itertools.product(*sides))
            if ((first == low) & (last == high))[self._integers.numpy()].all():
                return

    def description(self) -> dict[str, Any]:
        return {
            "bounds": [side.tolist() for side in self._limits],
            "x0": None if self.start is None else self.start.tolist(),
            "integrality": self._integers.tolist(),
            "dtype": str(self.dtype),
        }


def _vector(x0: Any) -> Tensor:
    start = torch.as_tensor(x0, dtype=torch.float64, device="cpu").detach()
    if start.ndim != 1 or not len(start):
        raise ValueError(f"x0 must have shape (d,), got {tuple(start.shape)}")
    if not start.isfinite().all():
        raise ValueError(f"x0 must be finite, got {x0!r}")
    return start


def _check_inside(start: Tensor, bounds: Bounds, x0: Any) -> None:
    """A point on a wall may miss it by the rounding of either."""
    coarse = isinstance(x0, Tensor) and x0.is_floating_point() and x0.itemsize < 4
    rounding = torch.finfo(x0.dtype if coarse else torch.float32).eps
    if not torch.allclose(start, start.clamp(*bounds), rtol=rounding, atol=0):
        raise ValueError("x0 lies outside the bounds; move it inside, or widen them")


def _mask(integrality: Any, dim: int) -> Tensor:
    mask = torch.as_tensor(False if integrality is None else integrality, device="cpu")
    if mask.shape not in ((), (1,), (dim,)) or not ((mask == 0) | (mask == 1)).all():
        raise ValueError(
            f"integrality must be true or false for each of the {dim} variables, or for all at "
            f"once; got {integrality!r}"
        )
    return mask.bool().expand(dim)
