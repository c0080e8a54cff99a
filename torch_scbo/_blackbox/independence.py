"""Tests whether `fun` treats some units on their own: shift most of them, and watch the rest."""

import dataclasses
import itertools
from typing import NamedTuple

import torch
from torch import Tensor

from .._common import seeds
from .._common.generators import RandomState, started_from
from .spread import Spread
from .units import Units

_FAINT = 1e-3  # of the change in the shifted units, as an adaptive solver's shared steps leave
_ABOVE_NOISE = 3.0
_TRIALS = 3  # that must all show a coupling, where there is noise
_DRAW_COUNTS = 8  # that must all be equal to show that `fun` always draws as many numbers


class _Trial(NamedTuple):
    point: Tensor
    changes: Tensor  # of the outputs
    failed: Tensor
    leaks: Tensor  # whether the outputs of the spared units changed
    leak: Tensor  # by how much


class IndependenceTest:
    """A test that sees no change proves nothing, so it shifts widely unless `fun` then fails."""

    def __init__(self, units: Units, steps: Tensor, spread: Spread, seed: int) -> None:
        self._units, self._steps, self._seed = units, steps, seed
        self._wide = max(spread.size, spread.scale)
        self._narrow = min(spread.size, spread.scale / 10) / 4
        self._first = self._trial(0, self._wide)

    @property
    def is_suspect(self) -> Tensor:
        """Unless this holds, there is no coupling. The caller may read it when it likes."""
        return self._first.failed | self._first.leaks

    def finds_coupling(self) -> bool:
        later = (self._trial(number, self._wide) for number in range(1, _TRIALS))
        for number, trial in enumerate(itertools.chain([self._first], later)):
            if trial.failed:
                trial = self._trial(number, self._narrow)
            if not trial.leaks:
                return False
            if not (noise := self._noise(trial)):
                return not self._is_reshuffled_noise(float(trial.leak))
            if trial.leak < _ABOVE_NOISE * noise:
                return False
        return True

    def _point(self, number: int, size: float) -> tuple[Tensor, Tensor]:
        """Also which units it spares."""
        units = self._units
        source = seeds.generator(units.x.device, self._seed, "test", units.count, number)
        draws = self._steps.new_empty(units.count).uniform_(generator=source)
        spared = draws > (draws.min() + 3 * draws.max()) / 4
        # Shifts with a mean of 0 would nearly cancel in a mean over the batch, and hide it.
        shifts = torch.empty_like(self._steps).uniform_(-2, 4, generator=source)
        return units.x.add(
            shifts.mul_(self._steps.abs().mul_(~spared[:, None])), alpha=size
        ), spared

    def _trial(self, number: int, size: float) -> _Trial:
        units, (point, spared) = self._units, self._point(number, size)
        if (changes := units.differences(point)) is None:
            changes = torch.full_like(units.y, torch.nan)
        failed, sizes = changes.isnan().all(), changes.nan_to_num_(0, 0, 0).abs()
        leak = (sizes * spared[:, None]).sum(0)
        leaks = (leak > _FAINT * sizes.sum(0)).any()
        return _Trial(point, changes, failed, leaks, leak.mean() / spared.sum())

    def _noise(self, trial: _Trial) -> float:
        """How much the two calls that were compared change when they are repeated."""
        again, exact = (self._units.differences(x) for x in (trial.point, self._units.x))
        return max(_size(exact), 0 if again is None else _size(again - trial.changes))

    def _is_reshuffled_noise(self, leak: float) -> bool:
        """A sampler such as Poisson's draws more numbers or fewer as its input changes.

        The later units then get other numbers, and change about as much as under another seed.
        """
        units, call = self._units, self._units.call
        if not any(drawn := call.task.random_state):
            return False
        exact = self._generators_after(units.x)
        points = (self._point(number, self._wide)[0] for number in range(_DRAW_COUNTS))
        if all(self._generators_after(point) == exact for point in points):
            return False
        with started_from(seeds.derive(self._seed, "other numbers"), units.x.device) as seeded:
            state = RandomState._make(own and new for own, new in zip(drawn, seeded, strict=True))
        call = dataclasses.replace(call, task=call.task._replace(random_state=state))
        other = Units(call, units.shifted, units.upstream, units.count)
        return leak < _ABOVE_NOISE * _size(other.differences(units.x))

    def _generators_after(self, point: Tensor) -> RandomState | None:
        inputs, device = self._units.inputs_at(point.clone()), point.device
        return self._units.call.repeat([inputs], lambda _: RandomState.now(device), here=True)[0]


def _size(changes: Tensor | None) -> float:
    return 0.0 if changes is None else float(changes.nan_to_num(0, 0, 0).abs().mean())
