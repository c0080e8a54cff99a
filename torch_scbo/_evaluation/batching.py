"""The two sides of a tensor under vmap.

A closure sees a batched tensor with one particle's shape. Behind it lies a plain tensor with
one more dimension, on which a rule can choose the product and the memory layout itself.
"""

import contextlib
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from .._common import private
from .._common.modes import FunctionMode
from .nesting import leaves

is_batched: Callable[[Tensor], bool] = private.is_batched


def level() -> int:
    """How many vmaps enclose the caller."""
    return private.vmap_level() or 0


def any_batched(values: Sequence[object]) -> bool:
    return any(map(is_batched, leaves(values)))


def unwrap(tensor: Tensor) -> Tensor:
    """The plain tensor behind a batched one, with the particles first."""
    plain, dim = private.get_unwrapped(tensor), private.get_batch_dim(tensor)
    return plain.movedim(dim, 0) if dim else plain


def wrap(plain: Tensor, dim: int = 0) -> Tensor:
    return private.add_batch_dim(plain, dim, 1)


def detach_in_place(tensor: Tensor) -> None:
    """Turn a batched tensor into its first particle's plain one, for whoever holds it."""
    private.swap_contents(tensor, unwrap(tensor)[0].clone())


def run(function: Callable[[], Tensor], count: int) -> Tensor:
    """Call `function` under a vmap of `count` particles that share random numbers.

    `torch.vmap` does the same, but flattening its arguments costs a tenth of a small step.
    """
    _load_vmap()
    private.enter_vmap(count, "same")
    private.warn_of_slow_operators(False)  # users can do nothing about it
    try:
        result = function()
        return unwrap(result) if is_batched(result) else result.expand(count, *result.shape)
    finally:
        private.warn_of_slow_operators(True)
        private.leave_vmap()


@contextlib.contextmanager
def by_call(count: int) -> Iterator[None]:
    """Within `run`, leave its vmap except for the length of each torch call.

    An `autograd.Function` with no rule for vmap refuses to start under one. With no gradients to
    take, its forward is all there is to it, and can run like any other code.
    """
    private.leave_vmap()
    try:
        with _Reentering(count):
            yield
    finally:
        private.enter_vmap(count, "same")


class _Reentering(FunctionMode):
    def __init__(self, count: int) -> None:
        super().__init__()
        self._count = count

    def intercept(self, func: Any, args: Sequence[Any], kwargs: dict[str, Any]) -> Any:
        if level():
            raise RuntimeError("a torch.func transform has taken the particles' level")
        private.enter_vmap(self._count, "same")
        try:
            return func(*args, **kwargs)
        finally:
            private.leave_vmap()


@functools.cache
def _load_vmap() -> None:
    """Its first call in a process replaces some batching rules by ones that round differently."""
    torch.vmap(torch.neg)(torch.empty(1, device="cpu"))
