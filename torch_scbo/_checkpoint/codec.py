"""Dataclasses as the tensors, numbers and plain containers that `weights_only=True` accepts."""

import dataclasses
import enum
import types
import typing
from collections.abc import Callable, Collection, Mapping
from typing import Any

from torch import Tensor


def encode(value: Any, without: Collection[str] = ()) -> Any:
    """A dataclass becomes a dict of its fields, and a mapping a list of its pairs."""
    if dataclasses.is_dataclass(value):
        return {name: encode(getattr(value, name)) for name in _names(value) if name not in without}
    if isinstance(value, Mapping):
        return encode([*value.items()])
    if isinstance(value, list | tuple | frozenset):
        return [*map(encode, sorted(value) if isinstance(value, frozenset) else value)]
    if isinstance(value, Tensor) and value.is_inference():  # a loader may write to it
        return value.clone()
    return value.value if isinstance(value, enum.Enum) else value


def decode(kind: Any, saved: Any, place: Callable[[Tensor], Tensor], **given: Any) -> Any:
    """The inverse, by the annotations of `kind`. The fields that are `given` were not saved."""
    origin, arguments = typing.get_origin(kind), typing.get_args(kind)
    if origin is types.UnionType:
        if saved is None and types.NoneType in arguments:
            return None
        records = (k for k in arguments if dataclasses.is_dataclass(k) and {*_names(k)} == {*saved})
        plain = type(saved) if type(saved) in arguments else arguments[0]
        return decode(next(records, plain), saved, place)
    if dataclasses.is_dataclass(kind):
        hints, names = typing.get_type_hints(kind), [n for n in _names(kind) if n not in given]
        return kind(**{n: decode(hints[n], saved[n], place) for n in names}, **given)  # type: ignore[operator]
    if origin is Mapping:
        return {decode(arguments[0], k, place): decode(arguments[1], v, place) for k, v in saved}
    if origin is not None:
        items = [decode(arguments[0], item, place) for item in saved]
        return origin(items) if origin in (tuple, frozenset) else items
    return place(saved) if kind is Tensor else kind(saved)


def _names(record: Any) -> list[str]:
    return [field.name for field in dataclasses.fields(record)]
