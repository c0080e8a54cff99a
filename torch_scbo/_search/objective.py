"""The user's function behind a budget. It is the only caller, so it keeps the promises."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._bounds import Bounds
from .._dynamics.consensus import worst_if_not_finite
from .._smoothing.scope import scope, within


class Finished(Exception):
    """The search is over; the message says why."""


class Objective:
    """Scores points inside the bounds, counts them, and remembers the best by the exact value."""

    def __init__(
        self,
        fun: Callable[..., Any],
        bounds: Bounds,
        *,
        dtype: torch.dtype,
        max_evals: int,
        vectorized: bool,
        numpy: bool,
        mu: float | None,
        report: Callable[["Objective"], None],
    ) -> None:
        self._fun = within(scope.active, fun)
        self.bounds, self._dtype, self.max_evals, self.mu = bounds, dtype, max_evals, mu
        self._vectorized, self._numpy, self._report = vectorized, numpy, report
        self.nfev = 0
        self.best_x = (bounds[0] + bounds[1]) / 2
        self.best_value = math.inf

    @property
    def remaining(self) -> int:
        return self.max_evals - self.nfev

    def exact(self, points: Tensor) -> Tensor:
        affordable = points[: self.remaining].clamp(*self.bounds).to(self._dtype)
        values = self._call(affordable, 0.0)
        value, index = values.min(0)
        if value < self.best_value:
            self.best_x, self.best_value = affordable[index].double(), float(value)
        self._report(self)
        if not self.remaining:
            raise Finished("max_evals was reached")
        return values

    def smoothed(self, points: Tensor, share_of_mu: float) -> Tensor:
        """The values with that share of the first μ. The best point is also scored exactly."""
        if not self.mu or len(points) >= self.remaining:
            return self.exact(points)
        values = self._call(points.clamp(*self.bounds).to(self._dtype), self.mu * share_of_mu)
        self.exact(points[values.argmin()].unsqueeze(0))
        return values

    def _call(self, points: Tensor, mu: float) -> Tensor:
        copy = points.numpy().copy() if self._numpy else points.clone()  # fun may write to it
        extra = () if self.mu is None else (mu,)
        if self._vectorized:
            values = _numbers(self._fun(copy, *extra), len(points))
        else:
            values = np.concatenate([_numbers(self._fun(point, *extra), 1) for point in copy])
        self.nfev += len(points)
        return worst_if_not_finite(torch.from_numpy(values))


def _numbers(result: Any, count: int) -> np.ndarray:
    if result is None:
        raise TypeError("fun returned None; it must return the objective's value")
    if isinstance(result, Tensor):
        result = result.tolist()
    values = np.array(result, dtype=np.float64)
    if values.shape not in ((count,), (count, 1)) and not values.size == count == 1:
        raise ValueError(
            f"fun must return one number for each point, but gave shape {values.shape} for "
            f"{count}; with vectorized=True it maps (n, d) to (n,), else (d,) to a number"
        )
    return values.reshape(count)
