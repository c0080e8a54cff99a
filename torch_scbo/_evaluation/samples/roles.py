"""Tells the calls that make a weight from those that are layers, where a weight meets samples.

Only those, and the linear functions between layers, are ever differentiated.
"""

import math
from collections.abc import Sequence
from typing import Any

from torch import Tensor

from .families import FAMILIES, family_of
from .functions import CONSTANTS, LINEAR, MULTIPLES, QUOTIENTS, SLICES, SUMS, TEMPLATED
from .reductions import LOSSES
from .tape import Role, Value


def operands_read(func: Any, count: int) -> int:
    """Of a call's `count` tensors, how many it reads the values of."""
    return 0 if func in CONSTANTS else 1 if func in TEMPLATED else count


def role_of(func: Any, given: Sequence[Value], kwargs: dict[str, Any], first: Tensor) -> Role:
    """Of a call's results, from its operands and its `first` result."""
    roles = {value.role for value in given}
    is_smooth = first.is_floating_point() and not kwargs.get("rounding_mode")
    if Role.WEIGHT in roles and _meets_samples(func, given, first):
        is_layer = is_smooth and func not in LOSSES and not _adds_penalty(func, given)
        return Role.OUTPUT if is_layer else Role.ACTIVATION
    if Role.OUTPUT in roles:
        return Role.OUTPUT if is_smooth and _is_linear(func, given) else Role.ACTIVATION
    by_precedence = Role.ACTIVATION, Role.SCALAR, Role.WEIGHT, Role.DATA, Role.FIXED
    of_nothing = Role.FIXED if func in CONSTANTS else Role.DATA
    return next((role for role in by_precedence if role in roles), of_nothing)


def passes_gradient(func: Any, input: Value, first: Tensor) -> bool:
    """Whether a layer's gradient may serve the layer that made its `input`.

    The pairs' noise grows with the size of what they shift, so they shift the smaller of the two.
    """
    is_known = any(func in known for known in (FAMILIES, LINEAR, MULTIPLES, QUOTIENTS))
    return is_known and first.numel() <= math.prod(input.shape)


def _meets_samples(func: Any, given: Sequence[Value], first: Tensor) -> bool:
    roles = [value.role for value in given]
    if Role.OUTPUT in roles or Role.ACTIVATION in roles:
        return True
    if family_of(func).takes_samples_first and Role.WEIGHT in roles[1:]:
        return True
    # A weight that is broadcast over data is a gain or a bias. One times a mask is a weight still.
    is_broadcast = all(v.shape != first.shape for v in given if v.role is Role.WEIGHT)
    return Role.DATA in roles and (family_of(func).is_product or is_broadcast)


def _adds_penalty(func: Any, given: Sequence[Value]) -> bool:
    """A penalty is a part of the loss, and may have no useful derivative."""
    return func in SUMS and any(math.prod(v.shape) == 1 and v.sources != v.direct for v in given)


def _is_linear(func: Any, given: Sequence[Value]) -> bool:
    outputs = [index for index, value in enumerate(given) if value.role is Role.OUTPUT]
    if func in MULTIPLES:
        return len(outputs) == 1
    if func in QUOTIENTS:
        return outputs == [0]
    return len(given) == 1 if func in SLICES else func in LINEAR
