"""The global random generators of torch, NumPy and Python, lent to one step at a time."""

import contextlib
import pickle
import random
import threading

import numpy as np
import torch
from torch import Tensor

from . import seeds
from .host import unobserved

_LENT = threading.RLock()


class Generators:
    """A closure that draws no random numbers leaves them alone, and waits for no other thread."""

    def __init__(self, seed: int, device: torch.device) -> None:
        self.seed = seed
        self._accelerator = None if device.type in ("cpu", "meta") else device
        self._undo: contextlib.ExitStack | None = None  # while they are borrowed

    def borrow(self) -> None:
        if self._undo is not None:
            return
        self._undo = contextlib.ExitStack()
        self._undo.enter_context(_LENT)
        self._undo.callback(torch.set_rng_state, torch.get_rng_state())
        self._undo.callback(random.setstate, random.getstate())
        self._undo.callback(np.random.set_state, np.random.get_state(legacy=False))
        if (device := self._accelerator) is not None:
            module = torch.get_device_module(device)
            self._undo.callback(module.set_rng_state, module.get_rng_state(device), device)

    def give_back(self) -> None:
        """Leave them as they were found."""
        undo, self._undo = self._undo, None
        if undo is not None:
            undo.close()

    def rewind(self) -> None:
        """To the step's seed, if they are borrowed."""
        if self._undo is not None:
            seeds.seed_globals(self.seed, self._accelerator)

    def were_used(self) -> bool:
        """Whether anything has drawn from them since `rewind`. It leaves them anywhere."""

        def outlook() -> list[object]:
            return [random.random(), np.random.rand(), *self._torch_fingerprint()]

        now = outlook()
        self.rewind()
        return now != outlook()

    def state(self) -> list[Tensor]:
        """Of torch's generators."""
        states = [torch.get_rng_state()]
        if (device := self._accelerator) is not None:
            states.append(torch.get_device_module(device).get_rng_state(device))
        return states

    def resume(self, state: list[Tensor]) -> None:
        """From an earlier `state`, if they are borrowed."""
        if self._undo is not None:
            torch.set_rng_state(state[0])
            if (device := self._accelerator) is not None:
                torch.get_device_module(device).set_rng_state(state[1], device)

    def fingerprint(self) -> list[object]:
        """Changes with any draw. It costs more than `were_used`, but needs no borrowing."""
        of_numpy = pickle.dumps(np.random.get_state(legacy=False))
        return [random.getstate(), of_numpy, *self._torch_fingerprint()]

    def _torch_fingerprint(self) -> list[bytes]:
        with unobserved():
            return [state.numpy().tobytes() for state in self.state()]
