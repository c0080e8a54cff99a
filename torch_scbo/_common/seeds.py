"""Random numbers.

Every stream of ours is named by the seed and its purpose, so none has state to save. The global
generators of torch, NumPy and Python are lent to one step at a time.
"""

import contextlib
import hashlib
import math
import os
import pickle
import random
import threading
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from . import checks
from .host import unobserved

_LENT = threading.RLock()


def resolve(seed: int | None) -> int:
    """The user's seed, or one from torch's global generator."""
    if seed is None:
        return int(torch.empty((), dtype=torch.int64, device="cpu").random_())
    return checks.integer("seed", seed, at_least=0)


def derive(seed: int, *purpose: str | int) -> int:
    digest = hashlib.blake2b(repr((seed, *purpose)).encode(), digest_size=8).digest()
    return int.from_bytes(digest, "little") >> 1


def generator(device: torch.device, seed: int, *purpose: str | int) -> torch.Generator:
    source = torch.Generator(device)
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


class RandomState(NamedTuple):
    """Of the global generators, or of some. Two are equal unless something has drawn in between."""

    of_python: tuple[Any, ...] | None = None
    of_numpy: bytes | None = None
    of_torch: bytes | None = None
    of_accelerator: tuple[torch.device, bytes] | None = None

    @classmethod
    def now(cls, device: torch.device) -> "RandomState":
        with unobserved():
            of_torch, *others = (state.numpy().tobytes() for state in _torch_states(device))
        of_numpy = pickle.dumps(np.random.get_state(legacy=False))
        return cls(random.getstate(), of_numpy, of_torch, (device, others[0]) if others else None)

    def differing(self, other: "RandomState") -> "RandomState":
        """Only the generators that are elsewhere in `other`."""
        pairs = zip(self, other, strict=True)
        return RandomState._make(None if own == theirs else own for own, theirs in pairs)

    def restore(self) -> None:
        def tensor(state: bytes) -> Tensor:
            return torch.frombuffer(bytearray(state), dtype=torch.uint8)

        if self.of_python is not None:
            random.setstate(self.of_python)
        if self.of_numpy is not None:
            np.random.set_state(pickle.loads(self.of_numpy))
        with unobserved():
            if self.of_torch is not None:
                torch.set_rng_state(tensor(self.of_torch))
            if self.of_accelerator is not None:
                device, state = self.of_accelerator
                torch.get_device_module(device).set_rng_state(tensor(state), device)


@contextlib.contextmanager
def borrowed(device: torch.device) -> Iterator[None]:
    """Wait for other borrowers, and leave the generators as they were found."""
    with _LENT:
        found = RandomState.now(device)
        try:
            yield
        finally:
            found.restore()


@contextlib.contextmanager
def started_from(start: RandomState | int | None, device: torch.device) -> Iterator[RandomState]:
    """From a state or a seed, or as they are. Those that this moves are put back afterwards."""
    if start is None:
        yield RandomState.now(device)
        return
    with _LENT:
        found = RandomState.now(device)
        seed_globals(start, device) if isinstance(start, int) else start.restore()
        started = RandomState.now(device)
        try:
            yield started
        finally:
            found.differing(started).restore()


class Generators:
    """A closure that draws no random numbers leaves them alone, and waits for no other thread."""

    def __init__(self, seed: int, device: torch.device) -> None:
        self.seed, self._device = seed, device
        self._undo: contextlib.ExitStack | None = None  # while they are borrowed

    def borrow(self) -> None:
        if self._undo is not None:
            return
        self._undo = contextlib.ExitStack()
        self._undo.enter_context(borrowed(self._device))

    def give_back(self) -> None:
        """Leave them as they were found."""
        undo, self._undo = self._undo, None
        if undo is not None:
            undo.close()

    def rewind(self) -> None:
        """To the step's seed, if they are borrowed."""
        if self._undo is not None:
            seed_globals(self.seed, self._device)

    def were_used(self) -> bool:
        """Whether anything has drawn from them since `rewind`. It leaves them anywhere."""

        def outlook() -> list[object]:
            with unobserved():
                of_torch = [state.numpy().tobytes() for state in self.state()]
            return [random.random(), np.random.rand(), *of_torch]

        now = outlook()
        self.rewind()
        return now != outlook()

    def state(self) -> list[Tensor]:
        """Of torch's generators."""
        return _torch_states(self._device)

    def resume(self, state: list[Tensor]) -> None:
        """From an earlier `state`, if they are borrowed."""
        if self._undo is not None:
            torch.set_rng_state(state[0])
            for of_accelerator in state[1:]:
                torch.get_device_module(self._device).set_rng_state(of_accelerator, self._device)

    def fingerprint(self) -> list[object]:
        """Changes with any draw. Unlike `were_used`, it needs no borrowing, so every step asks."""
        of_numpy = np.random.get_state(legacy=False)
        parts = [*of_numpy.pop("state").values(), *of_numpy.values()]
        with unobserved():
            parts += [state.numpy() for state in self.state()]
        return [random.getstate(), *(p.tobytes() if type(p) is np.ndarray else p for p in parts)]


def _torch_states(device: torch.device) -> list[Tensor]:
    if device.type in ("cpu", "meta"):
        return [torch.get_rng_state()]
    return [torch.get_rng_state(), torch.get_device_module(device).get_rng_state(device)]
