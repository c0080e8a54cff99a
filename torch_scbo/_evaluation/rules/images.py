"""Convolution and pooling, with the particles folded into channels-last channels."""

from collections.abc import Callable
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from ..._smoothing.scope import unsmoothed
from ..batching import is_batched, unwrap, wrap


def conv2d(
    input: Tensor,
    weight: Tensor,
    bias: Tensor | None = None,
    stride: Any = 1,
    padding: Any = 0,
    dilation: Any = 1,
    groups: int = 1,
) -> Any:
    own_bias = bias is None or is_batched(bias)
    if not (is_batched(weight) and own_bias and input.ndim == 4):
        return NotImplemented
    filters = unwrap(weight)
    count = len(filters)
    if is_batched(input):
        input, groups = _fold(input), groups * count
    elif groups != 1:
        return NotImplemented
    # `to`, unlike `contiguous`, also sets the strides of a tensor with a single channel.
    filters = filters.flatten(0, 1).to(memory_format=torch.channels_last)
    bias = None if bias is None else unwrap(bias).flatten()
    return _unfold(F.conv2d(input, filters, bias, stride, padding, dilation, groups), count)


def pool(function: Callable[..., Tensor], input: Tensor, *args: Any, **kwargs: Any) -> Any:
    if not is_batched(input) or input.ndim != 4:
        return NotImplemented
    return _unfold(function(_fold(input), *args, **kwargs), len(unwrap(input)))


def max_pool2d(input: Tensor, kernel_size: Any, **options: Any) -> Any:
    """Over 2 × 2 tiles, as two maxima; torch's kernel would also find where each lies."""
    tiled = _is(kernel_size, 2) and _is(options["stride"] or 2, 2) and _is(options["padding"], 0)
    plain = _is(options["dilation"], 1) and not (options["ceil_mode"] or options["return_indices"])
    if tiled and plain and min(input.shape[-2:], default=0) > 1 and not input.requires_grad:
        return pool(_tile_maxima, input)
    return pool(F.max_pool2d, input, kernel_size, **options)


@unsmoothed
def _tile_maxima(images: Tensor) -> Tensor:
    rows = torch.maximum(images[:, :, :-1:2], images[:, :, 1::2])
    return torch.maximum(rows[..., :-1:2], rows[..., 1::2])


def _is(setting: Any, value: int) -> bool:
    return setting in (value, (value, value))


def _fold(images: Tensor) -> Tensor:
    return unwrap(images).transpose(0, 1).flatten(1, 2)


def _unfold(images: Tensor, count: int) -> Tensor:
    return wrap(images.unflatten(1, (count, -1)), 1)
