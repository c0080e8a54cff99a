"""The two sides of a tensor under vmap.

A closure sees a batched tensor with one particle's shape. Behind it lies a plain tensor with
one more dimension, on which a rule can choose the product and the memory layout itself.
"""

from collections.abc import Callable

from torch import Tensor

from .. import _private

is_batched: Callable[[Tensor], bool] = _private.is_batched


def level() -> int:
    """How many vmaps enclose the caller."""
    return _private.vmap_level() or 0


def unwrap(tensor: Tensor) -> Tensor:
    """The plain tensor behind a batched one, with the particles first."""
    plain, dim = _private.get_unwrapped(tensor), _private.get_batch_dim(tensor)
    return plain.movedim(dim, 0) if dim else plain


def wrap(plain: Tensor, dim: int = 0) -> Tensor:
    return _private.add_batch_dim(plain, dim, 1)


def run(function: Callable[[], Tensor], count: int) -> Tensor:
    """Call `function` under a vmap of `count` particles that share random numbers.

    `torch.vmap` does the same, but flattening its arguments costs a tenth of a small step.
    """
    _private.enter_vmap(count, "same")
    _private.warn_of_slow_operators(False)  # users can do nothing about it
    try:
        result = function()
        return unwrap(result) if is_batched(result) else result.expand(count, *result.shape)
    finally:
        _private.warn_of_slow_operators(True)
        _private.leave_vmap()
