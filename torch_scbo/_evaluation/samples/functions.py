"""Torch's functions, sorted by what they do to a tensor. Those of layers are in `families`."""

from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor


def named(names: str) -> frozenset[Any]:
    """Each as a function of torch and as a method, in place or not."""
    spellings = [name + end for name in names.split() for end in ("", "_")]
    found = [getattr(home, name, None) for home in (torch, Tensor) for name in spellings]
    return frozenset(func for func in found if callable(func))


def name_of(func: Any) -> str:
    return getattr(func, "__qualname__", "call")


SUMS = named("add sub subtract __rsub__")
MULTIPLES = named("mul multiply")
QUOTIENTS = named("div divide true_divide")
TRANSPOSES = named("t transpose swapaxes permute movedim") | {
    getattr(Tensor, name).__get__ for name in ("T", "mT")
}
CASTS = named("to cpu cuda type type_as float double half bfloat16 long int short char byte bool")
COPIES = named("detach requires_grad") | {Tensor.data.__get__}  # type: ignore[attr-defined]
SLICES = named("__getitem__ narrow select split chunk unbind tensor_split split_with_sizes")
RESHAPES = TRANSPOSES | named(
    "view reshape view_as reshape_as flatten unflatten squeeze unsqueeze expand expand_as repeat "
    "contiguous clone"
)
REARRANGEMENTS = CASTS | COPIES | SLICES | RESHAPES | named("cat")
REORDERINGS = named("index_select")
LINEAR = {
    *(SUMS | REARRANGEMENTS | REORDERINGS),
    *named("neg sum mean _pad_packed_sequence"),
    F.dropout,
}
# These read the shape or the dtype of their last tensor, and none of its values.
TEMPLATED = named("to type_as view_as reshape_as expand_as")
CONSTANTS = named(
    "zeros ones full empty eye arange zeros_like ones_like full_like empty_like rand_like "
    "randn_like new_zeros new_ones new_full new_empty"
)
