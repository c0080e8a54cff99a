"""The gradient of one call of `fun`, from particles around its input.

1. Find the most leading axes that `fun` treats independently. They hold the units.
2. If the spread is not known, search for one with a few particles.
3. Score all particles, and take each unit's consensus.
4. Adapt the spread to what the scores showed.

Those steps are a survey. A large elementwise layer soon settles, and is then surveyed only rarely.
"""

import contextlib
import dataclasses
import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._common import seeds
from .._common.host import all_to_host, to_device, to_host
from .._methods import consensus
from . import mirroring, spread
from .call import Call, digest
from .mirroring import Shifts
from .scales import ROWS, Scales, Votes, scales_of, some_rows
from .spread import FULL_BATCH, Evidence, Spread
from .state import BoxState
from .units import IndependenceTest, InTurn, Units, Upstream, unit_count

NOT_FINITE = (
    "fun is NaN or infinite at the output itself. Look for such values in the batch and the "
    "output, keep the output in fun's domain, or let fun return a large loss there"
)
_CALLS_BETWEEN_SURVEYS = 31  # a prime, so that a box with several uses shows them all
_SETTLED = 16  # calls, before which each one is a survey
_TRIES = 12  # in a search for the spread
_SAMPLED = 2048  # units, at most, that evidence is taken from


class Frame(NamedTuple):
    """How one call's input is divided, and how its elements are shifted."""

    axes: int  # that hold the units
    units: Units
    spread: Spread
    scales: Scales  # of the first input
    ratios: np.ndarray  # the scale of each column of each input, over the typical one
    floors: np.ndarray  # of the ratios
    signs: list[Tensor]  # for each input, so that no two units are shifted alike

    def steps(self, ratios: np.ndarray | None = None) -> Tensor:
        """± each element's ratio, as a table."""
        if ratios is None:
            ratios = np.maximum(self.spread.votes.applied(self.ratios), self.floors)
        by_input = to_device(ratios, self.units.x).split([part.shape[1] for part in self.signs])
        return self.units.table([a * b for a, b in zip(self.signs, by_input, strict=True)])


class Survey(NamedTuple):
    frame: Frame
    shifts: Shifts
    scores: Tensor  # (particle, unit)
    evidence: Evidence
    is_suspect: bool  # whether the test of independence needs a closer look


class Estimate(NamedTuple):
    gradients: list[Tensor]
    state: BoxState
    survey: Survey | None = None


