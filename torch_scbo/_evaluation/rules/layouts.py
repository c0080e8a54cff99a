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
    return _unfolded(input).reshape(*shape)


def flatten(input: Tensor, *args: Any, **kwargs: Any) -> Any:
    return _unfolded(input).flatten(*args, **kwargs)


def add(input: Any, other: Any, **options: Any) -> Any:
    """A shared input that joins its branch takes the branch's layout, and not the reverse."""
    if options or not (_is_large(other) and type(input) is Tensor) or is_batched(input):
        return NotImplemented
    if input.is_nested or input.layout != torch.strided:
        return NotImplemented
    if (input.shape, input.dtype, input.device) != (other.shape, other.dtype, other.device):
        return NotImplemented
    branches = unwrap(other)
    return wrap(branches + torch.empty_like(branches[0]).copy_(input))


def reduce(function: Callable[..., Tensor], input: Tensor, *args: Any, **options: Any) -> Any:
    """Along one dimension, with the others in the order in which they lie."""
    dims = [*args, *options.values()]
    along_one = len(dims) == 1 and type(dims[0]) is int and set(options) <= {"dim"}
    if not (along_one and _is_large(input) and -input.ndim <= dims[0] < input.ndim):
        return NotImplemented
    plain, dim = unwrap(input), dims[0] % input.ndim + 1
    order = sorted(range(plain.ndim), key=plain.stride, reverse=True)
    reduced = function(plain.permute(order), order.index(dim), keepdim=True)
    return wrap(reduced.movedim(tuple(range(plain.ndim)), tuple(order)).squeeze(dim))


def _unfolded(images: Tensor) -> Tensor:
    """Channels last are put in order an image at a time, which stays in the cache."""
    if _is_large(images) and images.ndim == 4:
        by_image = unwrap(images).transpose(0, 1)
        if by_image.stride(2) == 1 < by_image.stride(1) < by_image.stride(0):
            return wrap(by_image.contiguous(), 1)
    return images


def _is_large(value: Any) -> bool:
    return type(value) is Tensor and is_batched(value) and unwrap(value).numel() >= _LARGE
