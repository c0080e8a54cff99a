"""Layers for mirrored pairs, which need no weights of their own."""

import torch
import torch.nn.functional as F
from torch import Tensor

from ..batching import is_batched, unwrap, wrap
from .dense import inner_products, samples_first

Halves = tuple[Tensor, Tensor]  # a flat parameter's centre, and one offset from it for each pair
RankOne = tuple[Tensor, Tensor, Tensor]  # a matrix, and each particle's u and v
_WIDE = 128  # features, which fill a row of memory as well as samples do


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
    return samples_first(output.flatten(0, 1), input)


def rank_one_linear(input: Tensor, weight: RankOne, bias: Tensor | None) -> Tensor:
    """(W + u vᵀ)x as Wx + u (vᵀx).

    A wide layer keeps torch's layout, in which all particles' Wx are one product.
    """
    centre, lefts, rights = weight
    count, (height, width) = len(lefts), centre.shape
    if is_batched(input):
        samples = unwrap(input).reshape(count, -1, width)
        projections = torch.bmm(rights.unsqueeze(1), samples.mT).mT
        if height >= _WIDE and samples.is_contiguous():
            output = inner_products(samples.view(-1, width), centre).view(count, -1, height)
        else:
            output = torch.bmm(centre.expand(count, -1, -1), samples.mT).mT
        output.addcmul_(lefts.unsqueeze(1), projections)
    else:
        samples = input.reshape(-1, width)
        projections = inner_products(rights, samples).unsqueeze(2)
        shared = (
            inner_products(samples, centre)
            if height >= _WIDE
            else inner_products(centre, samples).T
        )
        output = torch.addcmul(shared, lefts.unsqueeze(1), projections)
    if bias is not None:
        output += unwrap(bias).unsqueeze(1) if is_batched(bias) else bias
    return wrap(output.view(count, *input.shape[:-1], height))


def rank_one_embedding(indices: Tensor, weight: RankOne) -> Tensor:
    centre, lefts, rights = weight
    flat = indices.reshape(-1)
    rows = torch.addcmul(F.embedding(flat, centre), lefts[:, flat, None], rights.unsqueeze(1))
    return wrap(rows.view(len(rows), *indices.shape, centre.shape[1]))
