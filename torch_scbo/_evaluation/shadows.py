"""Each particle's own copy of a shared tensor that the closure writes to, as in `total += loss`."""

import weakref
from typing import Any

from torch import Tensor

from . import batching
from .closure import CannotVectorise


class Shadows:
    """They are kept by storage, so that every view of a tensor sees the same writes."""

    def __init__(self, count: int) -> None:
        self._count = count
        self.copies: weakref.WeakKeyDictionary[Any, Tensor] = weakref.WeakKeyDictionary()

    def make(self, tensor: Tensor) -> Tensor:
        storage = tensor.untyped_storage()
        whole = tensor.as_strided((storage.nbytes() // tensor.itemsize,), (1,), 0)
        self.copies[storage] = whole.repeat(self._count, 1)
        return self.of(tensor)

    def of(self, tensor: Tensor) -> Tensor:
        """The batched tensor that stands for `tensor`, or else itself."""
        copies = self.copies.get(tensor.untyped_storage())
        if copies is None:
            return tensor
        if copies.dtype != tensor.dtype:
            raise CannotVectorise("it writes to a tensor and reads it as another dtype")
        shape, strides = (self._count, *tensor.shape), (copies.stride(0), *tensor.stride())
        return batching.wrap(copies.as_strided(shape, strides, tensor.storage_offset()))
