"""What an ordinary call of a closure runs in place of torch's own, to match a vectorised call."""

import contextlib
import threading
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from .._common.modes import FunctionMode
from .._common.private import answering_for_transforms, repay_references
from .batching import transforms_are_active
from .rules.dense import dropout

# Skipping `loss.backward()` also spares other optimizers' gradients.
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
