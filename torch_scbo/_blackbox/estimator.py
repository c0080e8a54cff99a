"""The gradient of one call of `fun`, from particles around its input.

1. Find the most leading axes that `fun` treats independently. They hold the units.
2. If the spread is not known, search for one with a few particles.
3. Score all particles, and take each unit's consensus.
4. Adapt the spread to what the scores showed.

That is a survey. A large elementwise layer soon settles, and then needs one only now and then.
"""

import dataclasses
import functools
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._common import seeds
from .._common.generators import RandomState
from .._common.host import has_values, to_host
from . import balance, elementwise, independence, shifts
from .call import Call
from .evidence import FULL_BATCH, Evidence
from .function import parts
from .in_turn import InTurn
from .scales import scales_of
from .shifts import Shifts
from .spread import Spread
from .state import State
from .units import Units, unit_count

_THRIFT = 5  # by which many units of one element each divide the particles
_CALLS_BETWEEN_SURVEYS = 31  # a prime, so that a box with several uses shows them all
_SETTLED = 16  # calls
_UNEVEN, _FEW_COLUMNS = 30.0, 0.05  # a factor of scale, and a share of the columns
_TRIES = 12  # in a search for the spread
_WITNESSES = 2048  # units, at most, that evidence is taken from


class Survey(NamedTuple):
    units: Units
    scores: Tensor  # (particle, unit)
    evidence: Evidence


class Estimate(NamedTuple):
    gradients: list[Tensor]
    state: State
    survey: Survey | None = None


class _Frame(NamedTuple):
    """How one call's input is divided, and how its elements are shifted."""

    units: Units
    spread: Spread
    ratios: list[np.ndarray]  # for each input, its columns' scales over the typical one
    steps: Tensor
    depth: int  # how many leading axes may still be independent


