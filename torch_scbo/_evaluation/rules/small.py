"""Layers and losses so small that NumPy is done before torch's threads would wake."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._arrays import ONE_THREAD
from ..._smoothing.scope import scope
from ..batching import is_batched, keeps_rounding, unwrap, wrap

_PRODUCT, _ELEMENTS = 2**20, 2**15  # for a whole chunk
_DTYPES = (torch.float32, torch.float64)


def suits_linear(input: Tensor, weights: Tensor, biases: Tensor | None) -> bool:
    count, height, width = weights.shape
    each = height * input.numel()
    if not (0 < each <= ONE_THREAD and each * count <= _PRODUCT and input.shape[-1:] == (width,)):
        return False
    if biases is None:
        return _suits(weights, input)
    return biases.shape == (count, height) and _suits(weights, input, biases)


@np.errstate(all="ignore")
def linear(input: Tensor, weights: Tensor, biases: Tensor | None) -> Tensor:
    """The result is plain, and shaped (particle, feature, sample)."""
    count, height, width = weights.shape
    matrices = weights.numpy()
    columns = None if biases is None else biases.numpy()[:, :, None]
    samples: np.ndarray
    if is_batched(input):
        samples = unwrap(input).numpy().reshape(count, -1, width).swapaxes(1, 2)
    else:
        samples = _shared(input).reshape(-1, width).T
        if columns is not None:  # as the weights of an input that is always 1
            samples = np.concatenate([samples, np.ones_like(samples[:1])])
            matrices, columns = np.concatenate([matrices, columns], 2), None
    output = weights.new_empty((count, height, samples.shape[-1]))
    products = np.matmul(matrices, samples, out=output.numpy())
    if columns is not None:
        products += columns
    return output


@np.errstate(all="ignore")
def mean_error(
    size: Callable[..., np.ndarray],
    input: Tensor,
    target: Tensor,
    reduction: str = "mean",
    **options: Any,
) -> Any:
    """A smoothing block around the step has yet to see the loss, so then it is left to torch."""
    usual = reduction == "mean" and all(option is None for option in options.values())
    if not (usual and is_batched(input)) or is_batched(target) or scope.active is not None:
        return NotImplemented
    outputs = unwrap(input)
    if not (0 < outputs.numel() <= _ELEMENTS and _suits(outputs, target)):
        return NotImplemented
    if input.shape != target.shape:
        return NotImplemented
    errors = size(outputs.numpy() - _shared(target)).reshape(len(outputs), -1)
    # Only along a row of memory does NumPy add in pairs, and so as accurately as torch.
    return wrap(torch.from_numpy(np.ascontiguousarray(errors).sum(1) / errors.shape[1]))


def _shared(tensor: Tensor) -> np.ndarray:
    """It may be the user's, and one that NumPy has seen can never be resized."""
    return tensor.clone().numpy()


def _suits(*tensors: Tensor) -> bool:
    dtype = tensors[0].dtype
    if keeps_rounding() or dtype not in _DTYPES or torch.is_autocast_enabled("cpu"):
        return False
    for tensor in tensors:
        plain = unwrap(tensor) if is_batched(tensor) else tensor
        dense = type(plain) is Tensor and plain.layout == torch.strided and not plain.is_nested
        if not (dense and plain.is_cpu and plain.dtype == dtype) or plain.requires_grad:
            return False
    return True
