"""Where swarms start, how large they are, and when each one ends."""

import collections
import itertools
import math
import time
from collections.abc import Callable, Iterator
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor

from .._common import seeds
from .._common.modes import unsmoothed
from .._methods.probes import MOST_PROBED, Probe, are_mixed
from .basins import Minima, sweep
from .objective import Best, CannotRetrace, Finished, Objective, Scores
from .swarm import CovarianceSwarm, Steering, is_trapped

_FIRST_SIZE, _POLISHING_SIZE = 0.2, 1e-3  # of the region's width
# Of the budget, for small swarms that try single basins; more once large ones find nothing better.
_SMALL_SHARE, _SHARE_ON_REPEATS = 0.15, 0.6
_ROUNDING = 16 * np.finfo(float).eps
_FLAT = 1e-13  # of the first swarm's range of values
_HOPELESS = 1e-10  # of the width, for a swarm that has found no feasible point
_GAP = 1e-3  # of the gap to the best value
_FRESH_SHARE = 0.05  # of the points, for the value at the answer
_TELLING = 20  # values that differ from a tied majority, which a generation needs to see a slope
_BATCHES = 20  # of fresh values. A vectorised function may share its noise within one.


def choices_for(dim: int, max_evals: float, workers: int) -> dict[str, Any]:
    """What a search's path depends on, beside its problem and its seed.

    A larger first swarm sees past more local minima, but the budget must let it settle.
    """
    fewest = 4 + int(3 * math.log(max(1, dim)))
    first = min(3 * fewest, max(fewest, max_evals / (50 * max(1, dim))))
    return {"workers": workers, "fewest": fewest, "first": int(first)}


