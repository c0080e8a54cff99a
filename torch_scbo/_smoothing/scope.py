"""Which smoothing, if any, applies to the torch calls of this thread."""

import functools
import threading
from collections.abc import Callable
from typing import ParamSpec, TypeVar

P = ParamSpec("P")
R = TypeVar("R")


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
