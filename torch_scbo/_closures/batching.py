"""The two sides of a tensor under vmap.

A closure sees a batched tensor with one particle's shape. Behind it lies a plain tensor with
one more dimension, on which a rule can choose the product and the memory layout itself.
"""

import contextlib
import functools
import weakref
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from .._common import private
from .._common.modes import FunctionMode

is_batched: Callable[[Tensor], bool] = private.is_batched
ALWAYS_SHARE = frozenset({Tensor.view, Tensor.view_as})
MAY_SHARE = ALWAYS_SHARE | {
    *(Tensor.reshape, Tensor.reshape_as, Tensor.flatten, Tensor.ravel, Tensor.contiguous),
    *(torch.reshape, torch.flatten, torch.ravel),
}


def leaves(values: Sequence[Any], kind: type = Tensor) -> Iterator[Any]:
    """The tensors among a call's arguments, which may lie in lists and tuples."""
    for value in values:
        if isinstance(value, kind):
            yield value
        elif isinstance(value, list | tuple):
            yield from leaves(value, kind)


def replaced(
    args: Sequence[Any], kwargs: dict[str, Any], by: Callable[[Any], Any], kind: type = Tensor
) -> tuple[list[Any], dict[str, Any]]:
    """The arguments with each of their `leaves` replaced, in that order."""
    positional = [_replaced(value, by, kind) for value in args]
    return positional, {name: _replaced(value, by, kind) for name, value in kwargs.items()}


def _replaced(value: Any, by: Callable[[Any], Any], kind: type) -> Any:
    """As a nested function it would refer to itself, and keep tensors until a collection."""
    if isinstance(value, kind):
        return by(value)
    if isinstance(value, list | tuple) and any(True for _ in leaves(value, kind)):
        items = [_replaced(item, by, kind) for item in value]
        return type(value)(*items) if hasattr(value, "_make") else type(value)(items)
    return value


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


class Aliases:
    """Tensors that may share memory in the plain model and not under vmap, or the other way round.

    Whether `reshape` copies depends on the layout in memory, which vmap and the rules change. That
    only shows if the closure writes to one of the two tensors and then reads the other.
    """

    def __init__(self) -> None:
        self.written = False  # whether the closure wrote to a tensor that has a doubtful alias
        self.stale: weakref.WeakSet[Any] = weakref.WeakSet()
        self._families: weakref.WeakKeyDictionary[Any, weakref.WeakSet[Any]] = (
            weakref.WeakKeyDictionary()
        )

    def relate(self, source: Tensor, result: Tensor) -> None:
        first, second = storage(source), storage(result)
        family = self._families.setdefault(first, weakref.WeakSet())
        family.update((first, second))
        self._families[second] = family

    def note_write(self, tensor: Tensor) -> None:
        target = storage(tensor)
        if (family := self._families.get(target)) is not None:
            self.written = True
            self.stale.update(other for other in family if other is not target)

    def is_stale(self, tensor: Tensor) -> bool:
        return self.written and is_batched(tensor) and storage(tensor) in self.stale


def storage(tensor: Tensor) -> Any:
    while is_batched(tensor):
        tensor = unwrap(tensor)
    return tensor.untyped_storage()
