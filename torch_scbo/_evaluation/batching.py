"""The two sides of a tensor under vmap.

A closure sees a batched tensor with one particle's shape. Behind it lies a plain tensor with
one more dimension, on which a rule can choose the product and the memory layout itself.
"""

import functools
import sys
import threading
from collections.abc import Callable, Sequence

import torch
from torch import Tensor
from torch.autograd import Function

from .._common import private
from .nesting import leaves

is_batched: Callable[[Tensor], bool] = private.is_batched

_APPLY = Function.apply.__func__.__code__  # type: ignore[attr-defined]


class _Thread(threading.local):
    is_running = False


_thread = _Thread()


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


def transforms_are_active() -> bool:
    """Torch's answer, except to an `autograd.Function` that has no rule for vmap.

    With no gradients to take, its forward is all there is to it, and can run like any other code.
    """
    caller = sys._getframe(1)
    if caller.f_code is _APPLY and _thread.is_running and level() == 1:
        function = caller.f_locals["cls"]
        return torch.is_grad_enabled() or function.vmap is not Function.vmap
    return bool(private.transforms_are_active())


def run(function: Callable[[], Tensor], count: int) -> Tensor:
    """Call `function` under a vmap of `count` particles that share random numbers.

    `torch.vmap` does the same, but flattening its arguments costs a tenth of a small step.
    """
    _load_vmap()
    private.enter_vmap(count, "same")
    private.warn_of_slow_operators(False)  # users can do nothing about it
    private.allow_plain_functions(True)
    _thread.is_running = True
    try:
        result = function()
        return unwrap(result) if is_batched(result) else result.expand(count, *result.shape)
    finally:
        _thread.is_running = False
        private.allow_plain_functions(False)
        private.warn_of_slow_operators(True)
        private.leave_vmap()


@functools.cache
def _load_vmap() -> None:
    """Its first call in a process replaces some batching rules by ones that round differently."""
    torch.vmap(torch.neg)(torch.empty(1, device="cpu"))
