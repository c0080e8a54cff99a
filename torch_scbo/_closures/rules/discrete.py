"""Quantisers, branches and samplers, which make each particle's own discrete choices."""

from typing import Any

import torch
from torch import Tensor

from ..._common import private
from ..._common.checks import frames, package
from ..batching import is_batched, unwrap, wrap

FUSED = private.observe_and_quantise


def observe_and_quantise(input: Tensor, observes: Tensor, quantises: Tensor, *rest: Any) -> Any:
    """Its form for channels, with every particle's as further channels.

    The next four arguments are the observer's range, scale and zero point, which it writes.
    """
    state, (rate, low, high, axis, by_channel, symmetric) = rest[:4], rest[4:]
    if not is_batched(input):
        return NotImplemented
    values = unwrap(input.movedim(axis, 0) if by_channel else input.unsqueeze(0))
    if all(map(is_batched, state)):
        flat = [unwrap(part).view(-1) for part in state]
    else:  # its first call gives them their size
        flat = [(unwrap(part)[0] if is_batched(part) else part).clone() for part in state]
    rows = values.reshape(values.shape[:2].numel(), -1)
    result = FUSED(rows, observes, quantises, *flat, rate, low, high, 0, True, symmetric)
    result = wrap(result.view(values.shape))
    return result.movedim(0, axis) if by_channel else result.squeeze(0)


def per_tensor(input: Tensor, scale: Any, zero_point: Any, quant_min: int, quant_max: int) -> Any:
    if not (is_batched(input) and input.dtype == torch.float32 and isinstance(scale, Tensor)):
        return NotImplemented
    return _quantised(input, scale.reshape(()), zero_point.reshape(()), quant_min, quant_max)


def per_channel(
    input: Tensor, scale: Tensor, zero_point: Tensor, axis: int, quant_min: int, quant_max: int
) -> Any:
    if not is_batched(input) or input.dtype != torch.float32 or zero_point.is_floating_point():
        return NotImplemented
    last = _quantised(input.movedim(axis, -1), scale, zero_point, quant_min, quant_max)
    return last.movedim(-1, axis)


def _quantised(x: Tensor, scale: Tensor, zero_point: Tensor, low: int, high: int) -> Tensor:
    return ((x * scale.reciprocal()).round() + zero_point).clamp(low, high).sub(zero_point) * scale


def truth(condition: Tensor) -> Any:
    """Torch's observers check their inputs, and as a rule all particles pass."""
    if not (is_batched(condition) and condition.numel() == 1):
        return NotImplemented
    asker = next(frame for frame in frames() if package(frame) != "torch_scbo")
    answers = set(unwrap(condition).bool().flatten().tolist()) if package(asker) == "torch" else ()
    return next(iter(answers)) if len(answers) == 1 else NotImplemented


def multinomial(input: Tensor, num_samples: int, replacement: bool = False, **options: Any) -> Any:
    """As torch draws: the largest odds over exponential numbers, which the particles share."""
    if not is_batched(input) or options or (replacement and num_samples > 1):
        return NotImplemented
    odds = unwrap(input)
    if not ((odds >= 0).all() & odds.isfinite().all() & odds.any(-1).all()):
        return NotImplemented
    races = odds / odds.new_empty(input.shape).exponential_()
    return wrap(
        races.argmax(-1, keepdim=True) if num_samples == 1 else races.topk(num_samples).indices
    )
