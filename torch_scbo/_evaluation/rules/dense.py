"""Linear layers and what follows them.

Activations lie in memory as (particle, feature, sample). A shared input then takes one wide
product, and a reduction over a few features runs along whole rows of samples.
"""

from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from ..._host import has_values
from ..batching import is_batched, unwrap, wrap

Halves = tuple[Tensor, Tensor]  # a flat parameter's centre, and one offset from it for each pair
RankOne = tuple[Tensor, Tensor, Tensor]  # a matrix, and each particle's u and v


def linear(input: Tensor, weight: Tensor, bias: Tensor | None = None) -> Tensor:
    if not is_batched(weight) or weight.ndim != 2 or input.layout != torch.strided:
        return F.linear(input, weight, bias)
    weights, features = unwrap(weight), input.shape[-1]
    if is_batched(input):
        output = torch.bmm(weights, unwrap(input).reshape(len(weights), -1, features).mT)
    else:
        output = weights.flatten(0, 1) @ input.reshape(-1, features).T
        output = output.unflatten(0, weights.shape[:2])
    if bias is not None:
        output += (unwrap(bias) if is_batched(bias) else bias).unsqueeze(-1)
    return wrap(_samples_first(output, input))


def mirrored_linear(input: Tensor, weight: Halves, bias: Halves | None) -> Tensor:
    """(W ± Δ)x for each Δ, as Wx ± Δx: one product for two particles. The result is plain."""
    samples = input.reshape(-1, input.shape[-1]).T
    centre, offsets = (half.view(-1, len(samples)) @ samples for half in weight)
    offsets = offsets.view(len(weight[1]), *centre.shape)
    if bias is not None:
        centre += bias[0].unsqueeze(-1)
        offsets += bias[1].unsqueeze(-1)
    output = offsets.new_empty((len(offsets), 2, *centre.shape))
    torch.add(centre, offsets, out=output[:, 0])
    torch.sub(centre, offsets, out=output[:, 1])
    return _samples_first(output.flatten(0, 1), input)


def rank_one_linear(input: Tensor, weight: RankOne, bias: Tensor | None) -> Tensor:
    """(W + u vᵀ)x as Wx + u (vᵀx), so that no particle needs weights of its own."""
    centre, lefts, rights = weight
    if is_batched(input):
        samples = unwrap(input).reshape(len(lefts), -1, input.shape[-1]).mT
        projections = torch.bmm(rights.unsqueeze(1), samples)
        output = torch.bmm(centre.expand(len(lefts), -1, -1), samples)
    else:
        samples = input.reshape(-1, input.shape[-1]).T
        projections, output = (rights @ samples).unsqueeze(1), centre @ samples
    lefts = lefts.unsqueeze(2)
    if bias is not None:  # it is the weight of an input that is always 1
        biases = unwrap(bias) if is_batched(bias) else bias.expand(len(lefts), -1)
        lefts = torch.cat([lefts, biases.unsqueeze(2)], 2)
        projections = F.pad(projections, (0, 0, 0, 1), value=1.0)
    add = output.baddbmm_ if is_batched(input) else output.baddbmm
    return wrap(_samples_first(add(lefts, projections), input))


def rank_one_embedding(indices: Tensor, weight: RankOne) -> Tensor:
    centre, lefts, rights = weight
    flat = indices.reshape(-1)
    rows = torch.addcmul(F.embedding(flat, centre), lefts[:, flat, None], rights.unsqueeze(1))
    return wrap(rows.view(len(rows), *indices.shape, centre.shape[1]))


def _samples_first(output: Tensor, input: Tensor) -> Tensor:
    return output.mT.view(len(output), *input.shape[:-1], output.shape[1])


def view(input: Tensor, *shape: Any, **named: Any) -> Any:
    """A closure may count on a layout that these rules do not keep."""
    if named or not shape or isinstance(shape[0], torch.dtype) or not is_batched(input):
        return NotImplemented
    return input.reshape(*shape)


def tanh(input: Tensor, **options: Any) -> Any:
    return wrap(plain_tanh(unwrap(input))) if is_batched(input) and not options else NotImplemented


def plain_tanh(x: Tensor) -> Tensor:
    """On a CPU, oneDNN's tanh is as accurate as torch's own and can be three times as fast."""
    worthwhile = x.is_cpu and x.dtype == torch.float32 and x.numel() >= 2**15
    if not (worthwhile and has_values(x) and torch.backends.mkldnn.is_available()):
        return x.tanh()
    order = sorted(range(x.ndim), key=x.stride, reverse=True)  # as it lies in memory
    dense = x.permute(order)
    result = dense.reshape(-1).to_mkldnn().tanh_().to_dense().view(dense.shape)
    return result.movedim(tuple(range(x.ndim)), tuple(order))


def layer_norm(
    input: Tensor, shape: Any, weight: Tensor | None, bias: Tensor | None, eps: float
) -> Any:
    """torch's kernel would first copy the features together."""
    usual = weight is not None and bias is not None and input.dtype == weight.dtype
    if not (usual and is_batched(input) and input.dtype.itemsize >= 4 and input.stride(-1) > 1):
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
