"""Linear layers and what follows them.

Activations lie in memory as (particle, feature, sample). A shared input then takes one wide
product, and a reduction over a few features runs along whole rows of samples.
"""

from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from ..._common.host import autocasts
from ..batching import is_batched, unwrap, wrap

_LARGE_PRODUCT = 2**24  # multiplications


def linear(input: Tensor, weight: Tensor, bias: Tensor | None = None) -> Tensor:
    usual = weight.ndim == 2 and input.layout == torch.strided and input.numel()
    if not (is_batched(weight) and usual and (bias is None or bias.shape == weight.shape[:1])):
        return F.linear(input, weight, bias)
    weights, features = unwrap(weight), input.shape[-1]
    biases = unwrap(bias) if bias is not None and is_batched(bias) else bias
    if is_batched(input):
        output = torch.bmm(weights, unwrap(input).reshape(len(weights), -1, features).mT)
    else:
        samples = input.reshape(-1, features)
        output = inner_products(weights.flatten(0, 1), samples)
        output = output.view(*weights.shape[:2], len(samples))
    if biases is not None:
        output += biases.unsqueeze(-1)
    return wrap(samples_first(output, input))


def inner_products(rows: Tensor, others: Tensor) -> Tensor:
    """`rows @ others.T`. As a convolution it goes to oneDNN, which unlike MKL also suits AMD."""
    large = rows.numel() * len(others) >= _LARGE_PRODUCT and torch.backends.mkldnn.is_available()
    usual = type(rows) is Tensor and rows.is_cpu and rows.dtype == torch.float32
    if not (large and usual) or autocasts(rows.device):
        return rows @ others.T
    pixels = rows.contiguous().view(1, len(rows), 1, -1).permute(0, 3, 1, 2)
    return F.conv2d(pixels, others[:, :, None, None]).view(len(others), -1).T


def samples_first(output: Tensor, input: Tensor) -> Tensor:
    rows = output.mT
    return rows if input.ndim == 2 else rows.view(len(rows), *input.shape[:-1], rows.shape[2])


def layer_norm(
    input: Tensor, shape: Any, weight: Tensor | None, bias: Tensor | None, eps: float
) -> Any:
    """torch's kernel would first copy the features together."""
    usual = weight is not None and bias is not None and input.dtype == weight.dtype
    if not (usual and is_batched(input) and input.stride(-1) > 1):
        return NotImplemented
    if tuple(shape) != input.shape[-1:]:
        return NotImplemented
    centred = input - input.mean(-1, keepdim=True)
    centred *= (centred * centred).mean(-1, keepdim=True).add_(eps).rsqrt_()
    return centred.mul_(weight).add_(bias)  # type: ignore[arg-type]


def cross_entropy(
    input: Tensor,
    target: Tensor,
    weight: Tensor | None = None,
    size_average: bool | None = None,
    ignore_index: int = -100,
    reduce: bool | None = None,
    reduction: str = "mean",
    label_smoothing: float = 0.0,
) -> Any:
    usual = weight is None and size_average is None and reduce is None and not label_smoothing
    labels = not (is_batched(target) or target.is_floating_point())
    if not (usual and labels and is_batched(input) and input.ndim == 2):
        return NotImplemented
    logits = unwrap(input).mT
    losses = F.cross_entropy(
        logits, target.expand(len(logits), -1), ignore_index=ignore_index, reduction="none"
    )
    if reduction == "none":
        return wrap(losses)
    total = losses.sum(1)
    return wrap(total if reduction == "sum" else total / (target != ignore_index).sum())


def batch_norm(
    input: Tensor, running_mean: Tensor | None, running_var: Tensor | None, **options: Any
) -> Any:
    """Running statistics are the consensus model's to update, not the particles'."""
    return F.batch_norm(input, None, None, **options) if options["training"] else NotImplemented


def dropout(input: Tensor, p: float = 0.5, training: bool = True, inplace: bool = False) -> Tensor:
    """One mask for all particles. Unlike torch's, it does not depend on the memory layout."""
    if not training or p == 0:
        return input
    mask = torch.empty(input.shape, dtype=input.dtype, device=input.device).bernoulli_(1 - p)
    if p < 1:
        mask /= 1 - p
    return input.mul_(mask) if inplace else input * mask
