"""Function modes, and which `smoothing` block applies to a thread's torch calls."""

import functools
import threading
from collections.abc import Callable, Sequence
from typing import Any, ParamSpec, TypeVar

import torch
from torch.overrides import TorchFunctionMode

from .private import DROPPED, with_dropped

P = ParamSpec("P")
R = TypeVar("R")


class FunctionMode(TorchFunctionMode):
    def __torch_function__(
        self, func: Any, types: Any, args: Sequence[Any] = (), kwargs: Any = None
    ) -> Any:
        if types and not all(issubclass(kind, torch.Tensor) for kind in types):
            return NotImplemented  # a wrapper, such as a quantised tensor, calls again with tensors
        if func in DROPPED:
            kwargs = with_dropped(func, kwargs or {})
        return self.intercept(func, args, kwargs or {})

    def intercept(self, func: Any, args: Sequence[Any], kwargs: dict[str, Any]) -> Any:
        raise NotImplementedError

    def returning(self, result: Any) -> Any:
        """What a closure that ran under this mode counts as having returned."""
        return result


class _Scope(threading.local):
    active: object = None  # the innermost `smoothing` block


scope = _Scope()


def within(active: object, function: Callable[P, R]) -> Callable[P, R]:
    """Make `function` run under the smoothing block `active`, wherever it is called."""

    def scoped(*args: P.args, **kwargs: P.kwargs) -> R:
        outer, scope.active = scope.active, active
        try:
            return function(*args, **kwargs)
        finally:
            scope.active = outer

    return scoped


def unsmoothed(function: Callable[P, R]) -> Callable[P, R]:
    """Keep the torch calls of `function` exact inside a `smoothing` block."""
    return functools.wraps(function)(within(None, function))