class Search:
    """For an exact function: a swarm, the axes, then ever larger swarms with small ones between."""

    stderr: float | None = None  # of the best value

    def __init__(
        self,
        objective: Objective,
        *,
        xtol: float,
        ftol: float | None,
        seed: int,
        workers: int,
        fewest: int,
        first: int,
    ) -> None:
        self.objective, self._space = objective, objective.space
        self._generator = seeds.generator(torch.device("cpu"), seed, "minimize")
        self._workers, self._fewest, self._first = workers, fewest, first
        self._most = 100 * fewest
        self._batch = max(2, workers)  # so that one worker and two take the same path
        self._xtol, self._ftol = xtol, ftol
        self._range = 0.0  # of the first values that differed
        self.minima = Minima(objective)

    @property
    def best(self) -> Best:
        return self.objective.best

    @unsmoothed
    def run(self, restarts: int | None) -> None:
        objective, start = self.objective, self._space.start
        if not self._space.dim:
            objective.exact(self._space.middle[None])
            return self.minima.add(objective.best)
        if start is not None:
            objective.exact(start.unsqueeze(0))
            self._find_units(start, may_probe=self._first > self._fewest)
        self._descend(self._unexplored() if start is None else start, _FIRST_SIZE, self._first)
        while restarts != 0 and self._sweep():
            self._descend(objective.best.place, _POLISHING_SIZE, self._fewest)
        count, spent_on_small, share = self._first, 0, _SMALL_SHARE
        for restart in itertools.count() if restarts is None else range(restarts):
            spent, exact_evals, best = objective.nfev, objective.exact_evals, objective.best
            if restart and spent_on_small < share * spent:
                draw = torch.rand((), generator=self._generator, dtype=torch.float32, device="cpu")
                shrink = 0.01 ** float(draw)
                self._descend(self._unexplored(), _FIRST_SIZE * shrink, self._fewest)
                spent_on_small += objective.nfev - spent
            else:
                count = min(2 * count, self._most)
                self._descend(self._unexplored(), _FIRST_SIZE, count)
                repeated = abs(objective.recent.value - best.value) <= self._least_gain()
                share = _SHARE_ON_REPEATS if repeated else _SMALL_SHARE
            if objective.exact_evals == exact_evals:
                self._score_leftovers(count)

    def _find_units(self, start: Tensor, may_probe: bool) -> None:
        """For the variables that no box gives a size, if `start` hints that 1 is too large."""
        space, (low, high) = self._space, self._space.bounds
        (unboxed,) = torch.where((high - low).isinf() & ~space.integers)
        sizes = abs(values := start[unboxed].numpy())
        if not (len(values) and sizes.min() < 1 and (are_mixed(values) or 0 < sizes.max() < 0.01)):
            return
        units = np.where(sizes > 0, sizes, 1)
        if may_probe and len(values) <= MOST_PROBED:
            pairs, widest = 8 * len(values) + 1, sizes.clip(min=1) / 2
            probe = Probe.of(unboxed.tolist(), values.tolist(), widest.tolist(), pairs)
            offsets = probe.offsets(pairs, start.expand(pairs, -1))
            places = torch.stack([start + offsets, start - offsets], 1).flatten(0, 1)
            units = 2 * probe.after(self.objective.smoothed(places, 0, 0).values).spreads()
        space.units[unboxed] = torch.from_numpy(units.clip(max=1))

    def _score_leftovers(self, count: int) -> None:
        """Swarms of whole numbers may find no new point, although a few are left."""
        objective, new = self.objective, {}
        for point in filter(objective.is_new, self._space.outwards(objective.best.place)):
            new[point.tobytes()] = point
            if len(new) == count:
                break
        if not new:
            self.minima.add(objective.best)
            raise Finished("every point has been scored")
        objective.exact(self._space.places(torch.from_numpy(np.stack(list(new.values())))))

    def _region(self) -> tuple[Tensor, Tensor]:
        return self._space.region(self.best.place)

    def _unexplored(self) -> Tensor:
        """Of a few random places, the farthest from every known minimum."""
        low, high = self._region()
        shares = torch.rand(
            6, len(low), dtype=torch.float64, generator=self._generator, device="cpu"
        )
        places, known = low + (high - low) * (0.1 + 0.8 * shares), self.minima.places()
        if not len(known):
            return places[0]
        return places[torch.cdist(places / (high - low), known / (high - low)).amin(1).argmax()]

    def _swarm(self, centre: Tensor, size: float, count: int) -> CovarianceSwarm:
        """Spread over `size` of the region, and so large that no worker idles."""
        (low, high), count = self._region(), count + -count % self._batch
        return CovarianceSwarm(self._space, centre, high - low, size, count)

    def _generations(
        self, swarm: CovarianceSwarm, steering: Steering, size: float, checked: int
    ) -> Iterator[tuple[Tensor, Scores, np.ndarray]]:
        """The search loop: draw, score and move. It yields the places, their scores and merits.

        μ shrinks as the swarm does from its first `size`. The best few are `checked` exactly too.
        """
        while True:
            self._check_room(swarm.count)
            places = swarm.draw(self._generator)
            scores = self.objective.smoothed(places, min(1.0, swarm.size / size), checked)
            yield places, scores, steering.move(swarm, scores)

    def _check_room(self, count: int) -> None:
        """Before a generation. Here the objective itself enforces the limits."""

    def _least_gain(self) -> float:
        rounding = _ROUNDING * abs(self.objective.best.value)
        return 1000 * max(self._ftol or _FLAT * self._range, rounding)

    def _sweep(self) -> bool:
        if self.objective.best.excess:
            return False
        least = self._least_gain()
        return sweep(self.objective, self._region(), self._generator, least, self._batch)

    def _descend(self, centre: Tensor, size: float, count: int) -> None:
        """If the objective lures a swarm into an infeasible dip, another puts feasibility first."""
        if self._settles(centre, size, count):
            return
        best = self.objective.best
        self._settles(self._unexplored() if best.excess else best.place, size, count, strict=True)
        if self.objective.recent.excess < math.inf:
            self._settles(self.objective.recent.place, _POLISHING_SIZE, self._fewest)

    def _settles(self, centre: Tensor, size: float, count: int, strict: bool = False) -> bool:
        """Run a swarm from `centre`, spread over `size` of the region. False if it is trapped.

        A `strict` one only finds the place to polish.
        """
        objective, swarm = self.objective, self._swarm(centre, size, count)
        dim, count, steering = self._space.dim, swarm.count, Steering(strict)
        recent: collections.deque[float] = collections.deque(maxlen=10 + 10 * dim // count)
        record, stalled, patience = math.inf, 0, 60 + 30 * dim // count
        objective.forget_recent()
        repeats = 0  # generations in a row with no new point, as whole numbers can have
        spent, drawn_at = objective.nfev, swarm.size
        for _, scores, merits in self._generations(swarm, steering, size, self._workers):
            if drawn_at < _POLISHING_SIZE * size and (strict or is_trapped(scores)):
                return strict
            repeats = repeats + 1 if objective.nfev == spent else 0
            spent, drawn_at = objective.nfev, swarm.size
            self._range = self._range or _range_of(scores.values)
            best, median = np.sort(merits)[[0, (count - 1) // 2]].tolist()
            recent.append(best)
            swing = max(max(recent), median) - min(recent)
            is_flat = len(recent) == recent.maxlen and self._is_flat(swing, best, swarm)
            is_small = swarm.size < self._xtol and not self._space.integers.any()
            if is_flat or is_small or repeats == 10:
                self.minima.add(objective.recent)
                break
            # A Lagrangian's merits shift, so there a narrowing swarm is the sign of progress.
            level = swarm.size if steering.lagrangian else median
            record, stalled = (level, 0) if level < record else (record, stalled + 1)
            if stalled > patience * (3 if steering.lagrangian else 1):
                break
        return True

    def _is_flat(self, swing: float, value: float, swarm: CovarianceSwarm) -> bool:
        """Whether values that vary by `swing` are not worth more polishing."""
        best, own = self.objective.best, self.objective.recent
        if 0 < own.excess < math.inf and swarm.size > _HOPELESS:  # it may yet become feasible
            return False
        enough = _ROUNDING * abs(value) if self._ftol is None else self._ftol
        if not best.excess and own.value > best.value:  # a minimum that is not the best needs less
            enough = max(enough, _GAP * (min(value, own.value) - best.value))
            if self._ftol is None and swarm.is_narrow:
                enough = max(enough, _FLAT * self._range)
        return not swing > enough


def _range_of(values: np.ndarray) -> float:
    """Of the better half, as the worse may be out of all proportion."""
    finite = values[np.isfinite(values)]
    return float(np.median(finite) - finite.min()) if len(finite) else 0.0


class NoisySearch(Search):
    """For a noisy function: a swarm that doubles whenever the noise drowns its progress.

    The best value seen is merely the luckiest. So the answer is the swarm's consensus, and its
    value comes from fresh calls. The search enforces the limits itself, to leave room for those.
    """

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
        self._at_start: tuple[Best, float] | None = None  # as `_measured` gives, of `x0`
        self.stderr, self._may_survey = math.nan, start is None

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
        swarm, rival, steering = None, self._answer, Steering(strict=False)
        for _ in itertools.count() if restarts is None else range(restarts + 1):
            try:
                swarm = swarm or self._first_swarm()
                ending = self._follow(swarm, steering, rival)
            except CannotRetrace as journal:
                swarm, rival = self._taken_up(journal), rival._replace(excess=math.inf)
                ending = self._follow(swarm, steering, rival)
            count = swarm.count * (2 if swarm.count < self._most else 1)
            if ending == "stalled":  # so it is too narrow to see a slope
                swarm.resize(count, widening=2)
            elif ending == "coarse":
                swarm = self._swarm(self._surveyed(), _FIRST_SIZE, 4 * self._first)
            else:
                swarm, rival = self._swarm(self._unexplored(), _FIRST_SIZE, count), self._answer
                steering = Steering(strict=ending == "trapped")

    def _first_swarm(self) -> CovarianceSwarm:
        """Around an `x0` that is far better than all of it, a swarm narrows until it is not."""
        start, size, count = self._space.start, _FIRST_SIZE, self._first
        if start is not None:
            self._find_units(start, may_probe=False)
            self._at_start = self._summary(self._batch_at(start.expand(count, -1)), start, 1)
        while self._at_start and size > _POLISHING_SIZE:
            places = self._swarm(self._answer.place, size, count).draw(self._generator)
            best, error = self._at_start
            if best.excess or not self._batch_at(places).values.min() > best.value + 3 * error:
                break
            size /= 4
        return self._swarm(self._answer.place, size, count)

    def _surveyed(self) -> Tensor:
        """Of places all over the box, the one whose neighbours have the least mean value.

        A swarm climbs too slowly on values of pass or fail to cross the box.
        """
        (low, high), self._may_survey = self._region(), False
        shares, values = low.new_empty(0, len(low)), low.new_empty(0)
        for _ in range(8):
            new = low.new_empty(5 * self._first, len(low)).uniform_(generator=self._generator)
            found = torch.from_numpy(self._batch_at(low + (high - low) * new).values)
            shares, values = torch.cat([shares, new]), torch.cat([values, found])
            worst = float(values.nan_to_num(posinf=-math.inf).max())  # stands for a failure
            near = torch.cdist(shares, shares).topk(int(2 * len(shares) ** 0.5), largest=False)[1]
            means = values.nan_to_num(posinf=worst)[near].mean(1)
            place = low + (high - low) * shares[near[means.argmin()]].mean(0)
            self._answer = self._answer._replace(value=float(means.min()), place=place)
        return place

    def _batch_at(self, places: Tensor) -> Scores:
        self._check_room(len(places))
        return self.objective.smoothed(places, 0, 0)

    def _taken_up(self, journal: CannotRetrace) -> CovarianceSwarm:
        """A swarm like the journal's last. Until it has made a step, the last answer stands."""
        last, (low, high) = journal.path[-self._first :], self._region()
        self._particle, centre = last[-1], last.mean(0)
        place = journal.answers[-1] if len(journal.answers) else centre
        self._answer = self.objective.best._replace(value=math.nan, place=place)
        size = float((last.std(0, correction=0) / (high - low)).max())
        return self._swarm(centre, max(size, _POLISHING_SIZE), self._first)

    def _follow(
        self, swarm: CovarianceSwarm, steering: Steering, rival: Best
    ) -> Literal["stalled", "settled", "trapped", "coarse"]:
        """The swarm gives the answer while it is ahead of the `rival`, an earlier swarm's."""
        levels: list[float] = []
        window = 5 + 5 * self._space.dim // swarm.count
        generations = self._generations(swarm, steering, _FIRST_SIZE, checked=0)
        for step, (places, scores, merits) in enumerate(generations):
            excess = np.where(np.isfinite(scores.values), self.objective.excess(scores), np.inf)
            best = np.lexsort((merits, excess))[0]
            values = scores.values[np.isfinite(scores.values)]
            untied = np.count_nonzero(values != np.median(values)) if len(values) else 0
            is_coarse = 0 < untied < len(values) / 2  # as with pass or fail
            if not excess[best]:
                levels.append(float(values.mean() if is_coarse else np.median(values)))
            if is_coarse and untied < _TELLING and swarm.count < self._most:
                swarm.resize(2 * swarm.count)
            value = float(np.median(levels[-3:]) if levels else scores.values[best])
            found = Best(float(excess[best]), value, scores.violation(best), swarm.centre)
            if found.beats(rival) and found.excess <= self._answer.excess:
                self._answer, self._particle = found, places[best]
            if not self.objective.is_replaying:
                self._report()

            if is_coarse and self._may_survey and not scores.residuals.size:
                return "coarse"
            is_hopeless = not levels and step > 100 * window
            if is_hopeless or (swarm.size < _POLISHING_SIZE * _FIRST_SIZE and is_trapped(scores)):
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
        if self._at_start is not None:
            start, error = self._at_start
            if start._replace(value=start.value + 2 * math.hypot(error, self.stderr or 0)).beats(
                self._answer
            ):
                self._answer, self.stderr = start, error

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
        return None if scores is None else self._summary(scores, place, size)

    def _summary(self, scores: Scores, place: Tensor, size: int) -> tuple[Best, float]:
        """Of the `scores` at one place, which came in batches of `size`."""
        values, excess = scores.values[np.isfinite(scores.values)], self.objective.excess(scores)[0]
        if not len(values):
            return Best(excess or math.inf, math.inf, scores.violation(0), place), math.nan
        best = Best(float(excess), float(values.mean()), scores.violation(0), place)
        return best, _standard_error(values, size)


def _standard_error(values: np.ndarray, size: int) -> float:
    """Of their mean, from the means of batches of `size`."""
    means = [batch.mean() for batch in np.array_split(values, max(1, len(values) // size))]
    return float(np.std(means, ddof=1) / len(means) ** 0.5) if len(means) > 1 else math.nan
