"""The tensors among a call's arguments, which may lie in lists and tuples."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

from torch import Tensor


def leaves(values: Sequence[Any], kind: type = Tensor) -> Iterator[Any]:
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
