"""The samples' losses, as they stand just before a mean or a sum makes one number of them."""

import inspect
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from .rows import Rows
from .tape import Place, Value

LOSSES = frozenset(
    func
    for name, func in vars(F).items()
    if inspect.isfunction(func)
    and "reduction" in inspect.signature(func).parameters
    and name != "linear_cross_entropy"  # it holds a layer too
)
_MEANS = {torch.mean, Tensor.mean, torch.nanmean, Tensor.nanmean}
_SKIP_NAN = {torch.nansum, Tensor.nansum, torch.nanmean, Tensor.nanmean}
REDUCTIONS = LOSSES | _MEANS | _SKIP_NAN | {torch.sum, Tensor.sum}


class Term(NamedTuple):
    """A reduction, whose `result` is `factor` times the sum of its `elements`."""

    place: Place
    value: Value
    result: Tensor
    elements: Tensor
    factor: Tensor

    @classmethod
    def of(cls, place: Place, value: Value, result: Tensor, elements: Tensor) -> "Term":
        """Class weights and ignored targets change a mean's divisor, so it is read off."""
        total, is_sum = elements.sum(), place.func not in _MEANS | LOSSES
        usual = 1.0 if is_sum else 1 / max(1, elements.numel())
        cancels = total.abs() <= 1e-3 * elements.abs().sum()
        return cls(
            place, value, result, elements, (result.sum() / total).masked_fill(cancels, usual)
        )


def elements_of(func: Any, args: Sequence[Any], kwargs: dict[str, Any]) -> Tensor:
    """What one of the `REDUCTIONS` adds up."""
    if func in LOSSES:
        plain = {name: v for name, v in kwargs.items() if name not in ("size_average", "reduce")}
        elements = func(*args, **plain | {"reduction": "none"})
        if func is F.ctc_loss and kwargs["reduction"] == "mean":
            elements = elements / torch.as_tensor(args[3]).to(elements).clamp(min=1)
    else:
        elements = args[0] if args else kwargs["input"]
    elements = elements.to(torch.promote_types(elements.dtype, torch.float32), copy=True)
    return elements.where(~elements.isnan(), 0) if func in _SKIP_NAN else elements


def by_sample(elements: Tensor, rows: Rows) -> Tensor:
    """The sum of each sample's elements."""
    parts = elements.reshape(rows.shape).movedim(rows.axis, 0)
    return parts if parts.ndim == 1 else parts.flatten(1).sum(1)
