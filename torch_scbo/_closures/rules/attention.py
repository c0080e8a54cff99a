"""Attention as plain products: the fused kernels have no form for a batch of weights."""

import math
from typing import Any

import torch
from torch import Tensor

from ..batching import any_batched
from .dense import dropout, linear

_MAX_SCORES = 2**21  # per particle, beyond which queries are taken in blocks


def scaled_dot_product_attention(
    query: Tensor,
    key: Tensor,
    value: Tensor,
    attn_mask: Tensor | None = None,
    dropout_p: float = 0.0,
    is_causal: bool = False,
    scale: float | None = None,
    enable_gqa: bool = False,
) -> Any:
    if not any_batched([query, key, value, attn_mask]):
        return NotImplemented
    if enable_gqa:
        key, value = (t.repeat_interleave(query.size(-3) // t.size(-3), -3) for t in (key, value))
    if attn_mask is not None and attn_mask.dtype == torch.bool:
        attn_mask = _additive(~attn_mask, query)
    if is_causal:
        shape = query.size(-2), key.size(-2)
        future = _additive(torch.ones(shape, dtype=torch.bool, device=query.device).triu(1), query)
        attn_mask = future if attn_mask is None else attn_mask + future
    mask = None if attn_mask is None else torch.atleast_2d(attn_mask)
    return _attend(query, key, value, mask, dropout_p, scale)


def multi_head_attention(
    query: Tensor,
    key: Tensor,
    value: Tensor,
    width: int,
    heads: int,
    in_weight: Tensor | None,
    in_bias: Tensor | None,
    bias_k: Tensor | None,
    bias_v: Tensor | None,
    add_zero_attn: bool,
    rate: float,
    out_weight: Tensor,
    out_bias: Tensor | None,
    **options: Any,
) -> Any:
    unusual = [bias_k, bias_v, options.get("static_k"), options.get("static_v")]
    if in_weight is None or add_zero_attn or query.ndim != 3 or any(t is not None for t in unusual):
        return NotImplemented
    given = query, key, value, in_weight, in_bias, out_weight, out_bias, *options.values()
    if not any_batched(given):
        return NotImplemented  # a shared result must have torch's own layout
    length, batch = query.shape[:2]
    biases = (None,) * 3 if in_bias is None else in_bias.chunk(3)
    q, k, v = (
        linear(x.transpose(0, 1), weight, bias).unflatten(-1, (heads, -1)).transpose(1, 2)
        for x, weight, bias in zip((query, key, value), in_weight.chunk(3), biases, strict=True)
    )
    mask, pairs = None, options.get("attn_mask")
    # Torch takes the hint for the mask itself, unless it needs the weights or has padding to add.
    hinted = not options.get("need_weights", True) and options.get("key_padding_mask") is None
    if options.get("is_causal") and hinted and pairs is not None:
        pairs = torch.ones(pairs.shape[-2:], dtype=torch.bool, device=q.device).triu(1)
    if pairs is not None:
        mask = _additive(pairs if pairs.ndim == 2 else pairs.unflatten(0, (batch, heads)), q)
    if (padding := options.get("key_padding_mask")) is not None:
        padding = _additive(padding[:, None, None], q)
        mask = padding if mask is None else mask + padding
    rate = rate if options.get("training", True) else 0.0

    weights = None
    if options.get("need_weights", True):
        weights = dropout(_scores(q * q.size(-1) ** -0.5, k, mask, 1.0).softmax(-2).mT, rate)
        mixed = weights @ v
        if options.get("average_attn_weights", True):
            weights = weights.mean(1)
    else:
        mixed = _attend(q, k, v, mask, rate, None)
    output = linear(mixed.transpose(1, 2).reshape(batch, length, width), out_weight, out_bias)
    return output.transpose(0, 1), weights


def _additive(hidden: Tensor, like: Tensor) -> Tensor:
    if hidden.dtype != torch.bool:
        return hidden
    return torch.where(hidden, -math.inf, 0.0).to(like.dtype)


def _scores(q: Tensor, k: Tensor, mask: Tensor | None, scale: float | None) -> Tensor:
    """Shaped (..., key, query), so that the softmax runs along whole rows of queries."""
    scores = (k @ q.mT).mul_(q.size(-1) ** -0.5 if scale is None else scale)
    return scores if mask is None else scores + mask.mT


def _attend(
    q: Tensor, k: Tensor, v: Tensor, mask: Tensor | None, rate: float, scale: float | None
) -> Tensor:
    if q.itemsize < 4:  # as in torch, since the scores may overflow where the result does not
        return _attend(q.float(), k.float(), v.float(), mask, rate, scale).to(q.dtype)
    length = q.size(-2)
    if not rate and length > 1 and q.shape[:-1].numel() * k.size(-2) > _MAX_SCORES:
        masks = mask.chunk(2, -2) if mask is not None and mask.size(-2) > 1 else (mask, mask)
        halves = zip(q.chunk(2, -2), masks, strict=True)
        return torch.cat([_attend(part, k, v, m, rate, scale) for part, m in halves], -2)
    weights = _scores(q, k, mask, scale).softmax(-2).mT
    if mask is not None:  # as in torch, a query that may see nothing gives zeros
        weights = weights.masked_fill((mask == -math.inf).all(-1, keepdim=True), 0)
    return (v.mT @ dropout(weights, rate).mT).mT  # both factors then lie as they are read
