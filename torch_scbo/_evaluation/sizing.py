"""How many particles one call takes. It is chosen from sizes alone, so a seed gives one result."""

import functools
import math

import torch

from .closure import EAGER, Replay
from .particles import Particles
from .probe import Probe
from .vectorised import ANYTHING

# The size of a chunk's largest tensor: within cache on a CPU, enough to fill an accelerator.
_CPU_BYTES, _ACCELERATOR_BYTES = 2**24, 2**28


def chunk_size(replay: Replay, particles: Particles, probe: Probe, given: int | None) -> int:
    def size(weights: int) -> int:
        # Weights are read once, so a chunk may hold more of them than of activations.
        needed = max(probe.activation_bytes, weights * layout.dtype.itemsize // 3 + 1)
        return _equal_chunks(needed, particles.count, layout.device)

    layout = particles.layout
    if given or size(particles.dim) == size(0):
        return size(particles.dim)
    pilot = particles.together(0, 1, ANYTHING)  # it shows which weights need building
    with EAGER:
        pilot.losses(replay)
    return size(pilot.weights)


@functools.cache
def keep_freed_memory() -> None:
    """Stop glibc from handing each chunk's tensors back to the system and faulting them in again.

    It keeps twice the largest block that it has seen freed, counting blocks up to 32 MiB.
    """
    torch.empty(31 * 2**20, dtype=torch.uint8, device="cpu")


def _equal_chunks(particle_bytes: int, count: int, device: torch.device) -> int:
    """Of whole pairs, unless one particle alone is huge."""
    if particle_bytes > _ACCELERATOR_BYTES:
        return 1
    most = (_CPU_BYTES if device.type == "cpu" else _ACCELERATOR_BYTES) // particle_bytes
    pairs = math.ceil(count / 2)
    return 2 * math.ceil(pairs / math.ceil(pairs / max(1, most // 2)))
