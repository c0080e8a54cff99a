"""Scores particles one by one, with the plain model."""

import math

import torch
from torch import Tensor

from .._common.caller import warn
from . import audit
from .closure import Replay
from .particles import Particles
from .probe import watch_any


def losses(replay: Replay, particles: Particles) -> Tensor:
    # Being watched can send torch down another path, so the watched call scores no particle.
    watched = watch_any(replay, particles).loss
    found = [replay.attempt(particles.alone(index)) for index in range(particles.count)]
    if replay.caught is not None:
        found = [watched * math.nan if loss.isnan().all() else loss for loss in found]
    # The noise of a loss for each sample is judged by its independence test.
    elif replay.traits.repeats and not (watched.ndim or audit.repeats(watched, found[0], replay)):
        _check_repeats(replay, particles, found[0])
    dtype = torch.float64 if any(loss.dtype == torch.float64 for loss in found) else None
    if dtype is not None and len({loss.device for loss in found}) > 1:
        found = [loss.cpu() for loss in found]  # not every device has float64
    return torch.stack([loss.to(found[0].device, dtype) for loss in found])


def _check_repeats(replay: Replay, particles: Particles, first: Tensor) -> None:
    if not audit.repeats(replay.attempt(particles.alone(0)), first, replay):
        warn(
            "SCBO got different losses for the same parameters, so luck helps to rank the "
            "particles, which it scores one by one. Fetch the batch outside the closure, and "
            "reset any state or generator of your own at its start."
        )
        replay.traits.repeats = False
