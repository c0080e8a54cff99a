"""Divides a batch of points among the workers."""

import os
from collections.abc import Callable
from typing import Any

import numpy as np

from .._common import seeds
from .._common.workers import Workers
from .._smoothing.scope import scope, within
from .problem import Batch, Functions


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
