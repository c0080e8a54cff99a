"""Functions that would otherwise run across the layout that other rules chose."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..batching import is_batched, unwrap, wrap

_LARGE = 2**17  # elements, from which the layout matters more than the count of operations


def view(input: Tensor, *shape: Any, **named: Any) -> Any:
    """A closure may count on a layout that these rules do not keep."""
    if named or not shape or isinstance(shape[0], torch.dtype) or not is_batched(input):
        return NotImplemented
    return input.reshape(*shape)


def contiguous(input: Tensor, memory_format: Any = None) -> Any:
    """Under vmap there is no other format to ask for, and no value depends on it."""
    return input.contiguous() if is_batched(input) else NotImplemented


def particles_first(func: Callable[..., Tensor], *args: Any, **kwargs: Any) -> Tensor:
    """For vmap's own rules that fail on any layout but the plain one."""

    def plain(value: Any) -> Any:
        has_particles = isinstance(value, Tensor) and is_batched(value)
        return wrap(unwrap(value).contiguous()) if has_particles else value

    return func(*map(plain, args), **kwargs)


def add(input: Any, other: Any, **options: Any) -> Any:
    """A shared input that joins its branch takes the branch's layout, and not the reverse."""
    if options or not (type(input) is type(other) is Tensor and is_batched(other)):
        return NotImplemented
    if is_batched(input) or input.is_nested or input.layout != torch.strided:
        return NotImplemented
    if (input.shape, input.dtype, input.device) != (other.shape, other.dtype, other.device):
        return NotImplemented
    if (branches := unwrap(other)).numel() < _LARGE:
        return NotImplemented
    return wrap(branches + torch.empty_like(branches[0]).copy_(input))


def rename(input: Tensor, *names: Any, **renamed: Any) -> Any:
    """Brevitas drops the names of axes, which a batched tensor never has."""
    return input[...] if is_batched(input) and names == (None,) else NotImplemented
