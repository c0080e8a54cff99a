"""`smoothing`: torch's own nonsmooth functions, replaced by their smoothed forms."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, Self

import torch
import torch.nn.functional as F
from torch import Tensor

from .._common import checks
from .._common.modes import FunctionMode, scope, unsmoothed
from . import functions, losses
from .functions import Kernel, Mu, resolve


class smoothing:
    """Within this block, unmodified torch code computes its smoothed form.

    It covers these, wherever torch has them as a function, a method or a module, in place too:

    - `abs`, `relu`, `leaky_relu`, `clamp` and its aliases, `hardtanh` and `relu6`;
    - `maximum`, `minimum`, and the values of `max`, `min`, `amax` and `amin`;
    - `l1_loss`, and vector norms with 0 < p ≤ 1.

    All else stays exact: integer and complex tensors, indices, pooling, `sign`, matrix norms,
    TorchScript, other threads, and the insides of other torch functions. The functions of
    `torch_scbo.functional` use their own `mu`. The innermost block decides, so `smoothing(0)`
    makes a part exact again.

    Examples:
        >>> with smoothing(0.25, kernel="sqrt"):
        ...     torch.zeros(()).abs()
        tensor(0.5000)
    """

    def __init__(self, mu: Mu, kernel: Kernel = "softplus") -> None:
        checks.number("mu", mu)
        resolve(kernel)
        self._options = {"mu": mu, "kernel": kernel}
        self._entries: list[tuple[_Mode, object]] = []

    def __enter__(self) -> Self:
        mode = _Mode(self._options).__enter__()
        self._entries.append((mode, scope.active))
        scope.active = mode
        return self

    def __exit__(self, *exception: Any) -> None:
        mode, scope.active = self._entries.pop()
        mode.__exit__(*exception)


class _Mode(FunctionMode):
    def __init__(self, options: dict[str, Any]) -> None:
        super().__init__()
        self.options = options

    def intercept(self, func: Any, args: Sequence[Any], kwargs: dict[str, Any]) -> Any:
        if func in _RULES and scope.active is self and self.options["mu"] > 0:
            return _smoothed_call(func, args, kwargs, self.options)
        return func(*args, **kwargs)


@unsmoothed
def _smoothed_call(func: Any, args: Sequence[Any], kwargs: Any, options: dict[str, Any]) -> Any:
    tensors = [v for v in (*args, *kwargs.values()) if isinstance(v, Tensor)]
    if not any(t.is_floating_point() for t in tensors) or any(t.is_complex() for t in tensors):
        return func(*args, **kwargs)
    rule, in_place = _RULES[func]
    named = {_NUMPY_NAMES.get(name, name): value for name, value in kwargs.items()}
    out = named.pop("out", None)
    if in_place or named.pop("inplace", False):
        out, *rest = args or (named.pop("input"),)
        args = (out.clone(), *rest)  # autograd needs the value from before the write
    result = rule(options, *args, **named)
    if result is NotImplemented:
        return func(*args, **kwargs)
    if out is None:
        return result
    if isinstance(out, Tensor):
        return _write(out, result)
    return type(result)([_write(*pair) for pair in zip(out, result, strict=True)])


def _write(out: Tensor, value: Tensor) -> Tensor:
    return (out if out.numel() else out.resize_(value.shape)).copy_(value)


# Each rule takes the smoothing options, then the arguments of the torch function it stands for.


def _abs(s: Any, input: Tensor) -> Tensor:
    return functions.smooth_abs(input, **s)


def _relu(s: Any, input: Tensor) -> Tensor:
    return functions.smooth_relu(input, **s)


def _leaky_relu(s: Any, input: Tensor, negative_slope: float = 0.01) -> Tensor:
    return _relu(s, input) - negative_slope * _relu(s, -input)


def _clamp(s: Any, input: Tensor, min: Any = None, max: Any = None) -> Tensor:
    return functions.smooth_clamp(input, min, max, **s)


def _clamp_max(s: Any, input: Tensor, max: Any) -> Tensor:
    return _clamp(s, input, None, max)


def _hardtanh(s: Any, input: Tensor, min_val: float = -1.0, max_val: float = 1.0) -> Tensor:
    return _clamp(s, input, min_val, max_val)


def _relu6(s: Any, input: Tensor) -> Tensor:
    return _clamp(s, input, 0.0, 6.0)


def _maximum(sign: int, s: Any, input: Tensor, other: Tensor) -> Tensor:
    return (functions.smooth_maximum if sign > 0 else functions.smooth_minimum)(input, other, **s)


def _amax(sign: int, s: Any, input: Tensor, dim: Any = None, keepdim: bool = False) -> Tensor:
    return sign * functions.smooth_max(sign * input, dim=dim, keepdim=keepdim, **s)


def _max(
    sign: int, s: Any, input: Tensor, dim: Any = None, keepdim: bool = False, other: Any = None
) -> Any:
    if isinstance(dim, Tensor) or other is not None:
        return _maximum(sign, s, input, dim if other is None else other)
    values = _amax(sign, s, input, dim, keepdim)
    if dim is None:
        return values
    exact = (torch.max if sign > 0 else torch.min)(input, dim, keepdim)
    return type(exact)((values, exact.indices))


def _l1_loss(
    s: Any,
    input: Tensor,
    target: Tensor,
    size_average: bool | None = None,
    reduce: bool | None = None,
    reduction: str = "mean",
    weight: Tensor | None = None,
) -> Tensor:
    if size_average is not None or reduce is not None:
        reduction = "none" if reduce is False else "sum" if size_average is False else "mean"
    if weight is None:
        return losses.l1_loss(input, target, reduction=reduction, **s)
    errors = _abs(s, functions.signed(input) - functions.signed(target))
    return F.l1_loss(errors, torch.zeros_like(errors), reduction=reduction, weight=weight)  # type: ignore[call-arg]


def _vector_norm(
    s: Any, input: Tensor, ord: Any = 2, dim: Any = None, keepdim: bool = False, dtype: Any = None
) -> Any:
    if ord is None or isinstance(ord, str) or not 0 < ord <= 1:
        return NotImplemented
    powers = functions.smooth_abs_pow(input.to(dtype or input.dtype), ord, **s)
    return powers.sum(dim, keepdim) ** (1 / ord)


def _norm(
    s: Any, input: Tensor, p: Any = 2, dim: Any = None, keepdim: bool = False, dtype: Any = None
) -> Any:
    return _vector_norm(s, input, p, dim, keepdim, dtype)


def _linalg_norm(
    s: Any,
    input: Tensor,
    ord: Any = None,
    dim: Any = None,
    keepdim: bool = False,
    dtype: Any = None,
) -> Any:
    axes = input.ndim if dim is None else len(functions.axes(dim))
    return _vector_norm(s, input, ord, dim, keepdim, dtype) if axes == 1 else NotImplemented


_NUMPY_NAMES = {"x": "input", "A": "input", "axis": "dim", "keepdims": "keepdim"}

_RULES_BY_NAME: dict[str, Callable[..., Any]] = {
    "abs": _abs,
    "absolute": _abs,
    "relu": _relu,
    "relu6": _relu6,
    "leaky_relu": _leaky_relu,
    "clamp": _clamp,
    "clip": _clamp,
    "clamp_min": _clamp,
    "clamp_max": _clamp_max,
    "hardtanh": _hardtanh,
    "maximum": functools.partial(_maximum, 1),
    "minimum": functools.partial(_maximum, -1),
    "max": functools.partial(_max, 1),
    "min": functools.partial(_max, -1),
    "amax": functools.partial(_amax, 1),
    "amin": functools.partial(_amax, -1),
    "l1_loss": _l1_loss,
    "norm": _norm,
}

# Every spelling that torch has of each name, and whether it works in place.
_RULES: dict[Any, tuple[Callable[..., Any], bool]] = {
    getattr(owner, name + suffix): (rule, bool(suffix))
    for name, rule in _RULES_BY_NAME.items()
    for owner in (torch, Tensor, F)
    for suffix in ("", "_")
    if hasattr(owner, name + suffix)
} | {
    Tensor.__abs__: (_abs, False),
    torch.linalg.vector_norm: (_vector_norm, False),
    torch.linalg.norm: (_linalg_norm, False),
}
