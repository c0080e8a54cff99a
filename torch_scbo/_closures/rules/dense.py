"""Linear layers, convolutions, and what follows them.

Activations lie in memory as (particle, feature, sample). A shared input then takes one wide
product, and a reduction over a few features runs along whole rows of samples. Images have their
particles folded into channels-last channels. Other functions here keep to those layouts.
"""

from collections.abc import Callable
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from ..._common.host import autocasts
from ..batching import any_batched, is_batched, unwrap, wrap

RankOne = tuple[Tensor, Tensor, Tensor]  # a matrix, and each particle's u and v
_LARGE = 2**17  # elements, from which the layout matters more than the count of operations
_WIDE = 256  # features, from which they fill a row of memory better than samples do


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
        output = _inner_products(weights.flatten(0, 1), samples)
        output = output.view(*weights.shape[:2], len(samples))
    if biases is not None:
        output += biases.unsqueeze(-1)
    return wrap(_samples_first(output, input))


def _inner_products(rows: Tensor, others: Tensor) -> Tensor:
    """`rows @ others.T`. As a convolution it goes to oneDNN, which unlike MKL also suits AMD."""
    multiplications = rows.numel() * len(others)
    large = multiplications >= 2**24 and torch.backends.mkldnn.is_available()
    usual = type(rows) is Tensor and rows.is_cpu and rows.dtype == torch.float32
    if not (large and usual) or autocasts(rows.device):
        return rows @ others.T
    pixels = rows.contiguous().view(1, len(rows), 1, -1).permute(0, 3, 1, 2)
    return F.conv2d(pixels, others[:, :, None, None]).view(len(others), -1).T


def _samples_first(output: Tensor, input: Tensor) -> Tensor:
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


def batch_norm(input: Tensor, mean: Any, var: Any, weight: Any, bias: Any, **rest: Any) -> Tensor:
    """Running statistics are the consensus model's to update, not the particles'."""
    mean, var = (None, None) if rest["training"] else (mean, var)
    if not any_batched([input, weight, bias]):
        return F.batch_norm(input, mean, var, weight, bias, **rest)
    # Given a weight, torch would hand images to cuDNN, in a way that fails under vmap.
    output, shape = F.batch_norm(input, mean, var, **rest), (-1, *[1] * (input.ndim - 2))
    output = output if weight is None else output * weight.view(shape)
    return output if bias is None else output + bias.view(shape)


def dropout(input: Tensor, p: float = 0.5, training: bool = True, inplace: bool = False) -> Tensor:
    """One mask for all particles. Unlike torch's, it does not depend on the memory layout."""
    if not training or p == 0:
        return input
    mask = torch.empty(input.shape, dtype=input.dtype, device=input.device).bernoulli_(1 - p)
    if p < 1:
        mask /= 1 - p
    return input.mul_(mask) if inplace else input * mask


def rank_one_linear(input: Tensor, weight: RankOne, bias: Tensor | None) -> Tensor:
    """(W + u vᵀ)x as Wx + u (vᵀx), which needs no weights for each particle.

    Wide activations lie as (particle, sample, feature), so that all particles' Wx are one product.
    """
    centre, lefts, rights = weight
    count, (height, width) = len(lefts), centre.shape
    if is_batched(input):
        samples = unwrap(input).reshape(count, -1, width)
        if width >= _WIDE and samples.is_contiguous():
            output = _inner_products(samples.view(-1, width), centre).view(count, -1, height).mT
        else:
            output = torch.bmm(centre.expand(count, -1, -1), samples.mT)
        output.addcmul_(lefts.unsqueeze(2), torch.bmm(rights.unsqueeze(1), samples.mT))
    else:
        samples = input.reshape(-1, width)
        shared = _inner_products(samples, centre).T if height >= _WIDE else centre @ samples.T
        output = torch.addcmul(shared, lefts.unsqueeze(2), (rights @ samples.T).unsqueeze(1))
    if bias is not None:
        output += (unwrap(bias) if is_batched(bias) else bias).unsqueeze(-1)
    return wrap(_samples_first(output, input))


def rank_one_embedding(indices: Tensor, weight: RankOne) -> Tensor:
    centre, lefts, rights = weight
    flat = indices.reshape(-1)
    rows = torch.addcmul(F.embedding(flat, centre), lefts[:, flat, None], rights.unsqueeze(1))
    return wrap(rows.view(len(rows), *indices.shape, centre.shape[1]))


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
