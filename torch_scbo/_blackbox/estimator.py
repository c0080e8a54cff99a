"""The gradient of one call of `fun`, from particles around its input.

1. Find the axes that `fun` treats independently. They hold the units.
2. If the spread is not known, search for one with a few particles.
3. Score particles in random directions, and take each unit's consensus.
4. Adapt the spread to what the scores showed, and test whether the Jacobian is symmetric.

Those steps are a survey. If it is symmetric, surveys become rare, and the calls between them
shift along the upstream gradient.
"""

import contextlib
import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._common import seeds
from .._common.host import all_to_host, to_device, to_host
from .._methods import consensus
from . import spread, symmetry
from .call import Call, digest
from .mirroring import Shifts
from .spread import FULL_BATCH, ROWS, Evidence, Scales, Spread, Votes, scales_of, some_rows
from .state import Axes, BoxState
from .symmetry import MANY, SURE
from .units import Division, IndependenceTest, InTurn, Units, Upstream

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
    along: Tensor | None  # the estimate along the upstream gradient, if symmetry was tested
    symmetry: float  # the evidence for it, with that of earlier surveys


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
        axes = tuple(a for a in range(ndim) if a in state.axes or not state.knows(ndim))
        if self._is_steady and state.knows(ndim) and not self._is_due and self._is_square(axes):
            (input,), (upstream,) = self.call.inputs, self.upstream.gradients.values()
            size, pairs = state.spread.size, min(symmetry.pairs_needed(input, axes), self._pairs)
            found = symmetry.along_upstream(self.call, upstream, axes, size, pairs, self.seed)
            if math.isfinite(found.sum()):
                return Estimate([found.to(input.dtype)], state._replace(calls=state.calls + 1))
        survey, axes = self._independent_survey(axes, state.knows(ndim))
        if not (state.knows(ndim) and len(axes) == ndim):
            state = state._replace(ndim=ndim, axes=axes)
        return self._concluded(survey, state)

    @property
    def _pairs(self) -> int:
        """They leave calls for the narrow particle and for the test of independence."""
        return self.num_particles // 2 - 1

    @property
    def _is_steady(self) -> bool:
        state = self.state
        return state.symmetry >= SURE and state.calls >= _SETTLED and not state.spread.is_lost

    @property
    def _is_due(self) -> bool:
        return self.state.calls % _CALLS_BETWEEN_SURVEYS == 0

    def _is_square(self, axes: Axes) -> bool:
        """Whether shifts along the upstream gradient are possible, and not too few to serve."""
        (input, *others), (result, *more) = self.call.inputs, self.call.results
        is_enough = len(axes) < input.ndim or input.numel() >= MANY
        return (
            is_enough and not (self.is_loss or others or more) and result.numel() == input.numel()
        )

    def _division(
        self, axes: Axes, is_coupled: Callable[[Division], bool] | None = None
    ) -> tuple[Division, Axes]:
        """Along as many of the `axes` as possible. Also those of them that are not coupled."""
        inputs = tuple(self.call.inputs[place] for place in self.shifted)
        outputs = tuple(self.call.results[place] for place in self.upstream.gradients)
        if (depth := self.batch_dims) is not None:
            return Division.leading(depth, inputs, outputs), tuple(range(depth))
        found = Division()
        for axis in axes:
            if (finer := Division.along((*found.axes, axis), inputs, outputs)) is None:
                continue
            if is_coupled and finer.units > found.units and is_coupled(finer):
                axes = tuple(other for other in axes if other != axis)
            else:
                found = finer
        return found, axes

    def _independent_survey(self, axes: Axes, is_familiar: bool) -> tuple[Survey, Axes]:
        """Also the axes that may be independent. A later test may miss a coupling, so it stays."""

        def test(frame: Frame) -> IndependenceTest:
            return IndependenceTest(frame.units, frame.steps(), frame.spread, self.seed)

        division, axes = self._division(axes)
        if division.units == 1 or self.batch_dims is not None:
            return self._survey(self._frame(division)), axes
        if is_familiar and not self.state.spread.is_lost:
            usual = test(frame := self._frame(division))
            survey = self._survey(frame, usual.is_suspect)  # as a rule it passes: one read for both
            if not (survey.is_suspect and usual.finds_coupling()):
                return survey, axes
        division, axes = self._division(axes, lambda d: test(self._frame(d)).finds_coupling())
        return self._survey(self._frame(division)), axes

    def _frame(self, division: Division) -> Frame:
        """The spread goes by the first input's typical scale."""
        units = Units(self.call, self.shifted, self.upstream, division)
        rows = len(units.parts[0]) if units.count > 1 or self.is_loss else 1
        if rows < ROWS and units.width > 1 and units.count > 1:  # as the tokens of a few sequences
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
        return Frame(units, spread, scales[0], ratios, floors, signs)

    def _survey(self, frame: Frame, *is_suspect: Tensor) -> Survey:
        units, known = frame.units, self.state.symmetry
        # One spread serves all columns only if few of them have a far different scale.
        is_even = (abs(np.log(frame.ratios)) > math.log(30)).mean() < 0.05
        may_follow = self._is_square(units.division.axes) and (
            is_even or (units.width > 1 and known >= SURE)
        )
        groups, is_tested = self._groups(units.width, may_follow)
        drawn = Shifts.draw(groups, frame.steps(), self.seed)
        if frame.spread.is_lost:
            frame = frame._replace(spread=self._search(frame, drawn))
        if (votes := self._votes(frame, drawn)) != frame.spread.votes:
            frame = frame._replace(spread=dataclasses.replace(frame.spread, votes=votes))
            drawn = Shifts(drawn.directions, frame.steps())
        directions = frame.spread.size * drawn.with_narrow(2 * sum(groups))
        table, along, sums = units.scores(directions, drawn.steps), None, units.x.new_zeros(0)
        if is_tested:
            size = frame.spread.size
            along, sums = symmetry.compared(units, drawn, table[:-1], size, known, self.seed)
        table, some, (found, *suspect) = self._read(
            units, table, directions, drawn.steps, sums, *is_suspect
        )
        if (seen := self._evidence(frame, some)).failing or not may_follow:
            known = min(known, 0)
        elif units.width == 1:  # a diagonal Jacobian is symmetric
            known = SURE
        elif is_tested:
            known = symmetry.evidence(known, found)
        return Survey(frame, drawn, table[:-1], seen, any(suspect), along, known)

    def _groups(self, width: int, may_follow: bool) -> tuple[list[int], bool]:
        """The groups of random pairs in a survey, and whether two more pairs test for symmetry."""
        pairs, state = self._pairs, self.state
        if self.is_loss or width == 1:
            return [math.ceil(pairs / 5) if may_follow else pairs], False
        if state.is_smooth and width <= pairs and state.symmetry < SURE:
            return [width if state.calls >= _SETTLED else pairs], False  # that is exact
        if not may_follow or (state.symmetry <= -SURE and not self._is_due):
            return [pairs], False
        pairs = max(2, pairs - 2)
        return [pairs] if width < pairs else [math.ceil(pairs / 2), pairs // 2], True

    def _votes(self, frame: Frame, drawn: Shifts) -> Votes:
        count = 2 * math.ceil(FULL_BATCH / frame.units.count)
        directions = frame.spread.size * drawn.directions[: 2 * count : 2]

        def effect(columns: np.ndarray) -> float:
            steps = frame.steps(np.maximum(frame.ratios, frame.floors) * columns)
            return frame.units.effect(directions, steps)

        interact = frame.units.width > 1
        return frame.spread.votes.counted(frame.ratios, effect if interact else None, self._is_due)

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

    def _read(
        self, units: Units, table: Tensor, directions: Tensor, steps: Tensor, *others: Tensor
    ) -> tuple[Tensor, np.ndarray, list[np.ndarray]]:
        """All scores, with a failure as the worst; and on the host, some and the `others`."""
        sampled, has_gradient = self._sampled(units)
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
        ranks, source = has_gradient.cumsum(0), seeds.generator(units.x.device, self.seed, "sample")
        draws = units.x.new_empty(_SAMPLED).uniform_(generator=source).mul_(ranks[-1]).long()
        some = torch.searchsorted(ranks, draws + 1).clamp_(max=units.count - 1)
        return some, has_gradient[some]

    def _search(self, frame: Frame, drawn: Shifts) -> Spread:
        """The tries take only as many pairs as they need."""
        directions = drawn.with_narrow(2 * math.ceil(FULL_BATCH / frame.units.count))

        @functools.cache
        def scores(size: float) -> np.ndarray:
            table = frame.units.scores(size * directions, drawn.steps)
            return self._read(frame.units, table, size * directions, drawn.steps)[1]

        spread, responsive = frame.spread.first_try(), []
        if not self._evidence(frame, scores(spread.size)).is_continuous:
            is_telling = frame.units.x.any() and not self._is_coarse
            if is_telling and all(map(self._is_the_same_for, (0.7, 0.4))):
                # A choice or a rank ignores the size of its input. A new net's outputs hardly
                # vary, but soon will by as much as their biases differ. A loss adapts to that.
                least = 0 if self.is_loss else min(frame.scales.magnitude, 1)
                spread = dataclasses.replace(spread, scale=max(spread.scale, least))
            elif found := self._for_fine_steps(frame, scores):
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
        """A spread at which the jumps of `fun` are dense. A wider one could leave its range."""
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
        (frame, drawn, scores, seen, *_), units = survey, survey.frame.units
        spread = frame.spread
        if survey.along is not None and survey.symmetry >= SURE:
            gradients = [survey.along.to(units.parts[0].dtype)]
        else:
            table = drawn.gradient(scores, spread.size, spread.sharpness)
            if isinstance(units, InTurn):
                table = units.centred(table, spread.size * drawn.directions[0] * drawn.steps[0])
            gradients = units.gradients(table)
        if math.isfinite(self.upstream.peak):  # an overflow is no evidence
            calls = _CALLS_BETWEEN_SURVEYS if self._is_steady else 1
            spread = spread.adapted(seen, calls)
            if state.spread.is_lost and not state.calls:  # a first call is often on dummy data
                spread = spread.lost()
            state = state._replace(
                symmetry=survey.symmetry, is_smooth=seen.is_smooth, spread=spread
            )
        return Estimate(gradients, state._replace(calls=state.calls + 1), survey)
