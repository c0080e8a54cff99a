"""The gradient of one call of `fun`, from particles around its input.

1. Find the most leading axes that `fun` treats independently. They hold the units.
2. If the spread is not known, search for one with a few particles.
3. Score all particles, and take each unit's consensus.
4. Adapt the spread to what the scores showed.

That is a survey. A large elementwise layer soon settles, and then needs one only now and then.
"""

import dataclasses
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._common import seeds
from .._common.host import all_to_host, to_host
from .._dynamics import consensus
from . import balance, elementwise, shifts
from .call import Call
from .evidence import FULL_BATCH, Evidence
from .in_turn import InTurn
from .independence import IndependenceTest
from .scales import Scales, scales_of, some_rows
from .shifts import Shifts
from .spread import Spread
from .state import State
from .units import Units, Upstream, unit_count

NOT_FINITE = (
    "fun is NaN or infinite at the output itself. Look for such values in the batch and the "
    "output, keep the output in fun's domain, or let fun return a large loss there"
)
_THRIFT = 5  # by which many units of one element each divide the particles
_CALLS_BETWEEN_SURVEYS = 31  # a prime, so that a box with several uses shows them all
_SETTLED = 16  # calls
_UNEVEN, _FEW_COLUMNS = 30.0, 0.05  # a factor of scale, and a share of the columns
_TRIES = 12  # in a search for the spread
_WITNESSES = 2048  # units, at most, that evidence is taken from


class Frame(NamedTuple):
    """How one call's input is divided, and how its elements are shifted."""

    axes: int  # that hold the units
    units: Units
    spread: Spread
    scales: Scales  # of the first input
    ratios: list[np.ndarray]  # for each input, its columns' scales over the typical one
    steps: Tensor


class Survey(NamedTuple):
    frame: Frame
    shifts: Shifts
    scores: Tensor  # (particle, unit)
    evidence: Evidence
    is_suspect: bool  # whether the test of independence needs a closer look


class Estimate(NamedTuple):
    gradients: list[Tensor]
    state: State
    survey: Survey | None = None


