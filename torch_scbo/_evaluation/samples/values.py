"""What a taped call's result inherits from its operands."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ..._particles.layout import Layout
from .families import family_of
from .functions import REARRANGEMENTS, SLICES, TRANSPOSES
from .keys import LayerKey
from .straight_through import CARRIERS, STEPS
from .tape import ACTIVATION, Role, Value


def made(role: Role, func: Any, given: Sequence[Value], result: Tensor, layout: Layout) -> Value:
    if role is Role.OUTPUT and not result.is_floating_point():  # such as sequences' lengths
        return ACTIVATION
    value = Value(role, tuple(result.shape), result.dtype, result.device)
    weights = [weight for weight in given if weight.role is Role.WEIGHT]
    if role is Role.WEIGHT:
        _derive(value, func, weights)
    elif role is Role.OUTPUT and weights:
        # A layer goes by the largest trained tensor behind each of its first two weights.
        first, *rest = (max(sorted(w.sources), key=layout.sizes.__getitem__) for w in weights)
        kind = family_of(func).name or getattr(func, "__name__", "call")
        value.key = LayerKey(kind, first, rest[0] if rest else None)
        value.moments = _moments(result)
    elif role is Role.OUTPUT:
        value.key, value.moments = next((v.key, v.moments) for v in given if v.key)
    return value


def _derive(value: Value, func: Any, weights: list[Value]) -> None:
    size = math.prod(value.shape)
    is_index = not (value.dtype and value.dtype.is_floating_point) and func not in CARRIERS
    for weight in weights:
        value.sources |= weight.sources
        value.blocked |= weight.sources if is_index and size > 1 else weight.blocked
        if not is_index and (size >= math.prod(weight.shape) or func in SLICES):
            value.direct |= weight.direct
        value.is_derived |= weight.is_derived or func not in REARRANGEMENTS
        value.is_quantised |= weight.is_quantised or func in STEPS
    largest = max(weights, key=lambda weight: math.prod(weight.shape))
    value.is_transposed = largest.is_transposed != (func in TRANSPOSES)


def _moments(output: Tensor) -> Tensor:
    numbers = output.detach().to(torch.promote_types(output.dtype, torch.float32))
    numbers = numbers.nan_to_num(0, 0, 0).flatten()
    mean = numbers.mean()
    return torch.stack([mean, numbers.sub_(mean).dot(numbers) / len(numbers)])
