"""The user's functions as one call, which a worker process can be sent."""

import dataclasses
import os
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._common import seeds
from .._common.modes import scope, within
from .._common.workers import Workers
from .constraints import Constraint, violations


class Batch(NamedTuple):
    points: np.ndarray
    mu: float | None
    home: int  # the process that asks
    seed: int  # for any other, which would else repeat its siblings' random draws


@dataclasses.dataclass(frozen=True)
class Functions:
    fun: Callable[..., Any]
    args: Sequence[Any]
    constraints: Sequence[Constraint]
    vectorized: bool
    numpy: bool
    catch: tuple[type[Exception], ...]

    @torch.no_grad()  # a worker has its own setting
    def __call__(self, batch: Batch) -> list[np.ndarray]:
        """A row for each point: its value, then the constraints' residuals unless one failed."""
        points, mu = batch.points, batch.mu
        if os.getpid() != batch.home:
            seeds.seed_globals(batch.seed)
        if not self.constraints:
            return list(self._values(points, mu)[:, None])
        residuals, allowed = zip(*map(self._residuals, points), strict=True)
        values = np.full(len(points), np.inf)
        if (chosen := np.array(allowed)).any():
            values[chosen] = self._values(points[chosen], mu)
        return [np.append(value, row) for value, row in zip(values, residuals, strict=True)]

    def _residuals(self, x: np.ndarray) -> tuple[np.ndarray, bool]:
        """And whether `fun` may be called there."""
        parts, allowed = [], True
        for constraint in self.constraints:
            try:
                values = (
                    x if constraint.fun is None else constraint.fun(self._copy(x), *constraint.args)
                )
            except self.catch:
                return np.empty(0), False
            parts.append(constraint.residuals(values))
            allowed &= not ((violations(parts[-1]) > 0) & constraint.guards).any()
        return np.concatenate(parts), allowed

    def _values(self, points: np.ndarray, mu: float | None) -> np.ndarray:
        given = self._copy(points if self.vectorized else points[0])
        try:
            result = self.fun(given, *(() if mu is None else (mu,)), *self.args)
        except self.catch:
            if len(points) == 1:
                return np.array([np.inf])
            return np.concatenate([self._values(point[None], mu) for point in points])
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


# Divides a batch of points among the workers.


class Calls:
    def __init__(self, problem: Functions, workers: Any, seed: int) -> None:
        if scope.active is not None and workers != 1:
            raise ValueError(
                "a smoothing block does not reach the workers; move it into fun, or pass workers=1"
            )
        self.problem, self._seed = problem, seed
        self.workers = Workers(within(scope.active, problem) if workers == 1 else problem, workers)

    def evaluate(
        self,
        points: np.ndarray,
        mu: float | None,
        first: int,
        receive: Callable[[list[np.ndarray]], object],
    ) -> None:
        """Hand the rows for `points`, numbered from `first`, to `receive` as they arrive."""
        parts: Any = points[:, None]
        if self.problem.vectorized:
            parts = np.array_split(points, min(len(points), self.workers.count))
        batches = [
            Batch(part, mu, os.getpid(), seeds.derive(self._seed, "fun", number))
            for number, part in enumerate(parts, first)
        ]
        self.workers.run(
            batches, lambda results: receive([row for rows in results for row in rows])
        )
