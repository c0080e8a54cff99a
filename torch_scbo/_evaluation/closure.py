"""Calling a user's closure so that every particle of a step meets the same conditions."""

import contextlib
import random
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from .._host import unobserved
from .._modes import FunctionMode
from .results import Reader
from .rules.dense import dropout


class CannotVectorise(Exception):
    """One call cannot stand for all particles; the message says why."""


# What an ordinary call runs instead, so that it does as a vectorised call does. Skipping
# `loss.backward()` also spares other optimizers' gradients.
SUBSTITUTES: dict[Any, Callable[..., Any]] = {
    Tensor.backward: lambda *args, **kwargs: None,
    torch.autograd.backward: lambda *args, **kwargs: None,
    torch.nn.functional.dropout: dropout,
}


class Substitute(FunctionMode):
    def intercept(self, func: Any, args: Sequence[Any], kwargs: dict[str, Any]) -> Any:
        return SUBSTITUTES.get(func, func)(*args, **kwargs)


def eager() -> contextlib.AbstractContextManager[Any]:
    """Run compiled modules as Python, where a mode sees each operation."""
    return torch.compiler.set_stance("force_eager")


class Replay:
    """One step's closure. Each call starts from the same random state and the same buffers.

    Otherwise dropout would rank particles by luck, and BatchNorm would learn from all of them.
    """

    def __init__(
        self, closure: Callable[[], Any], read: Reader, seed: int, device: torch.device
    ) -> None:
        self._closure, self._read, self._seed = closure, read, seed
        self._accelerator = None if device.type in ("cpu", "meta") else device
        self._global_states: list[Callable[[], object]] = []
        self._replays_python = False
        self.buffers: dict[Tensor, Tensor] = {}  # what the closure writes to, and its old value

    def __call__(self, mode: TorchFunctionMode | None = None) -> Tensor:
        self.restore_buffers()
        torch.default_generator.manual_seed(self._seed)
        if self._accelerator is not None:
            seeded = torch.Generator(self._accelerator).manual_seed(self._seed)
            module = torch.get_device_module(self._accelerator)
            module.set_rng_state(seeded.get_state(), self._accelerator)
        if self._replays_python:
            self.seed_python()
        with mode or contextlib.nullcontext():
            result = self._closure()
        return self._read(result)

    def restore_buffers(self) -> None:
        if not self.buffers:
            return
        with unobserved():
            for buffer, value in self.buffers.items():
                if buffer.shape != value.shape:  # observers take their size from the first batch
                    buffer.resize_(value.shape)
                buffer.copy_(value)

    def seed_python(self) -> None:
        random.seed(self._seed)
        np.random.seed(self._seed % 2**32)

    def replay_python_generators(self) -> None:
        """Replay `random` and `np.random` too; saving them is too slow to do unasked."""
        if not self._replays_python:
            python, numpy = random.getstate(), np.random.get_state()
            self._global_states += [
                lambda: random.setstate(python),
                lambda: np.random.set_state(numpy),
            ]
            self._replays_python = True

    @contextlib.contextmanager
    def forked(self) -> Iterator[None]:
        """Leave the global generators as they were found."""
        cpu = torch.get_rng_state()
        self._global_states = [lambda: torch.set_rng_state(cpu)]
        if (device := self._accelerator) is not None:
            module = torch.get_device_module(device)
            state = module.get_rng_state(device)
            self._global_states.append(lambda: module.set_rng_state(state, device))
        try:
            yield
        finally:
            for restore in self._global_states:
                restore()