@dataclasses.dataclass
class Estimator:
    """For the inputs at the places `shifted`. A steady estimate reads the device at most twice."""

    call: Call
    shifted: Sequence[int]
    upstream: Upstream
    state: BoxState
    seed: int
    num_particles: int
    batch_dims: int | None
    is_loss: bool  # whose samples, if they are coupled, are shifted one at a time

    def estimate(self) -> Estimate:
        state, ndim = self.state, self.call.inputs[self.shifted[0]].ndim
        depth = min(state.depth, ndim) if state.knows(ndim) else None
        is_due = not state.one_pair_serves or state.calls % _CALLS_BETWEEN_SURVEYS == 0
        if not is_due and self._is_elementwise(depth):
            (upstream,) = self.upstream.gradients.values()
            found = mirroring.elementwise_gradient(
                self.call, upstream, state.spread.size, self.seed
            )
            if found is not None:
                return Estimate([found], state._replace(calls=state.calls + 1))
        survey, depth = self._independent_survey(ndim if depth is None else depth)
        if not (state.knows(ndim) and depth == ndim):
            state = state._replace(ndim=ndim, depth=depth)
        return self._concluded(survey, state)

    def _is_elementwise(self, depth: int | None) -> bool:
        """Whether few particles will do. A loss's sharp consensus needs them all."""
        (input, *others), (result, *more) = self.call.inputs, self.call.results
        depth = depth if self.batch_dims is None else self.batch_dims
        if others or more or self.is_loss or input.ndim != depth:
            return False
        return result.numel() == input.numel() >= mirroring.MANY

    def _independent_survey(self, depth: int) -> tuple[Survey, int]:
        """Also how many axes may be independent. A later test may miss a coupling, so it stays."""
        ndim = self.call.inputs[self.shifted[0]].ndim
        is_familiar = self.state.knows(ndim) and not self.state.spread.is_lost
        for frame in self._frames(depth):
            if (
                frame.units.count == 1
                or isinstance(frame.units, InTurn)
                or self.batch_dims is not None
            ):
                break
            test = IndependenceTest(frame.units, frame.steps(), frame.spread, self.seed)
            if is_familiar:  # it will pass, as a rule, so it is read with the scores
                survey = self._survey(frame, test.is_suspect)
                if not (survey.is_suspect and test.finds_coupling()):
                    return survey, depth
            elif not test.finds_coupling():
                break
            depth, is_familiar = frame.axes - 1, False
        return self._survey(frame, frame.units.x.new_zeros(())), depth

    def _frames(self, most: int) -> Iterator[Frame]:
        """The most axes first. With none, the whole input is one unit."""
        inputs = [self.call.inputs[place] for place in self.shifted]
        outputs = [self.call.results[place] for place in self.upstream.gradients]
        for axes in range(most, -1, -1) if self.batch_dims is None else [self.batch_dims]:
            if (count := unit_count(inputs, outputs, axes)) is not None:
                yield self._frame(axes, Units(self.call, self.shifted, self.upstream, count))
            elif self.batch_dims is not None:
                shapes = ([tuple(part.shape) for part in side] for side in (inputs, outputs))
                raise ValueError(
                    f"batch_dims={axes} needs so many leading axes that the input and the result "
                    "of fun have in common, but their shapes are {} and {}".format(*shapes)
                )

    def _frame(self, axes: int, units: Units) -> Frame:
        """The spread goes by the first input's typical scale."""
        rows = len(units.parts[0]) if axes > 0 or self.is_loss else 1
        if rows < ROWS and axes > 1 and units.width > 1:  # as the tokens of a few sequences
            rows = units.count
        tables = [part.reshape(rows, -1) for part in units.parts]
        total, *samples = all_to_host([units.y.sum(), *map(some_rows, tables)])
        if not np.isfinite(total):
            if self.is_loss:
                raise FloatingPointError(NOT_FINITE)
            units.masked = ~units.y.isfinite()
        scales = [scales_of(some, t.dtype) for some, t in zip(samples, tables, strict=True)]
        ratios = np.concatenate([own.columns for own in scales]) / scales[0].typical
        floors = np.concatenate([own.visible for own in scales]) / scales[0].typical
        source = seeds.generator(units.x.device, self.seed, "signs")
        signs = [seeds.signs(table.shape, units.x, source) for table in tables]
        if self.is_loss and units.count == 1 < rows:
            units = InTurn(units)
        spread = self.state.spread.beside(scales[0])
        return Frame(axes, units, spread, scales[0], ratios, floors, signs)

    def _survey(self, frame: Frame, is_suspect: Tensor) -> Survey:
        pairs = self.num_particles // 2 - 1  # that leaves the narrow particle and the test's
        pairs = math.ceil(pairs / 5) if self._is_elementwise(frame.axes) else pairs
        drawn = Shifts.draw(pairs, frame.steps(), self.seed)
        if frame.spread.is_lost:
            frame = frame._replace(spread=self._search(frame, drawn))
        if (votes := self._votes(frame, drawn)) != frame.spread.votes:
            frame = frame._replace(spread=dataclasses.replace(frame.spread, votes=votes))
            drawn = Shifts(drawn.directions, frame.steps())
        directions = frame.spread.size * drawn.with_narrow(2 * pairs)
        table, some, (suspect,) = self._scores(frame.units, directions, drawn.steps, is_suspect)
        return Survey(frame, drawn, table[:-1], self._evidence(frame, some), bool(suspect))

    def _votes(self, frame: Frame, drawn: Shifts) -> Votes:
        count = 2 * math.ceil(FULL_BATCH / frame.units.count)
        directions = frame.spread.size * drawn.directions[: 2 * count : 2]

        def effect(columns: np.ndarray) -> float:
            steps = frame.steps(np.maximum(frame.ratios, frame.floors) * columns)
            return frame.units.effect(directions, steps)

        is_due = self.state.calls % _CALLS_BETWEEN_SURVEYS == 0
        interact = frame.units.width > 1
        return frame.spread.votes.counted(frame.ratios, effect if interact else None, is_due)

    def _evidence(self, frame: Frame, scores: np.ndarray) -> Evidence:
        """In half precision every function is a staircase, and hides its slope close by."""
        is_shared = len(frame.signs[0]) > 1 and not frame.scales.varies
        seen = Evidence.of(scores)._replace(is_shared=is_shared)
        return seen._replace(is_continuous=False) if self._is_coarse else seen

    @property
    def _is_coarse(self) -> bool:
        inputs = [self.call.inputs[place] for place in self.shifted]
        outputs = [self.call.results[place] for place in self.upstream.gradients]
        return any(part.is_floating_point() and part.itemsize < 4 for part in inputs + outputs)

    def _scores(
        self, units: Units, directions: Tensor, steps: Tensor, *others: Tensor
    ) -> tuple[Tensor, np.ndarray, list[np.ndarray]]:
        """All scores, with a failure as the worst; and on the host, some and the `others`."""
        table, (sampled, has_gradient) = (
            units.scores(directions, steps),
            self._sampled(units),
        )
        some, reached, total, *rest = all_to_host(
            [table[:, sampled], has_gradient, table.sum(), *others]
        )
        if not np.isfinite(total):
            table = units.retried(table, directions, steps)
            some = to_host(table[:, sampled])
            table = consensus.with_failures_worst(table, table.new_zeros(()))
        return table, some[:, reached > 0] if reached.any() else some, rest

    def _sampled(self, units: Units) -> tuple[Tensor | slice, Tensor]:
        """The units that evidence is taken from, and whether a gradient reaches each of them."""
        has_gradient = units.x.new_ones(units.count, dtype=torch.bool)
        if not self.is_loss:
            has_gradient = units.weights.any(1)
        if units.count <= _SAMPLED:
            return slice(None), has_gradient
        ranks, source = (
            has_gradient.cumsum(0),
            seeds.generator(units.x.device, self.seed, "witnesses"),
        )
        draws = units.x.new_empty(_SAMPLED).uniform_(generator=source).mul_(ranks[-1]).long()
        some = torch.searchsorted(ranks, draws + 1).clamp_(max=units.count - 1)
        return some, has_gradient[some]

    def _search(self, frame: Frame, drawn: Shifts) -> Spread:
        """The tries take only as many pairs as they need."""
        directions = drawn.with_narrow(2 * math.ceil(FULL_BATCH / frame.units.count))

        @functools.cache
        def scores(size: float) -> np.ndarray:
            return self._scores(frame.units, size * directions, drawn.steps)[1]

        spread, responsive = frame.spread.first_try(), []
        if not self._evidence(frame, scores(spread.size)).is_continuous and (
            found := self._for_fine_steps(frame, scores)
        ):
            return found
        for tries in range(_TRIES):
            seen = self._evidence(frame, scores(spread.size))
            if (following := spread.next_try(seen, not tries, self.seed % 1000 / 1000)) is None:
                return spread
            responsive += [spread] if tries and seen.responding else []
            spread = following
        # As when most units are masked. Of those that showed anything, the narrowest.
        return min(responsive, key=lambda tried: tried.size, default=frame.spread.for_jumps())

    def _for_fine_steps(self, frame: Frame, scores: Callable[[float], np.ndarray]) -> Spread | None:
        """A spread at which the jumps of `fun` are dense, if it has a range that it could leave.

        A choice or a rank has none, since it ignores the size of its input.
        """
        is_zero = not frame.units.x.any()
        if not (is_zero or self._is_coarse) and all(map(self._is_the_same_for, (0.7, 0.4))):
            return None
        # Many inputs cross many jumps at any spread, and so does noise.
        is_telling = frame.units.width <= 8 and self._is_the_same_for(1.0)
        for and_smooth in (True, False) if is_telling else (True,):
            silent = 0.0
            for tried in frame.spread.candidates():
                if tried.size > silent and not scores(tried.size).any():
                    silent = tried.size
                elif tried.size > silent:
                    tables = (scores(factor * tried.size)[:-1] for factor in (1, 2))
                    if spread.is_fine(*tables, and_smooth=and_smooth):
                        return tried
        return None

    def _is_the_same_for(self, factor: float) -> bool:
        """Whether `fun` gives the same results for the input times `factor`."""
        call = self.call
        inputs = [factor * x if place in self.shifted else x for place, x in enumerate(call.inputs)]
        with contextlib.suppress(Exception):  # that is outside its range
            return call.with_inputs(inputs).repeated(here=True).gives(digest(call.results))
        return False

    def _concluded(self, survey: Survey, state: BoxState) -> Estimate:
        (frame, drawn, scores, seen, _), units = survey, survey.frame.units
        spread = frame.spread
        gradient = drawn.gradient(scores, spread.size, spread.sharpness)
        if isinstance(units, InTurn):
            gradient = units.centred(gradient, spread.size * drawn.directions[0] * drawn.steps[0])
        if math.isfinite(self.upstream.peak):  # an overflow is no evidence
            calls = _CALLS_BETWEEN_SURVEYS if state.one_pair_serves else 1
            spread = spread.adapted(seen, calls)
            if state.spread.is_lost and not state.calls:  # a first call is often on dummy data
                spread = spread.lost()
            one_pair_serves = self._one_pair_serves(frame, seen) and not spread.is_lost
            state = state._replace(one_pair_serves=one_pair_serves, spread=spread)
        return Estimate(units.gradients(gradient), state._replace(calls=state.calls + 1), survey)

    def _one_pair_serves(self, frame: Frame, seen: Evidence) -> bool:
        """Whether one pair, with one spread for all elements, will serve until the next survey."""
        if not self._is_elementwise(frame.axes) or self.state.calls < _SETTLED or seen.failing:
            return False
        return bool((abs(np.log(frame.ratios)) > math.log(30)).mean() < 0.05)  # few far columns
