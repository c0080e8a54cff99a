"""How many particles one call takes. It is chosen from sizes alone, so a seed gives one result."""

import functools
import itertools
import math
from collections.abc import Iterator

import torch

from .chunk import Envelope
from .closure import Replay
from .particles import Particles
from .probe import Probe
from .substitutes import EAGER

# The size of a chunk's largest tensor: within cache on a CPU, enough to fill an accelerator.
_CPU_BYTES, _ACCELERATOR_BYTES = 2**24, 2**28


def largest_chunk(
    replay: Replay, particles: Particles, probe: Probe, given: int | None, by_call: bool
) -> int:
    """Whatever their count, as one step may score few particles and then many."""

    def size(weights: int) -> int:
        # Weights are read once, so a chunk may hold more of them than of activations.
        needed = max(probe.activation_bytes, weights * layout.dtype.itemsize // 3 + 1)
        return _fitting(needed, layout.device)

    layout, count = particles.layout, particles.count
    if given or _equal_chunk(size(particles.dim), count) == _equal_chunk(size(0), count):
        return size(particles.dim)
    # It shows which weights need building.
    pilot = particles.together(0, 1, Envelope(copies=True, by_call=by_call))
    with EAGER:
        pilot.losses(replay)
    return size(pilot.weights)


def chunks(particles: Particles, largest: int, given: int | None) -> Iterator[tuple[int, int]]:
    """The start and the stop of each."""
    for first, end in itertools.pairwise(
        [0, *(() if given else particles.borders), particles.count]
    ):
        size = given or _equal_chunk(largest, end - first)
        yield from itertools.pairwise([*range(first, end, size), end])


def _equal_chunk(largest: int, count: int) -> int:
    """The size that divides `count` particles most evenly, in whole pairs."""
    pairs = math.ceil(count / 2)
    return 2 * math.ceil(pairs / math.ceil(pairs / (largest // 2))) if largest > 1 else 1


@functools.cache
def keep_freed_memory() -> None:
    """Stop glibc from handing each chunk's tensors back to the system and faulting them in again.

    It keeps twice the largest block that it has seen freed, counting blocks up to 32 MiB.
    """
    torch.empty(31 * 2**20, dtype=torch.uint8, device="cpu")


def _fitting(particle_bytes: int, device: torch.device) -> int:
    """At least a pair, unless one particle alone is huge."""
    if particle_bytes > _ACCELERATOR_BYTES:
        return 1
    return max(2, (_CPU_BYTES if device.type == "cpu" else _ACCELERATOR_BYTES) // particle_bytes)
