"""Straight-through estimators, for the steps in whatever makes a weight.

A rounding, a sign or a comparison has no useful derivative, and its smoothed form has. So each
keeps its value and takes that form's derivative. Masks and integers are floats that have one too.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..._common import private
from .functions import CASTS, MULTIPLES, RESHAPES, SUMS, named

ROUNDINGS = named("round floor ceil trunc fix") | {
    private.quantise_per_tensor,
    private.quantise_per_channel,
}
SIGNS = named("sign sgn")
ABOVE = named("gt ge greater greater_equal __gt__ __ge__")
BELOW = named("lt le less less_equal __lt__ __le__")
_LOGIC: dict[Any, Callable[..., Tensor]] = {
    **dict.fromkeys(named("__and__ logical_and"), torch.mul),
    **dict.fromkeys(named("__or__ logical_or"), lambda a, b: a + b - a * b),
    **dict.fromkeys(named("__invert__ logical_not"), lambda a: 1 - a),
}
_ARITHMETIC = SUMS | MULTIPLES | RESHAPES | named("neg clamp clip")
_FILLS = named("masked_fill __setitem__")
STEPS = ROUNDINGS | SIGNS | ABOVE | BELOW
# Those that hand a derivative on even where their result is a mask or an integer.
CARRIERS = ABOVE | BELOW | _LOGIC.keys() | _ARITHMETIC | _FILLS | CASTS | named("where")


def surrogate(func: Any, args: list[Any], kwargs: dict[str, Any], has_masks: bool) -> Any:
    """A smooth stand-in for the call, or None where torch's own derivative is the one to take."""
    if kwargs.get("rounding_mode"):
        return args[0] / args[1]
    if func in CASTS or (func in ROUNDINGS and len(args) == 1):
        return args[0]
    if func in SIGNS:
        return _soft_sign(args[0])
    if len(args) == 2 and (func in ABOVE or func in BELOW):
        return _soft_sign(args[0] - args[1]) / (2 if func in ABOVE else -2)
    if not has_masks:
        return None
    if func in _LOGIC:
        return _LOGIC[func](*(1.0 * arg for arg in args))
    if func in _ARITHMETIC:
        return func(1.0 * args[0], *(_as_numbers(arg) for arg in args[1:]), **kwargs)
    if func is torch.where and len(args) == 3:
        return _choice(*args)
    if func is Tensor.where and len(args) == 3:
        return _choice(args[1], args[0], args[2])
    if func in _FILLS and len(args) == 3 and getattr(args[2], "ndim", 0) == 0:
        return _choice(args[1], args[2], args[0])
    return None


def _as_numbers(arg: Any) -> Any:
    return 1.0 * arg if isinstance(arg, Tensor) else arg


def _choice(mask: Any, if_set: Any, otherwise: Any) -> Tensor | None:
    if not (isinstance(mask, Tensor) and mask.is_floating_point()):
        return None
    jump = torch.as_tensor(if_set - otherwise).detach().nan_to_num(0, 0, 0)
    return torch.where(mask.bool(), if_set, otherwise) + mask * jump


def _soft_sign(gap: Tensor) -> Tensor:
    """Smoothed over the gaps' own scatter, so a step that lies far from all of them stays flat."""
    if gap.numel() == 1:
        return 0 * gap
    scatter, size = gap.detach().std(), gap.detach().abs().mean()
    return torch.tanh(gap / (2 * scatter.where(scatter > 0, size.where(size > 0, 1.0))))
