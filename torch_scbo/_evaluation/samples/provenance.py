"""Which `Value` each of a closure's tensors is, while a trace runs."""

import dataclasses
import functools
import weakref
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn

from ..._common.caller import line
from ..._common.private import has_storage
from ..._particles.layout import Layout
from .. import batching
from .causes import Cause, Use
from .tape import ACTIVATION, DATA, FIXED, Role, Value


@dataclasses.dataclass
class _View:
    identity: int
    value: Value
    geometry: object  # None once its memory has been written


class Provenance:
    """It goes by memory too, since a write or `as_subclass` can join tensors unseen."""

    def __init__(self, layout: Layout, modules: Mapping[int, nn.Module]) -> None:
        self.parameters = [
            Value(Role.WEIGHT, tuple(p.shape), p.dtype, p.device, frozenset([i]), frozenset([i]))
            for i, p in enumerate(layout.params)
        ]
        self.other_uses: dict[int, Use] = {}  # the first of each trained tensor
        self._index, self._modules = layout.index, modules
        self._known: dict[int, tuple[weakref.ref[Tensor], Value]] = {}
        self._views = weakref.WeakKeyDictionary[Any, list[_View]]()
        for p, value in zip(layout.params, self.parameters, strict=True):
            self._add_view(p, value)

    def of(self, tensor: Tensor) -> Value:
        if (index := self._index.get(id(tensor))) is not None:
            return self.parameters[index]
        if (value := self.noted(tensor)) and value.is_taped:
            return value
        if not (views := self._views_of(tensor)):
            is_fixed = value is None and (
                isinstance(tensor, nn.Parameter) or id(tensor) in self._buffers
            )
            return value or (FIXED if is_fixed else DATA)
        for view in views if value is None else ():
            if view.geometry == _geometry(tensor):
                return view.value
        for view in views:
            self.escape(view.value)
        return ACTIVATION

    def noted(self, tensor: Tensor) -> Value | None:
        reference, value = self._known.get(id(tensor), (None, None))
        return value if reference and reference() is tensor else None

    def note(self, tensor: Tensor, value: Value) -> None:
        if id(tensor) not in self._index:  # as a cast that has nothing to do hands it back
            self._known[id(tensor)] = weakref.ref(tensor), value
            if value.role in (Role.WEIGHT, Role.OUTPUT):
                self._add_view(tensor, value)

    def note_write(self, target: Tensor) -> None:
        """Other views of its memory are no longer what the tape says."""
        for view in self._views_of(target):
            view.geometry = None
            if self._known.get(view.identity, (None, None))[1] is view.value:
                del self._known[view.identity]

    def escape(self, value: Value) -> None:
        """Something reads it that no gradient will flow back through."""
        if value.role is Role.OUTPUT:
            value.is_read = value.is_exposed = True
        for index in value.sources - self.other_uses.keys():
            cause = Cause.TRANSFORM if batching.level() else Cause.NO_DERIVATIVE
            self.other_uses[index] = Use(cause, line())

    @functools.cached_property
    def _buffers(self) -> set[int]:
        return {id(b) for module in self._modules.values() for b in module.buffers(recurse=False)}

    def _views_of(self, tensor: Tensor) -> list[_View]:
        return self._views.get(tensor.untyped_storage(), []) if is_plain(tensor) else []

    def _add_view(self, tensor: Tensor, value: Value) -> None:
        view = _View(id(tensor), value, _geometry(tensor))
        self._views.setdefault(tensor.untyped_storage(), []).append(view)


def is_plain(tensor: Tensor) -> bool:
    return tensor.layout == torch.strided and not tensor.is_nested and bool(has_storage(tensor))


def _geometry(tensor: Tensor) -> object:
    return tensor.storage_offset(), tensor.shape, tensor.stride(), tensor.dtype