@dataclasses.dataclass
class Estimator:
    """For the inputs at the places `shifted`. A steady estimate reads the device at most twice."""

    call: Call
    shifted: Sequence[int]
    upstream: Upstream
    state: State
    seed: int
    num_particles: int
    batch_dims: int | None
    is_loss: bool  # whose samples, if they are coupled, are shifted one at a time

    def estimate(self) -> Estimate:
        state, ndim = self.state, self.call.inputs[self.shifted[0]].ndim
        depth = min(state.depth, ndim) if state.knows(ndim) else None
        is_due = not state.is_plain or state.calls % _CALLS_BETWEEN_SURVEYS == 0
        if not is_due and self._is_elementwise(depth):
            (upstream,) = self.upstream.gradients.values()
            found = elementwise.gradient(self.call, upstream, state.spread.size, self.seed)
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
        return result.numel() == input.numel() >= elementwise.MANY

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
            test = IndependenceTest(frame.units, frame.steps, frame.spread, self.seed)
            if is_familiar:  # it will pass, as a rule, so it is read with the scores
                survey = self._survey(frame, test.is_suspect)
                if not (survey.is_suspect and test.finds_coupling()):
                    return survey, depth
            elif not test.finds_coupling():
                break
            depth, is_familiar = frame.axes - 1, False
        return self._survey(frame, frame.steps.new_zeros(())), depth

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
        has_rows = axes > 0 or self.is_loss
        tables = [part.reshape(len(part) if has_rows else 1, -1) for part in units.parts]
        total, *samples = all_to_host([units.y.sum(), *map(some_rows, tables)])
        if not np.isfinite(total):
            if self.is_loss:
                raise FloatingPointError(NOT_FINITE)
            units.masked = ~units.y.isfinite()
        scales = [scales_of(some, t.dtype) for some, t in zip(samples, tables, strict=True)]
        spread = self.state.spread.beside(scales[0])
        ratios = [own.columns / scales[0].typical for own in scales]
        source = seeds.generator(units.x.device, self.seed, "signs")
        steps = [
            shifts.signed(spread.balance.factors(own), len(table), units.x, source)
            for own, table in zip(ratios, tables, strict=True)
        ]
        if self.is_loss and units.count == 1 < len(units.parts[0]):
            units = InTurn(units)
        return Frame(axes, units, spread, scales[0], ratios, units.table(steps))

    def _survey(self, frame: Frame, is_suspect: Tensor) -> Survey:
        pairs = self.num_particles // 2 - 1  # that leaves the narrow particle and the test's
        pairs = math.ceil(pairs / _THRIFT) if self._is_elementwise(frame.axes) else pairs
        drawn = Shifts.draw(pairs, frame.steps, self.seed)
        if frame.spread.is_lost:
            frame = frame._replace(spread=self._search(frame, drawn))
        directions = frame.spread.size * drawn.with_narrow(2 * pairs)
        table, some, (suspect,) = self._scores(frame, directions, is_suspect)
        return Survey(frame, drawn, table[:-1], Evidence.of(some), bool(suspect))

    def _scores(
        self, frame: Frame, directions: Tensor, *others: Tensor
    ) -> tuple[Tensor, np.ndarray, list[np.ndarray]]:
        """All scores, with a failure as the worst; and on the host, some and the `others`."""
        units = frame.units
        table, (witnesses, is_heeded) = (
            units.scores(directions, frame.steps),
            self._witnesses(units),
        )
        some, heeded, total, *rest = all_to_host(
            [table[:, witnesses], is_heeded, table.sum(), *others]
        )
        if not np.isfinite(total):
            table = units.retried(table, directions, frame.steps)
            some = to_host(table[:, witnesses])
            table = consensus.with_failures_worst(table, table.new_zeros(()))
        return table, some[:, heeded > 0] if heeded.any() else some, rest

    def _witnesses(self, units: Units) -> tuple[Tensor | slice, Tensor]:
        """The units that evidence is taken from, and whether a gradient reaches each of them."""
        is_heeded = units.x.new_ones(units.count, dtype=torch.bool)
        if not self.is_loss:
            is_heeded = units.weights.any(1)
        if units.count <= _WITNESSES:
            return slice(None), is_heeded
        ranks, source = is_heeded.cumsum(0), seeds.generator(units.x.device, self.seed, "witnesses")
        draws = units.x.new_empty(_WITNESSES).uniform_(generator=source).mul_(ranks[-1]).long()
        some = torch.searchsorted(ranks, draws + 1).clamp_(max=units.count - 1)
        return some, is_heeded[some]

    def _search(self, frame: Frame, drawn: Shifts) -> Spread:
        """The tries take only as many pairs as they need."""
        directions, lost = (
            drawn.with_narrow(2 * math.ceil(FULL_BATCH / frame.units.count)),
            frame.spread,
        )
        spread, responsive = lost.first_try(), []
        for tries in range(_TRIES):
            seen = Evidence.of(self._scores(frame, spread.size * directions)[1])
            if (following := spread.next_try(seen, not tries, self.seed % 1000 / 1000)) is None:
                return spread
            responsive += [spread] if tries and seen.responding else []
            spread = following
        # As when most units are masked. Of those that showed anything, the narrowest.
        return min(responsive, key=lambda tried: tried.size, default=lost.for_jumps())

    def _concluded(self, survey: Survey, state: State) -> Estimate:
        (frame, drawn, scores, seen, _), units = survey, survey.frame.units
        spread = frame.spread
        gradient = drawn.gradient(scores, spread.size, spread.sharpness)
        if isinstance(units, InTurn):
            gradient = units.centred(gradient, spread.size * drawn.directions[0] * drawn.steps[0])
        if math.isfinite(self.upstream.peak):  # an overflow is no evidence
            calls = _CALLS_BETWEEN_SURVEYS if state.is_plain else 1
            spread = _balanced(spread.adapted(seen, calls), frame, gradient)
            is_plain = self._is_plain(frame, seen) and not spread.is_lost
            state = state._replace(is_plain=is_plain, spread=spread)
        return Estimate(units.gradients(gradient), state._replace(calls=state.calls + 1), survey)

    def _is_plain(self, frame: Frame, seen: Evidence) -> bool:
        """Whether one pair, with one spread for all elements, will serve until the next survey."""
        if not self._is_elementwise(frame.axes) or self.state.calls < _SETTLED or seen.failing:
            return False
        return bool((abs(np.log(frame.ratios[0])) > math.log(_UNEVEN)).mean() < _FEW_COLUMNS)


def _balanced(spread: Spread, frame: Frame, gradient: Tensor) -> Spread:
    ratios = np.concatenate(frame.ratios)
    if frame.units.width == 1 or not balance.is_needed(ratios):
        return spread
    by_input = zip(frame.units.columns((gradient * frame.steps).abs_()), frame.ratios, strict=True)
    effects = to_host(torch.cat([part.reshape(-1, len(own)).mean(0) for part, own in by_input]))
    return dataclasses.replace(spread, balance=spread.balance.adapted(ratios, effects))
