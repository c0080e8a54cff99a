"""Kernels for a CPU that are as accurate as torch's usual ones, and often twice as fast."""

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from ..._host import autocasts
from .. import batching

_LARGE_PRODUCT = 2**24  # multiplications
_LARGE_TANH, _THREADED_TANH = 2**15, 2**19  # elements


def inner_products(rows: Tensor, others: Tensor) -> Tensor:
    """`rows @ others.T`. As a convolution it goes to oneDNN, which unlike MKL also suits AMD."""
    large = rows.numel() * len(others) >= _LARGE_PRODUCT
    if not (large and _suits(rows)) or autocasts(rows.device) or batching.keeps_rounding():
        return rows @ others.T
    pixels = rows.contiguous().view(1, len(rows), 1, -1).permute(0, 3, 1, 2)
    return F.conv2d(pixels, others[:, :, None, None]).view(len(others), -1).T


def tanh(x: Tensor, out: Tensor | None = None) -> Tensor:
    """The result may be put in `out`."""
    if x.numel() < _LARGE_TANH or not _suits(x):
        return torch.tanh(x, out=out)
    if x.numel() <= _THREADED_TANH and not (x.requires_grad or batching.keeps_rounding()):
        result = torch.empty_like(x) if out is None else out
        np.tanh(x.numpy(), out=result.numpy())
        return result
    order = sorted(range(x.ndim), key=x.stride, reverse=True)  # as it lies in memory
    dense = x.permute(order)
    result = dense.reshape(-1).to_mkldnn().tanh_().to_dense().view(dense.shape)
    return result.movedim(tuple(range(x.ndim)), tuple(order))


def _suits(x: Tensor) -> bool:
    usual = type(x) is Tensor and x.is_cpu and x.dtype == torch.float32
    return usual and torch.backends.mkldnn.is_available()
