"""Tests whether `fun` treats some units on their own: shift half of them, and watch the rest."""

import dataclasses

import torch
from torch import Tensor

from .._common import seeds
from .._common.generators import RandomState, borrowed
from .spread import Spread
from .units import Units

_FAINT = 1e-3  # of the change in the shifted units, as an adaptive solver's shared steps leave
_ABOVE_NOISE = 3.0
_TRIALS = 3  # that must all show a coupling, where there is noise


def are_coupled(units: Units, steps: Tensor, spread: Spread, source: torch.Generator) -> bool:
    """A test that sees no change proves nothing, so it shifts widely unless `fun` then fails."""
    wide, narrow = max(spread.size, spread.scale), min(spread.size, spread.scale / 10) / 4
    for _ in range(_TRIALS):
        draws = steps.new_empty(units.count).uniform_(generator=source)
        spared = draws > (draws.min() + draws.max()) / 2
        # Shifts with a mean of 0 would nearly cancel in a mean over the batch, and hide it.
        shifts = torch.empty_like(steps).uniform_(-2, 4, generator=source)
        shifts *= steps.abs().mul_(~spared[:, None])
        for size in (wide, narrow):
            point = units.x.add(shifts, alpha=size)
            if (changes := units.differences(point)) is not None and not changes.isnan().all():
                break
        else:
            return False
        changes = changes.nan_to_num_(0, 0, 0)
        sizes = changes.abs()
        leak = spared.to(sizes) @ sizes
        if not (leak > _FAINT * sizes.sum(0)).any():
            return False
        units.call.refresh_workers()
        if not (noise := _noise(units, point, changes)):
            return not _is_reshuffled_noise(units, float(leak.mean() / spared.sum()), source)
        if leak.mean() / spared.sum() < _ABOVE_NOISE * noise:
            return False
    return True


def _noise(units: Units, point: Tensor, changes: Tensor) -> float:
    """How much the two calls that were compared change when they are repeated."""
    again = units.differences(point)
    return max(_size(units.differences(units.x)), 0 if again is None else _size(again - changes))


def _is_reshuffled_noise(units: Units, leak: float, source: torch.Generator) -> bool:
    """A sampler such as Poisson's draws more numbers or fewer as its input changes.

    The later units then get other numbers, and change about as much as under another seed.
    """
    call, device = units.call, units.x.device
    if call.task.random_state is None:
        return False
    with borrowed(device):
        seeds.seed_globals(seeds.derive(source.initial_seed(), "other numbers"), device)
        state = RandomState.now(device)
    if call.task.random_state.of_accelerator is None:
        state = state._replace(of_accelerator=None)
    other = dataclasses.replace(call, task=call.task._replace(random_state=state))
    noise = _size(Units(other, units.shifted, units.upstream, units.count).differences(units.x))
    return leak < _ABOVE_NOISE * noise


def _size(changes: Tensor | None) -> float:
    return 0.0 if changes is None else float(changes.nan_to_num(0, 0, 0).abs().mean())
