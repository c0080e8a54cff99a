"""The two sides of a tensor under vmap. Only this file touches functorch's private interface.

A closure sees a batched tensor with one particle's shape. Behind it lies a plain tensor with
one more dimension, on which a rule can choose the product and the memory layout itself.
"""

from collections.abc import Callable

from torch import Tensor
from torch._C import _functorch

is_batched: Callable[[Tensor], bool] = _functorch.is_batchedtensor
_warn_of_slow_operators = _functorch._set_vmap_fallback_warning_enabled  # type: ignore[attr-defined]


def level() -> int:
    """How many vmaps enclose the caller."""
    return _functorch.maybe_current_level() or 0


def unwrap(tensor: Tensor) -> Tensor:
    """The plain tensor behind a batched one, with the particles first."""
    plain, dim = _functorch.get_unwrapped(tensor), _functorch.maybe_get_bdim(tensor)
    return plain.movedim(dim, 0) if dim else plain


def wrap(plain: Tensor, dim: int = 0) -> Tensor:
    return _functorch._add_batch_dim(plain, dim, 1)


def run(function: Callable[[], Tensor], count: int) -> Tensor:
    """Call `function` under a vmap of `count` particles that share random numbers.

    `torch.vmap` does the same, but flattening its arguments costs a tenth of a small step.
    """
    _functorch._vmap_increment_nesting(count, "same")
    _warn_of_slow_operators(False)  # users can do nothing about it
    try:
        result = function()
        return unwrap(result) if is_batched(result) else result.expand(count, *result.shape)
    finally:
        _warn_of_slow_operators(True)
        _functorch._vmap_decrement_nesting()
