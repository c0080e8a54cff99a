"""The search of a noisy function: a swarm that doubles whenever the noise drowns its progress.

The best value seen is merely the luckiest. So the answer is the swarm's consensus, and its value
comes from fresh calls that played no part in choosing it.
"""

import itertools
import math
import time
from collections.abc import Callable
from typing import Any, Literal

import numpy as np
from torch import Tensor

from .._common.modes import unsmoothed
from .objective import Best, Finished, Objective, Strayed
from .search import FIRST_SIZE, POLISHING_SIZE, Search
from .swarm import CovarianceSwarm, Steering, is_trapped

_WIDENING = 2.0  # with each doubling, since a swarm that has stalled is too narrow to see a slope
_PATIENCE = 100  # windows of steps, for a swarm to find a feasible point
_FRESH_SHARE = 0.05  # of the points, for the value at the answer
_BATCHES = 20  # of fresh values. A vectorised function may share its noise within one.


class NoisySearch(Search):
    """It keeps the limits itself, between swarms' steps, to leave room for the fresh values."""

    def __init__(
        self,
        objective: Objective,
        max_evals: float,
        max_time: float,
        report: Callable[[], None],
        **options: Any,
    ) -> None:
        super().__init__(objective, **options)
        self._recalled, self._started, self._report = objective.recorded, time.monotonic(), report
        self._max_evals, self._max_time = max(max_evals, self._recalled), max_time
        self._answer, start = objective.best, self._space.start
        if start is None and self._space.dim:
            self._answer = self._answer._replace(place=self._unexplored())
        self._particle = self._answer.place  # which stands in if the consensus proves infeasible
        self.stderr = math.nan

    @property
    def best(self) -> Best:
        return self._answer

    @unsmoothed
    def run(self, restarts: int | None) -> None:
        try:
            if self._space.dim:
                self._explore(restarts)
        except Finished:
            self._conclude()
            raise
        self._conclude()

    def _explore(self, restarts: int | None) -> None:
        swarm, rival = self._swarm(self._answer.place, FIRST_SIZE, self._first), self._answer
        steering = Steering(strict=False)
        for _ in itertools.count() if restarts is None else range(restarts + 1):
            try:
                ending = self._follow(swarm, steering, rival)
            except Strayed as strayed:
                swarm, rival = self._taken_up(strayed), rival._replace(excess=math.inf)
                ending = self._follow(swarm, steering, rival)
            count = swarm.count * (2 if swarm.count < self._most else 1)
            if ending == "stalled":
                swarm.resize(count, _WIDENING)
            else:
                swarm, rival = self._swarm(self._unexplored(), FIRST_SIZE, count), self._answer
                steering = Steering(strict=ending == "trapped")

    def _taken_up(self, journal: Strayed) -> CovarianceSwarm:
        """A swarm like the journal's last. Until it has made a step, the last answer stands."""
        last, (low, high) = journal.path[-self._first :], self._region()
        self._particle, centre = last[-1], last.mean(0)
        place = journal.answers[-1] if len(journal.answers) else centre
        self._answer = self.objective.best._replace(value=math.nan, place=place)
        size = float((last.std(0, correction=0) / (high - low)).max())
        return self._swarm(centre, max(size, POLISHING_SIZE), self._first)

    def _follow(
        self, swarm: CovarianceSwarm, steering: Steering, rival: Best
    ) -> Literal["stalled", "settled", "trapped"]:
        """The swarm gives the answer while it is ahead of the `rival`, an earlier swarm's."""
        levels: list[float] = []
        window = 5 + 5 * self._space.dim // swarm.count
        for step in itertools.count():
            self._check_room(swarm.count)
            places = swarm.draw(self._generator)
            scores = self.objective.smoothed(places, min(1.0, swarm.size / FIRST_SIZE), checked=0)
            merits = steering.move(swarm, scores)
            excess = np.where(np.isfinite(scores.values), self.objective.excess(scores), np.inf)
            best = np.lexsort((merits, excess))[0]
            if not excess[best]:
                levels.append(float(np.median(scores.values[np.isfinite(scores.values)])))
            value = float(np.median(levels[-3:]) if levels else scores.values[best])
            found = Best(float(excess[best]), value, scores.violation(best), swarm.centre)
            if found.beats(rival) and found.excess <= self._answer.excess:
                self._answer, self._particle = found, places[best]
            if not self.objective.is_replaying:
                self._report()

            is_hopeless = not levels and step > _PATIENCE * window
            if is_hopeless or (swarm.size < POLISHING_SIZE * FIRST_SIZE and is_trapped(scores)):
                return "trapped"
            is_small = swarm.size < self._xtol and not self._space.integers.any()
            is_exact = step > window and self._is_level(merits)
            if is_small or is_exact:
                return "settled"
            earlier, later = levels[-2 * window : -window], levels[-window:]
            if len(earlier) == window and np.median(later) >= np.median(earlier):
                break
        return "stalled"

    def _is_level(self, merits: np.ndarray) -> bool:
        """Noise may vanish at a minimum, and then values tie, or else all fail."""
        return bool(np.allclose(merits, merits[0], rtol=1e-14, atol=self._ftol or 0))

    def _check_room(self, count: int) -> None:
        if self.objective.is_replaying:
            return
        needed = count + self._fresh_count(self.objective.spent + count)
        if needed > self._max_evals - self.objective.spent:
            raise Finished("max_evals was reached")
        if needed > self._points_in_time():
            raise Finished("max_time was reached")

    def _points_in_time(self) -> float:
        """How many more points can be scored, at the pace so far."""
        elapsed, scored = time.monotonic() - self._started, self.objective.spent - self._recalled
        return (self._max_time / elapsed - 1) * scored if scored and elapsed else math.inf

    def _fresh_count(self, spent: int) -> int:
        return int(max(_FRESH_SHARE * spent, min(_BATCHES, max(2, self._max_evals / 4))))

    def _conclude(self) -> None:
        for place in (self._answer.place, self._particle):
            if (found := self._measured(place)) is not None:
                self._answer, self.stderr = found
                if not self._answer.excess:
                    break

    def _measured(self, place: Tensor) -> tuple[Best, float] | None:
        """With the mean of fresh values there, and its standard error. None if there is no room."""
        objective, scores, count = self.objective, None, 0
        wanted = self._fresh_count(objective.nfev)
        size = max(1, wanted // _BATCHES)
        while count < wanted:
            more = min(size * self._workers, wanted - count)
            if (longer := objective.repeated(place, count + more, self._max_evals)) is None:
                break
            scores, count = longer, count + more
            is_useless = count >= 3 and not np.isfinite(scores.values).any()
            if is_useless or objective.excess(scores)[0]:
                break
            if count >= _BATCHES and self._points_in_time() <= 0:
                break
        if scores is None:
            return None
        values, excess = scores.values[np.isfinite(scores.values)], objective.excess(scores)[0]
        if not len(values):
            return Best(excess or math.inf, math.inf, scores.violation(0), place), math.nan
        best = Best(float(excess), float(values.mean()), scores.violation(0), place)
        return best, _standard_error(values, size)


def _standard_error(values: np.ndarray, size: int) -> float:
    """Of their mean, from the means of batches of `size`."""
    means = [batch.mean() for batch in np.array_split(values, max(1, len(values) // size))]
    return float(np.std(means, ddof=1) / len(means) ** 0.5) if len(means) > 1 else math.nan
