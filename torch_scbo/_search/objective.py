"""The user's problem behind a budget. It is the only caller, so it keeps the promises."""

import itertools
import math
import time
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._common.caller import warn
from . import constraints
from .calls import Calls
from .journal import Journal
from .space import Space


class Finished(Exception):
    """The search is over; the message says why."""


class Scores(NamedTuple):
    values: np.ndarray  # (n,); infinite where the function was not finite
    residuals: np.ndarray  # (n, m, 2): how far each constraint is below its range, and above

    @classmethod
    def of(cls, rows: np.ndarray) -> "Scores":
        values = np.where(np.isfinite(rows[:, 0]), rows[:, 0], np.inf)
        return cls(values, rows[:, 1:].reshape(len(rows), rows.shape[1] // 2, 2))


class Best(NamedTuple):
    """Feasible points come before all others, and those by how little they miss."""

    excess: float  # the largest violation beyond its tolerance
    value: float
    violation: float
    place: Tensor

    def beats(self, other: "Best") -> bool:
        return self[:2] < other[:2]


class Objective:
    """Scores places, counts them, and remembers the best by the exact value."""

    def __init__(
        self,
        space: Space,
        calls: Calls,
        journal: Journal | None,
        *,
        max_evals: float,
        max_time: float,
        mu: float | None,
        report: Callable[["Objective"], None],
    ) -> None:
        self.space, self._calls, self._journal = space, calls, journal
        self._max_evals, self._deadline = max_evals, time.monotonic() + max_time
        self._mu, self._report = mu, report
        self._tolerances: np.ndarray | None = None  # of the constraints, from the first swarm
        self._has_worked = False
        self._checks = itertools.count(-1, -1)  # numbers the calls that check the journal
        self.nfev = 0
        self.best = self.recent = Best(math.inf, math.inf, math.inf, space.middle)
        if journal is not None:
            journal.check_function(self._one_row)

    @property
    def is_replaying(self) -> bool:
        return self._journal is not None and self._journal.is_replaying

    def forget_recent(self) -> None:
        """`recent` is the best since this call."""
        self.recent = self.best._replace(excess=math.inf, value=math.inf)

    def exact(self, places: Tensor) -> np.ndarray:
        """The values; infinite where a constraint fails."""
        scores = self._score(places, 0.0)
        return np.where(self._excess(scores) > 0, np.inf, scores.values)

    def smoothed(self, places: Tensor, share_of_mu: float, checked: int) -> Scores:
        """With that share of the first μ. The best few are `checked` exactly too."""
        if not self._mu or self.nfev + len(places) >= self._max_evals:
            return self._score(places, 0.0)
        scores = self._score(places, self._mu * share_of_mu)
        self._score(places[np.lexsort((scores.values, self._excess(scores)))[:checked]], 0.0)
        return scores

    def _score(self, places: Tensor, mu: float) -> Scores:
        points = self.space.points(places).numpy()
        rows = self._recalled(points[: self._affordable(len(points))], mu)
        points, known = points[: self._affordable(len(points))], len(rows)
        try:
            if known < len(points):
                self._evaluate(points[known:], mu, rows)
        finally:  # whatever ends the batch, what it has found is kept
            if rows:
                scores = self._note(points[: len(rows)], mu, table := np.array(rows))
                if self._journal is not None and known < len(rows):
                    self._journal.append(points[known : len(rows)], mu, table[known:])
        if not mu:
            self._report(self)
        if self.nfev >= self._max_evals:
            raise Finished("max_evals was reached")
        return scores

    def _affordable(self, count: int) -> int:
        return int(max(0, min(count, self._max_evals - self.nfev)))

    def _recalled(self, points: np.ndarray, mu: float) -> list[np.ndarray]:
        if self._journal is None or not self.is_replaying:
            return []
        rows = self._journal.recall(points, mu)
        if len(rows) < len(points) and self.is_replaying:
            warn(
                "SCBO: minimize cannot retrace its checkpoint, as on another machine or release. "
                "It keeps every evaluation and the best point, and searches on by another path."
            )
            for point, their_mu, row in self._journal.rest():
                self._note(point[None], their_mu, row[None])
        return rows

    def _evaluate(self, points: np.ndarray, mu: float, rows: list[np.ndarray]) -> None:
        """Add to `rows` as results arrive, so that the clock can end a batch."""

        def receive(part: np.ndarray) -> None:
            rows.extend(part)
            self._has_worked = True
            if time.monotonic() > self._deadline and (not mu or self.best.excess < math.inf):
                raise Finished("max_time was reached")

        wanted = len(rows) + len(points)
        try:
            self._calls.evaluate(
                points, None if self._mu is None else mu, self.nfev + len(rows), receive
            )
        except Exception as error:
            if not (self._has_worked or self._calls.problem.numpy):
                _suggest_numpy(error)
            raise
        if len(rows) != wanted:
            raise ValueError("workers must act like map, and give one result for each item")

    def _one_row(self, point: np.ndarray, mu: float) -> np.ndarray:
        rows: list[np.ndarray] = []
        points = torch.tensor(point[None], device="cpu").to(self.space.dtype).numpy()
        self._calls.evaluate(
            points, None if self._mu is None else mu, next(self._checks), rows.extend
        )
        return rows[0]

    def _note(self, points: np.ndarray, mu: float, rows: np.ndarray) -> Scores:
        self.nfev += len(rows)
        scores = Scores.of(rows)
        if scores.residuals.size and (self._tolerances is not None or len(rows) > 1):
            rounding = torch.finfo(self.space.dtype).eps
            self._tolerances = constraints.tolerances(self._tolerances, scores.residuals, rounding)
        if mu:
            return scores
        excess = self._excess(scores)
        excess[(excess == 0) & (scores.values == np.inf)] = np.inf  # feasible, but of no use
        index = np.lexsort((scores.values, excess))[0]
        merit = float(excess[index]), float(scores.values[index])
        if merit < self.recent[:2]:
            violation = float(constraints.violations(scores.residuals[index]).max(initial=0))
            place = self.space.places(torch.tensor(points[index], device="cpu"))
            self.recent = Best(*merit, violation, place)
            self.best = self.recent if self.recent.beats(self.best) else self.best
        return scores

    def _excess(self, scores: Scores) -> np.ndarray:
        violations = constraints.violations(scores.residuals)
        allowed = 0 if self._tolerances is None else self._tolerances
        return (violations - allowed).max(1, initial=0)


def _suggest_numpy(error: Exception) -> None:
    if isinstance(error, TypeError | AttributeError | ValueError):
        error.add_note(
            "minimize gives fun and the constraints torch tensors; for arrays, pass numpy=True."
        )
