"""The user's functions as one call, which a worker process can be sent."""

import dataclasses
import os
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._common import seeds
from .constraints import Constraint, violations


class Task(NamedTuple):
    points: np.ndarray
    mu: float | None
    home: int  # the process that asks
    seed: int  # for any other, which would else repeat its siblings' random draws


@dataclasses.dataclass(frozen=True)
class Problem:
    fun: Callable[..., Any]
    args: Sequence[Any]
    constraints: Sequence[Constraint]
    vectorized: bool
    numpy: bool

    @torch.no_grad()  # a worker has its own setting
    def __call__(self, task: Task) -> np.ndarray:
        """A row for each point: its value, then the constraints' residuals."""
        points, mu = task.points, task.mu
        if os.getpid() != task.home:
            seeds.seed_globals(task.seed)
        if not self.constraints:
            return self._values(points, mu)[:, None]
        rows, allowed = np.empty((len(points), 0)), np.ones(len(points), bool)
        for constraint in self.constraints:
            residuals = np.stack([constraint.residuals(x, self._copy(x)) for x in points])
            allowed &= ~((violations(residuals) > 0) & constraint.guards).any(1)
            rows = np.hstack([rows, residuals.reshape(len(points), -1)])
        values = np.full(len(points), np.inf)
        if allowed.any():
            values[allowed] = self._values(points[allowed], mu)
        return np.column_stack([values, rows])

    def _values(self, points: np.ndarray, mu: float | None) -> np.ndarray:
        given = self._copy(points if self.vectorized else points[0])
        result = self.fun(given, *(() if mu is None else (mu,)), *self.args)
        return _numbers(result, len(points))

    def _copy(self, points: np.ndarray) -> np.ndarray | Tensor:
        """The user's function may write to it."""
        return points.copy() if self.numpy else torch.from_numpy(points).clone()


def _numbers(result: Any, count: int) -> np.ndarray:
    if result is None:
        raise TypeError("fun returned None; it must return the objective's value")
    values = np.array(result.tolist() if isinstance(result, Tensor) else result, dtype=np.float64)
    if values.shape not in ((count,), (count, 1)) and not values.size == count == 1:
        raise ValueError(
            f"fun must return one number for each point, but gave shape {values.shape} for "
            f"{count}; with vectorized=True it maps (n, d) to (n,), else (d,) to a number"
        )
    return values.reshape(count)
