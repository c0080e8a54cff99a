"""Tensors that may share memory in the plain model and not here, or the other way round.

Whether `reshape` copies depends on the layout in memory, which vmap and the rules change. That
only shows if the closure writes to one of the two tensors and then reads the other.
"""

import weakref
from typing import Any

import torch
from torch import Tensor

from . import batching

ALWAYS_SHARE = frozenset({Tensor.view, Tensor.view_as})
MAY_SHARE = ALWAYS_SHARE | {
    *(Tensor.reshape, Tensor.reshape_as, Tensor.flatten, Tensor.ravel, Tensor.contiguous),
    *(torch.reshape, torch.flatten, torch.ravel),
}


class Aliases:
    """Follows the storages of batched tensors through one call of a closure."""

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
        return self.written and batching.is_batched(tensor) and storage(tensor) in self.stale


def storage(tensor: Tensor) -> Any:
    while batching.is_batched(tensor):
        tensor = batching.unwrap(tensor)
    return tensor.untyped_storage()
