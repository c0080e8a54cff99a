"""Every random stream is named by the seed and its purpose, so none has state to save."""

import hashlib
import math
import os
import random

import numpy as np
import torch

from . import checks


def resolve(seed: int | None) -> int:
    """The user's seed, or one from torch's global generator."""
    if seed is None:
        return int(torch.empty((), dtype=torch.int64, device="cpu").random_())
    return checks.integer("seed", seed, at_least=0)


def derive(seed: int, *purpose: str | int) -> int:
    digest = hashlib.blake2b(repr((seed, *purpose)).encode(), digest_size=8).digest()
    return int.from_bytes(digest, "little") >> 1


def generator(device: torch.device, seed: int, *purpose: str | int) -> torch.Generator:
    source = torch.Generator("cpu" if device.type == "meta" else device)
    return source.manual_seed(derive(seed, *purpose))


def seed_globals(seed: int, device: torch.device | None = None) -> None:
    """The generators of torch, Python and NumPy, and that of an accelerator."""
    torch.default_generator.manual_seed(seed)
    random.seed(seed)
    np.random.seed(seed % 2**32)
    if device is not None and device.type not in ("cpu", "meta"):
        seeded = torch.Generator(device).manual_seed(seed)
        torch.get_device_module(device).set_rng_state(seeded.get_state(), device)


def rows(like: torch.Tensor, indices: range, seed: int, *purpose: str | int) -> torch.Tensor:
    """Standard normal rows shaped as `like`. Each has its own stream, so any rank can draw it."""
    size = len(indices) * like.numel() * like.element_size()
    advice = (
        f"a swarm of this size needs {size / 2**30:.1f} GiB, more than {like.device} has; lower "
        "num_particles, train fewer parameters, or split the swarm with process_group"
    )
    if like.device.type == "cpu" and size > _physical_memory():
        raise MemoryError(advice)  # the system might grant it, and kill the process later
    try:
        result = like.new_empty((len(indices), *like.shape))
    except RuntimeError as error:
        raise MemoryError(advice) from error
    for row, index in zip(result, indices, strict=True):
        row.normal_(generator=generator(like.device, seed, *purpose, index))
    return result


def signs(shape: tuple[int, ...], like: torch.Tensor, source: torch.Generator) -> torch.Tensor:
    """Random ±1."""
    return like.new_empty(shape).uniform_(-1, 1, generator=source).ge_(0).mul_(2).sub_(1)


def _physical_memory() -> float:
    if not hasattr(os, "sysconf"):
        return math.inf
    return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
