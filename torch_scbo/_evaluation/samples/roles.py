"""Tells the calls that make a weight from those that are layers, where a weight meets samples.

Only those, and the linear functions between layers, are ever differentiated.
"""

import math
from collections.abc import Sequence
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from .reductions import LOSSES
from .tape import Role, Value


def functions(names: str) -> frozenset[Any]:
    """Each as a function of torch and as a method, in place or not."""
    spellings = [name + end for name in names.split() for end in ("", "_")]
    found = [getattr(home, name, None) for home in (torch, Tensor) for name in spellings]
    return frozenset(func for func in found if callable(func))


# Their first argument holds samples, whatever its shape and wherever it came from.
MODULES = {
    *(F.linear, F.bilinear, F.embedding, F.embedding_bag, F.multi_head_attention_forward),
    *(F.conv1d, F.conv2d, F.conv3d, F.conv_transpose1d, F.conv_transpose2d, F.conv_transpose3d),
    *(F.batch_norm, F.layer_norm, F.group_norm, F.instance_norm, F.rms_norm),
    *functions("lstm gru rnn_tanh rnn_relu lstm_cell gru_cell rnn_tanh_cell rnn_relu_cell"),
}
PRODUCTS = functions("matmul __rmatmul__ mm bmm mv addmm baddbmm addmv einsum tensordot inner")
SUMS = functions("add sub subtract __rsub__")
MULTIPLES = functions("mul multiply")
QUOTIENTS = functions("div divide true_divide")
TRANSPOSES = functions("t transpose swapaxes permute movedim") | {
    getattr(Tensor, name).__get__ for name in ("T", "mT")
}
CASTS = functions(
    "to cpu cuda type type_as float double half bfloat16 long int short char byte bool"
)
COPIES = functions("detach requires_grad") | {Tensor.data.__get__}  # type: ignore[attr-defined]
SLICES = functions("__getitem__ narrow select split chunk unbind tensor_split split_with_sizes")
RESHAPES = TRANSPOSES | functions(
    "view reshape view_as reshape_as flatten unflatten squeeze unsqueeze expand expand_as repeat "
    "contiguous clone"
)
REARRANGEMENTS = CASTS | COPIES | SLICES | RESHAPES | functions("cat")
REORDERINGS = functions("index_select")
_LINEAR = {
    *(SUMS | REARRANGEMENTS | REORDERINGS),
    *functions("neg sum mean _pad_packed_sequence"),
    F.dropout,
}
# These read the shape or the dtype of their last tensor, and none of its values.
_TEMPLATED = functions("to type_as view_as reshape_as expand_as")
_CONSTANTS = functions(
    "zeros ones full empty eye arange zeros_like ones_like full_like empty_like rand_like "
    "randn_like new_zeros new_ones new_full new_empty"
)


def operands_read(func: Any, count: int) -> int:
    """Of a call's `count` tensors, how many it reads the values of."""
    return 0 if func in _CONSTANTS else 1 if func in _TEMPLATED else count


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
    of_nothing = Role.FIXED if func in _CONSTANTS else Role.DATA
    return next((role for role in by_precedence if role in roles), of_nothing)


def passes_gradient(func: Any, input: Value, first: Tensor) -> bool:
    """Whether a layer's gradient may serve the layer that made its `input`.

    The pairs' noise grows with the size of what they shift, so they shift the smaller of the two.
    """
    is_known = any(func in known for known in (MODULES, PRODUCTS, _LINEAR, MULTIPLES, QUOTIENTS))
    return is_known and first.numel() <= math.prod(input.shape)


def _meets_samples(func: Any, given: Sequence[Value], first: Tensor) -> bool:
    roles = [value.role for value in given]
    if Role.OUTPUT in roles or Role.ACTIVATION in roles:
        return True
    if func in MODULES and Role.WEIGHT in roles[1:]:
        return True
    # A weight that is broadcast over data is a gain or a bias. One times a mask is a weight still.
    is_broadcast = all(v.shape != first.shape for v in given if v.role is Role.WEIGHT)
    return Role.DATA in roles and (func in PRODUCTS or is_broadcast)


def _adds_penalty(func: Any, given: Sequence[Value]) -> bool:
    """A penalty is a part of the loss, and may have no useful derivative."""
    return func in SUMS and any(math.prod(v.shape) == 1 and v.sources != v.direct for v in given)


def _is_linear(func: Any, given: Sequence[Value]) -> bool:
    outputs = [index for index, value in enumerate(given) if value.role is Role.OUTPUT]
    if func in MULTIPLES:
        return len(outputs) == 1
    if func in QUOTIENTS:
        return outputs == [0]
    return len(given) == 1 if func in SLICES else func in _LINEAR
