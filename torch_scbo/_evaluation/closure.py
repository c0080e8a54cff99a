"""Calling a user's closure so that every particle of a step meets the same conditions."""

import contextlib
import threading
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from .._common.host import unobserved
from .._common.modes import FunctionMode
from .._common.private import answering_for_transforms, repay_references
from .batching import transforms_are_active
from .generators import Generators
from .results import Reader
from .rules.dense import dropout

_STEPS_BETWEEN_AUDITS = 61  # a prime, so that a closure with a period cannot dodge them


class CannotVectorise(Exception):
    """One call cannot stand for all particles; the message says why."""


class Failed(Exception):
    """The closure raised one of the exceptions that the user asked to catch."""


# What an ordinary call runs instead, so that it does as a vectorised call does. Skipping
# `loss.backward()` also spares other optimizers' gradients.
SUBSTITUTES: dict[Any, Callable[..., Any]] = {
    Tensor.backward: lambda *args, **kwargs: None,
    torch.autograd.backward: lambda *args, **kwargs: None,
    torch.nn.functional.dropout: dropout,
}


def needs_substitute(func: Any, args: Sequence[Any], kwargs: dict[str, Any]) -> bool:
    """Whether torch's own function would do something else."""
    if func is torch.nn.functional.dropout:
        return kwargs["training"] and not (args[0].is_cpu and args[0].is_contiguous())
    return func in SUBSTITUTES


class Substitute(FunctionMode):
    def intercept(self, func: Any, args: Sequence[Any], kwargs: dict[str, Any]) -> Any:
        return SUBSTITUTES.get(func, func)(*args, **kwargs)


class _Eager:
    """Runs compiled modules as Python, for a mode to see, and lets vmap into autograd functions.

    Both switches hold for all threads, so the last to leave turns them back.
    """

    def __init__(self) -> None:
        self._lock, self._users, self._stance = threading.Lock(), 0, contextlib.ExitStack()

    def __enter__(self) -> None:
        with self._lock:
            if not self._users:
                repay_references()
                self._stance.enter_context(torch.compiler.set_stance("force_eager"))
                self._stance.enter_context(answering_for_transforms(transforms_are_active))
            self._users += 1

    def __exit__(self, *exception: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._stance.close()


EAGER = _Eager()


class Closure(NamedTuple):
    """What to call, for a closure that also reports to a trainer."""

    quiet: Callable[[], Any]
    reports_first: bool = False  # whether it keeps what its first call of a step returns
    reporting: Callable[[], Any] | None = None  # for the last call of a step


class Replay:
    """One step's closure. Each call starts from the same random state and the same buffers.

    Otherwise dropout would rank particles by luck, and BatchNorm would learn from all of them.
    """

    def __init__(
        self,
        closure: Closure,
        read: Reader,
        generators: Generators,
        number: int,
        catch: tuple[type[Exception], ...],
    ) -> None:
        self.closure, self._read, self._catch = closure, read, catch
        self.is_last = False
        # The closure's last exception of each kind.
        self.caught: Exception | None = None
        self.uncaught: Exception | None = None
        self.generators, self.number = generators, number
        self.watched = False  # whether `buffers` is complete
        self.buffers: dict[Tensor, Tensor] = {}  # what the closure writes to, and its old value

    def __call__(self, mode: TorchFunctionMode | None = None) -> Tensor:
        self.restore_buffers()
        self.generators.rewind()
        try:
            with mode or contextlib.nullcontext():
                result = ((self.is_last and self.closure.reporting) or self.closure.quiet)()
        except self._catch as error:
            self.caught = error
            raise Failed from error
        except Exception as error:
            self.uncaught = error
            raise
        return self._read(result)

    @property
    def is_audited(self) -> bool:
        """Whether the plain model is due to be compared, though the closure looks the same."""
        return (self.number + 1) % _STEPS_BETWEEN_AUDITS == 0

    def restore_buffers(self) -> None:
        if not self.buffers:
            return
        with unobserved():
            for buffer, value in self.buffers.items():
                if buffer.shape != value.shape:  # observers take their size from the first batch
                    buffer.resize_(value.shape)
                buffer.copy_(value)