@dataclasses.dataclass
class Estimator:
    """For the inputs at the places `shifted`, from the `upstream` gradients of some outputs."""

    call: Call
    shifted: Sequence[int]
    upstream: Mapping[int, Tensor]
    state: State
    num_particles: int
    batch_dims: int | None
    is_loss: bool  # whose samples, if they are coupled, are shifted one at a time

    def estimate(self) -> Estimate:
        state = self.state
        if state.is_plain and state.calls % _CALLS_BETWEEN_SURVEYS and self._is_elementwise():
            self.call.refresh_workers()
            (upstream,) = self.upstream.values()
            found = elementwise.gradient(self.call, upstream, state.spread.size, self._source)
            if found is not None:
                return Estimate([found], state._replace(calls=state.calls + 1))
        return self._surveyed()

    def _is_elementwise(self) -> bool:
        """As far as shapes and earlier tests show. A loss's sharp consensus needs all particles."""
        (input, *others), (result, *more) = self.call.inputs, parts(self.call.result)
        depth = self.batch_dims
        if depth is None:
            depth = self.state.depth if self.state.knows(input.ndim) else 0
        if others or more or self.is_loss or input.ndim > depth:
            return False
        return result.numel() == input.numel() >= elementwise.MANY

    def _surveyed(self) -> Estimate:
        device = self._source.device
        untouched = RandomState.now(device) if self.state.is_plain else None
        frame = self._independent_frame()
        units, ndim = frame.units, frame.units.parts[0].ndim
        if not (self.state.knows(ndim) and frame.depth == ndim < self.state.ndim):
            self.state = self.state._replace(ndim=ndim, depth=frame.depth)
        is_thrifty = self._is_elementwise() and units.width == 1
        pairs = self.num_particles // 2 - 1  # that leaves the narrow particle and the test's
        pairs = math.ceil(pairs / _THRIFT) if is_thrifty else pairs
        drawn = Shifts.draw(pairs, frame.steps, self._source)
        spread, table = self._table(units, drawn, frame.spread)
        scores, seen = table[:-1], self._evidence(units, table)
        gradient = drawn.gradient(scores, spread.size, spread.sharpness)
        if isinstance(units, InTurn):
            gradient = units.centred(gradient, spread.size * drawn.directions[0] * drawn.steps[0])
        calls = _CALLS_BETWEEN_SURVEYS if self.state.is_plain else 1
        spread = _balanced(spread.adapted(seen, calls), frame, gradient)
        draws = self.call.is_random or bool(untouched and untouched.if_drawn_from(device))
        is_plain = is_thrifty and self._is_plain(frame, seen) and not (spread.is_lost or draws)
        state = self.state._replace(calls=self.state.calls + 1, is_plain=is_plain, spread=spread)
        return Estimate(units.split(gradient), state, Survey(units, scores, seen))

    def _is_plain(self, frame: _Frame, seen: Evidence) -> bool:
        """Whether one spread for all elements will serve until the next survey."""
        is_even = (abs(np.log(frame.ratios[0])) > math.log(_UNEVEN)).mean() < _FEW_COLUMNS
        is_settled = self.state.calls >= _SETTLED and has_values(frame.steps)
        return bool(is_even and is_settled and not seen.failing)

    @functools.cached_property
    def _source(self) -> torch.Generator:
        device = self.call.inputs[self.shifted[0]].device
        return seeds.generator(device, 0, repr(self.state.seed), self.state.calls)

    def _independent_frame(self) -> _Frame:
        """A coupling that was once seen stays, since a later test may miss it."""
        ndim = self.call.inputs[self.shifted[0]].ndim
        depth = min(self.state.depth, ndim) if self.state.knows(ndim) else ndim
        for axes, units in self._candidates(depth):
            frame = self._frame(units, axes > 0 or self.is_loss, depth)
            if units.count == 1 or self.batch_dims is not None or not has_values(units.x):
                self.call.refresh_workers()
                break
            if not independence.are_coupled(units, frame.steps, frame.spread, self._source):
                break
            depth = axes - 1
        if self.is_loss and units.count == 1 < (samples := len(units.parts[0])):
            turns = InTurn(units)
            steps = turns.table([part.view(samples, -1) for part in units.columns(frame.steps)])
            return frame._replace(units=turns, steps=steps)
        return frame

    def _candidates(self, most: int) -> Iterator[tuple[int, Units]]:
        """The most axes first. With none, the whole input is one unit."""
        inputs = [self.call.inputs[place] for place in self.shifted]
        outputs = [parts(self.call.result)[place] for place in self.upstream]
        for axes in range(most, -1, -1) if self.batch_dims is None else [self.batch_dims]:
            if (count := unit_count(inputs, outputs, axes)) is not None:
                yield axes, Units(self.call, self.shifted, self.upstream, count)

    def _frame(self, units: Units, has_rows: bool, depth: int) -> _Frame:
        """The spread goes by the first input's typical scale."""
        tables = [part.reshape(len(part) if has_rows else 1, -1) for part in units.parts]
        scales = [scales_of(table) for table in tables]
        spread = self.state.spread.beside(scales[0])
        ratios = [own.columns / scales[0].typical for own in scales]
        steps = [
            shifts.signed(spread.balance.factors(own), len(table), units.x, self._source)
            for own, table in zip(ratios, tables, strict=True)
        ]
        return _Frame(units, spread, ratios, units.table(steps), depth)

    def _table(self, units: Units, drawn: Shifts, spread: Spread) -> tuple[Spread, Tensor]:
        """The spread to use, and the scores of the pairs and of the narrow particle."""
        if spread.is_lost and has_values(units.x):
            return self._search(units, drawn, spread)
        directions = drawn.with_narrow(len(drawn.directions))
        return spread, units.scores(spread.size * directions, drawn.steps)

    def _search(self, units: Units, drawn: Shifts, lost: Spread) -> tuple[Spread, Tensor]:
        """The tries take only as many pairs as they need, and the last one's are kept."""
        count = 2 * math.ceil(FULL_BATCH / units.count)

        def scores(spread: Spread, directions: Tensor) -> Tensor:
            return units.scores(spread.size * directions, drawn.steps)

        spread, chance = lost.first_try(), self._source.initial_seed() % 1000 / 1000
        responsive = []
        for tries in range(_TRIES):
            seen = self._evidence(units, table := scores(spread, drawn.with_narrow(count)))
            if (following := spread.next_try(seen, not tries, chance)) is None:
                break
            responsive += [spread] if tries and seen.responding else []
            spread = following
        else:  # as when most units are masked. Of those that showed anything, the narrowest.
            spread = min(responsive, key=lambda tried: tried.size, default=lost.for_jumps())
            table = scores(spread, drawn.with_narrow(count))
        if len(rest := drawn.directions[count:]):
            table = torch.cat([table[:-1], scores(spread, rest), table[-1:]])
        return spread, table

    def _evidence(self, units: Units, table: Tensor) -> Evidence:
        if has_values(table) and not self.is_loss:
            table = units.heeded(table)
        if table.shape[1] > _WITNESSES:
            source = self._source
            some = torch.randint(
                table.shape[1], (_WITNESSES,), generator=source, device=source.device
            )
            table = table[:, some]
        return Evidence.of(to_host(table))


def _balanced(spread: Spread, frame: _Frame, gradient: Tensor) -> Spread:
    ratios = np.concatenate(frame.ratios)
    if frame.units.width == 1 or not balance.is_needed(ratios):
        return spread
    by_input = zip(frame.units.columns((gradient * frame.steps).abs_()), frame.ratios, strict=True)
    effects = to_host(torch.cat([part.reshape(-1, len(own)).mean(0) for part, own in by_input]))
    return dataclasses.replace(spread, balance=spread.balance.adapted(ratios, effects))
