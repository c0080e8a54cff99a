"""The only caller of the user's functions. Enforces the budget, the bounds and checkpointing."""

import itertools
import math
import time
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._common.checks import warn
from . import problem
from .journal import Entry, Journal, slack
from .problem import Calls, Space

_BESIDE = 2**48  # where the numbers start that seed the calls beside a search's path


class CannotRetrace(Exception):
    """A noisy search cannot retrace its journal, whose best value is no guide to where it was."""

    def __init__(self, path: Tensor, answers: Tensor) -> None:
        self.path, self.answers = path, answers  # the places that are left, and those measured


class Finished(Exception):
    """The search is over; the message says why."""


class Scores(NamedTuple):
    values: np.ndarray  # (n,); infinite where the function was not finite
    residuals: np.ndarray  # (n, m, 2): how far each constraint is below its range, and above

    @classmethod
    def of(cls, rows: list[np.ndarray], width: int) -> "Scores":
        """A row has no residuals where a constraint has failed."""
        failed = np.full(width, np.nan)
        table = np.array([failed if len(row) == 1 < width else row for row in rows])
        values = np.where(np.isfinite(table[:, 0]), table[:, 0], np.inf)
        return cls(values, table[:, 1:].reshape(len(rows), width // 2, 2))

    def violation(self, index: int) -> float:
        """By how much that point misses the worst of its constraints."""
        return float(problem.violations(self.residuals[index]).max(initial=0))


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
        mu: float | None,
        noisy: bool = False,
        max_evals: float = math.inf,
        max_time: float = math.inf,
        report: Callable[[], None] = lambda: None,
    ) -> None:
        self.space, self._calls, self._journal = space, calls, journal
        self._max_evals, self._deadline = max_evals, time.monotonic() + max_time
        self._mu, self._report, self._noisy = mu, report, noisy
        self._tolerances: np.ndarray | None = None  # of the constraints, from the first swarm
        self._has_worked = False
        self._checks = itertools.count(-1, -1)  # numbers the calls that check the journal
        self._rounding, self._width = torch.finfo(space.dtype).eps, 1
        self._known: dict[tuple[bytes, float], np.ndarray] = {}  # rows, if points can come again
        self._remembers = bool(space.integers.any()) and not noisy
        self._repeats = journal.repeats() if journal else []  # calls beside the search's path
        self._is_checked = noisy or bool(space.integers.all())  # of those, none is scored twice
        self._best_entry: Entry | None = None
        self._is_confirmed = noisy or not self.is_replaying
        self.nfev = self.exact_evals = 0  # on the path
        self.recorded = len(self._repeats) + (journal.length if journal else 0)
        self.best = self.recent = Best(math.inf, math.inf, math.inf, space.middle)
        if journal is not None:
            journal.check_function(self._one_row, self._rounding, tries=3 if noisy else 1)
            if noisy:
                journal.check_answer(self._one_row)

    @property
    def spent(self) -> int:
        return self.nfev + len(self._repeats)

    @property
    def is_replaying(self) -> bool:
        return self._journal is not None and self._journal.is_replaying

    def forget_recent(self) -> None:
        """`recent` is the best since this call."""
        self.recent = self.best._replace(excess=math.inf, value=math.inf)

    def exact(self, places: Tensor) -> np.ndarray:
        """The values; infinite where a constraint fails."""
        scores = self._score(places, 0.0)
        return np.where(self.excess(scores) > 0, np.inf, scores.values)

    def smoothed(self, places: Tensor, share_of_mu: float, checked: int) -> Scores:
        """With that share of the first μ. The best few are `checked` exactly too."""
        if not self._mu:
            return self._score(places, 0.0)
        if checked and not self.exact_evals:
            self._score(places[:1], 0.0)  # so that any budget gives a result
        scores = self._score(places, self._mu * share_of_mu)
        if checked:
            self._score(places[np.lexsort((scores.values, self.excess(scores)))[:checked]], 0.0)
        return scores

    def repeated(self, place: Tensor, count: int, max_evals: float) -> Scores | None:
        """`count` exact scores of one place, which change nothing else. None beyond the budget."""
        (point,) = self.space.points(place[None]).numpy()
        rows = [entry.row for entry in self._repeats if np.array_equal(entry.point, point)]
        if (missing := count - len(rows)) > max_evals - max(self.spent, self.recorded):
            return None
        if missing > 0:
            new: list[np.ndarray] = []
            number, mu = _BESIDE + len(self._repeats), None if self._mu is None else 0.0
            self._calls.evaluate(point[None].repeat(missing, 0), mu, number, new.extend)
            self._repeats += [Entry(point, 0.0, row) for row in new]
            if self._journal is not None:
                self._journal.append_repeats(point, new)
            rows += new
        self._width = max(self._width, *map(len, rows))
        return Scores.of(rows[:count], self._width)

    def is_new(self, point: np.ndarray) -> bool:
        return (point.tobytes(), 0.0) not in self._known

    def confirm_best(self) -> None:
        """The function may have changed near the journal's best point alone."""
        if not self._is_confirmed and self._journal is not None and self._best_entry is not None:
            best, self.best = self.best, self.best._replace(excess=math.inf)  # no result until then
            self._journal.check_function(self._one_row, self._rounding, entry=self._best_entry)
            self.best = best
        self._is_confirmed = True

    def _score(self, places: Tensor, mu: float) -> Scores:
        """With whole numbers, points come again, and none is scored twice."""
        points = self.space.points(places).numpy()
        if not self._remembers:
            return self._score_afresh(points, mu)
        keys = [(point.tobytes(), mu) for point in points]
        if new := {key: index for index, key in enumerate(keys) if key not in self._known}:
            self._score_afresh(points[list(new.values())], mu)
        self._check_the_time(mu)
        return self._note(points, mu, [self._known[key] for key in keys])

    def _score_afresh(self, points: np.ndarray, mu: float) -> Scores:
        known = len(rows := self._recalled(points[: self._affordable(len(points))], mu))
        points = points[: known + self._affordable(len(points) - known)]
        try:
            if known < len(points):
                self.confirm_best()
                self._evaluate(points[known:], mu, rows)
        finally:  # whatever ends the batch, what it has found is kept
            self._count(len(rows) - known, mu)
            if rows:
                scores = self._note(points[: len(rows)], mu, rows, is_whole=True)
            if self._journal is not None and known < len(rows):
                self._journal.append(points[known : len(rows)], mu, rows[known:])
        if len(rows) > 1:
            self._check_for_noise(scores.values)
        if not mu:
            self._report()
        if self.spent >= self._max_evals:
            raise Finished("max_evals was reached")
        return scores

    def _check_for_noise(self, usual: np.ndarray) -> None:
        """Score the first best point again. The `usual` values tell how much may be rounding."""
        if self._is_checked or not math.isfinite(first := self.best.value):
            return
        self._is_checked = True
        if (again := self.repeated(self.best.place, 1, self._max_evals)) is None:
            return
        if abs(again.values[0] - first) > slack([*usual[:, None]], again.values, self._rounding):
            warn(
                f"SCBO: minimize got {first:.9g} and then {again.values[0]:.9g} for one point, so "
                "fun is noisy, and the result will be merely its luckiest value. Pass noisy=True."
            )

    def _affordable(self, count: int) -> int:
        return int(max(0, min(count, self._max_evals - self.spent)))

    def _count(self, count: int, mu: float) -> None:
        self.nfev += count
        self.exact_evals += 0 if mu else count

    def _check_the_time(self, mu: float) -> None:
        has_result = not mu or self.best.excess < math.inf
        if time.monotonic() > self._deadline and has_result and self._is_confirmed:
            raise Finished("max_time was reached")

    def _recalled(self, points: np.ndarray, mu: float) -> list[np.ndarray]:
        if self._journal is None or not self.is_replaying:
            return []
        rows = self._journal.recall(points, mu)
        self._count(len(rows), mu)
        if 0 < len(rows) < len(points):
            self._note(points[: len(rows)], mu, rows)
        if len(rows) < len(points) and self.is_replaying:
            warn(
                "SCBO: minimize cannot retrace its checkpoint, as on another machine or release. "
                "It keeps every evaluation and the best point, and searches on by another path."
            )
            for point, their_mu, row in (rest := self._journal.rest()):
                self._count(1, their_mu)
                self._note(point[None].astype(points.dtype), their_mu, [row])
            if self._noisy:
                raise CannotRetrace(self._places(rest), self._places(self._repeats))
        return rows

    def _places(self, entries: list[Entry]) -> Tensor:
        points = np.reshape([entry.point for entry in entries], (-1, self.space.length))
        return self.space.places(torch.from_numpy(points))

    def _evaluate(self, points: np.ndarray, mu: float, rows: list[np.ndarray]) -> None:
        """Add to `rows` as results arrive, so that the clock can end a batch."""

        def receive(part: list[np.ndarray]) -> None:
            rows.extend(part)
            self._has_worked = True
            self._check_the_time(mu)

        wanted = len(rows) + len(points)
        try:
            self._calls.evaluate(points, None if self._mu is None else mu, self.nfev, receive)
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

    def _note(
        self, points: np.ndarray, mu: float, rows: list[np.ndarray], is_whole: bool = False
    ) -> Scores:
        """Noting a point again changes nothing. The first batch that `is_whole` sets tolerances."""
        self._width = max(self._width, *map(len, rows))
        scores = Scores.of(rows, self._width)
        if self._remembers:
            self._known.update(
                ((p.tobytes(), mu), row) for p, row in zip(points, rows, strict=True)
            )
        if self._width > 1 and (self._tolerances is not None or (is_whole and len(rows) > 1)):
            residuals = scores.residuals
            self._tolerances = problem.tolerances(self._tolerances, residuals, self._rounding)
        if mu:
            return scores
        excess = self.excess(scores)
        excess[(excess == 0) & (scores.values == np.inf)] = np.inf  # feasible, but of no use
        index = np.lexsort((scores.values, excess))[0]
        merit = float(excess[index]), float(scores.values[index])
        if merit < self.recent[:2]:
            place = self.space.places(torch.tensor(points[index], device="cpu"))
            self.recent = Best(*merit, scores.violation(index), place)
            if self.recent.beats(self.best):
                self.best, self._best_entry = self.recent, Entry(points[index], mu, rows[index])
        return scores

    def excess(self, scores: Scores) -> np.ndarray:
        violations = problem.violations(scores.residuals)
        allowed = 0 if self._tolerances is None else self._tolerances
        return (violations - allowed).max(1, initial=0)


def _suggest_numpy(error: Exception) -> None:
    if isinstance(error, TypeError | AttributeError | ValueError):
        error.add_note(
            "minimize gives fun and the constraints torch tensors; for arrays, pass numpy=True."
        )
