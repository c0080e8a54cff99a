"""Convolution and pooling, with the particles folded into channels-last channels."""

from collections.abc import Callable
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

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
    if not is_batched(input) or input.ndim != 4 or kwargs.get("return_indices"):
        return NotImplemented
    return _unfold(function(_fold(input), *args, **kwargs), len(unwrap(input)))


def _fold(images: Tensor) -> Tensor:
    return unwrap(images).transpose(0, 1).flatten(1, 2)


def _unfold(images: Tensor, count: int) -> Tensor:
    return wrap(images.unflatten(1, (count, -1)), 1)
