"""The global random generators of torch, NumPy and Python, lent to one step at a time."""

import contextlib
import ctypes
import random
import threading

import numpy as np
import torch

from .._host import unobserved

_LENT = threading.RLock()
_MT19937_BYTES = 625 * 4


class Generators:
    """A closure that draws no random numbers leaves them alone, and waits for no other thread."""

    def __init__(self, seed: int, device: torch.device) -> None:
        self._seed = seed
        self._accelerator = None if device.type in ("cpu", "meta") else device
        self._undo = contextlib.ExitStack()
        self.borrowed = False

    def borrow(self) -> None:
        if self.borrowed:
            return
        self._undo.enter_context(_LENT)
        self._undo.callback(torch.set_rng_state, torch.get_rng_state())
        self._undo.callback(random.setstate, random.getstate())
        self._undo.callback(np.random.set_state, np.random.get_state(legacy=False))
        if (device := self._accelerator) is not None:
            module = torch.get_device_module(device)
            self._undo.callback(module.set_rng_state, module.get_rng_state(device), device)
        self.borrowed = True

    def give_back(self) -> None:
        """Leave them as they were found."""
        self.borrowed = False
        self._undo.close()

    def rewind(self) -> None:
        """To the step's seed, if they are borrowed."""
        if not self.borrowed:
            return
        torch.default_generator.manual_seed(self._seed)
        random.seed(self._seed)
        np.random.seed(self._seed % 2**32)
        if (device := self._accelerator) is not None:
            seeded = torch.Generator(device).manual_seed(self._seed)
            torch.get_device_module(device).set_rng_state(seeded.get_state(), device)

    def fingerprint(self) -> list[object]:
        """Changes with any draw."""
        with unobserved():
            states = [torch.get_rng_state()]
            if (device := self._accelerator) is not None:
                states.append(torch.get_device_module(device).get_rng_state(device))
            return [random.getstate(), _numpy_state(), *(s.numpy().tobytes() for s in states)]


def _numpy_state() -> object:
    generator = np.random.get_bit_generator()  # type: ignore[attr-defined]
    if type(generator) is np.random.MT19937:  # its `state` takes 50 times as long
        return ctypes.string_at(generator.ctypes.state_address, _MT19937_BYTES)
    return repr(generator.state)
