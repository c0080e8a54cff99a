"""Smoothed forms of the elementary nonsmooth functions."""

import operator
from collections.abc import Sequence
from typing import Any, TypeVar

import torch
from torch import Tensor

from .._common import checks
from .kernels import Gap, Kernel, Mu, resolve, softplus_gap
from .scope import unsmoothed

N = TypeVar("N", bound=Tensor | float)


@unsmoothed
def smooth_abs(x: Tensor, mu: Mu, kernel: Kernel = "softplus") -> Tensor:
    """|x|, smoothed."""
    gap = _gap(mu, kernel, x.dtype)
    if gap is None:
        return x.abs()
    distance = _distance(widen(x))
    return _narrow(distance + gap(distance, mu), x.dtype)


@unsmoothed
def smooth_abs_pow(x: Tensor, p: float, mu: Mu, kernel: Kernel = "softplus") -> Tensor:
    """|x|^p for p > 0, smoothed as φ(x, μ)^p."""
    p = checks.number("p", p, positive=True)
    size = smooth_abs(widen(x), mu, kernel)
    if not size.requires_grad:
        return _narrow(size**p, x.dtype)
    # The slope at 0 is infinite for p < 1. It counts as 0 there, as that of torch's norms does.
    is_zero = size == 0
    return _narrow((size.masked_fill(is_zero, 1) ** p).masked_fill(is_zero, 0), x.dtype)


@unsmoothed
def smooth_relu(x: Tensor, mu: Mu, kernel: Kernel = "softplus") -> Tensor:
    """max(x, 0), smoothed as (x + φ(x, μ)) / 2."""
    gap = _gap(mu, kernel, x.dtype)
    if gap is None:
        return x.relu()
    wide = widen(x)
    return _narrow(torch.where(wide < 0, 0, wide) + gap(_distance(wide), mu) / 2, x.dtype)


@unsmoothed
def smooth_maximum(
    x: Tensor | float, y: Tensor | float, mu: Mu, kernel: Kernel = "softplus"
) -> Tensor:
    """The element-wise maximum, smoothed as (x + y + φ(x − y, μ)) / 2."""
    dtype = torch.result_type(x, y)
    x, y = (torch.as_tensor(v, dtype=dtype) if not isinstance(v, Tensor) else v for v in (x, y))
    gap = _gap(mu, kernel, dtype)
    if gap is None:
        return torch.maximum(x, y)
    x, y = widen(x), widen(y)
    swapped = (x < y) | y.isnan()
    upper, lower = torch.where(swapped, y, x), torch.where(swapped, x, y)
    distance = torch.where(upper.isinf(), torch.inf, upper - lower)  # inf − inf is no NaN here
    return _narrow(upper + gap(distance, mu) / 2, dtype)


def smooth_minimum(
    x: Tensor | float, y: Tensor | float, mu: Mu, kernel: Kernel = "softplus"
) -> Tensor:
    """The element-wise minimum, smoothed as (x + y − φ(x − y, μ)) / 2."""
    return -smooth_maximum(-signed(x), -signed(y), mu, kernel)


@unsmoothed
def smooth_clamp(
    x: Tensor,
    min: Tensor | float | None = None,
    max: Tensor | float | None = None,
    mu: Mu = 0.0,
    kernel: Kernel = "softplus",
) -> Tensor:
    """`torch.clamp`, smoothed as min + (x − min)₊ − (x − max)₊."""
    if min is None:
        if max is None:
            raise ValueError("smooth_clamp needs min, max or both")
        return smooth_minimum(x, max, mu, kernel)
    if max is None:
        return smooth_maximum(x, min, mu, kernel)
    floored = smooth_maximum(x, min, 0.0)
    exact = smooth_minimum(floored, max, 0.0)
    gap = _gap(mu, kernel, exact.dtype)
    if gap is None:
        return exact
    x = widen(x.to(exact.dtype))
    low, high = (torch.as_tensor(limit, dtype=x.dtype, device=x.device) for limit in (min, max))
    low = torch.minimum(low, high)  # as in torch, max wins when the limits cross
    inside = torch.where(x < low, low, torch.where(x < high, x, high))
    # inf − inf is no NaN here.
    below, above = (
        torch.where(x.isinf(), torch.inf, _distance(x - limit)) for limit in (low, high)
    )
    rounding = gap(below, mu) - gap(above, mu)
    return _narrow(torch.where(exact.isnan(), torch.nan, inside + rounding / 2), exact.dtype)


@unsmoothed
def smooth_max(
    x: Tensor,
    mu: Mu,
    kernel: Kernel = "softplus",
    *,
    dim: int | Sequence[int] | None = None,
    keepdim: bool = False,
) -> Tensor:
    """`torch.amax`, smoothed by a knockout of `smooth_maximum` pairs.

    For `"softplus"` that is μ logsumexp(x / μ). Other kernels depend on the elements' order,
    by no more than the smoothing itself.
    """
    dims = axes(dim) or tuple(range(x.ndim))
    exact = x.amax(dims, keepdim)
    gap = _gap(mu, kernel, x.dtype)
    if gap is None or x.ndim == 0:
        return exact
    rest = widen(x).movedim(dims, tuple(range(len(dims)))).flatten(0, len(dims) - 1)
    if gap is softplus_gap:
        top = rest.amax(0).detach()
        below = torch.where(top.isinf(), 0, rest - top)
        rest = (top + mu * torch.logsumexp(below / mu, 0)).unsqueeze(0)
    while len(rest) > 1:
        half = len(rest) // 2
        winners = smooth_maximum(rest[:half], rest[half : 2 * half], mu, kernel)
        rest = torch.cat([winners, rest[2 * half :]])
    return _narrow(rest.reshape(exact.shape), x.dtype)


def axes(dim: Any) -> tuple[int, ...]:
    """The axes that torch reads in `dim`, whatever kind of integer or sequence it is."""
    if dim is None:
        return ()
    return tuple(map(operator.index, dim if isinstance(dim, Sequence) else (dim,)))


def signed(x: N) -> N:
    """`x` in a dtype that can be negated and subtracted without wrapping around."""
    if isinstance(x, Tensor) and not x.is_signed():
        return x.long()  # type: ignore[return-value]
    return x


def _gap(mu: Mu, kernel: Kernel, dtype: torch.dtype) -> Gap | None:
    """The kernel's gap function, or None where μ is too small for the dtype to tell from 0."""
    gap = resolve(kernel)
    if dtype.is_complex:
        raise TypeError("smoothing needs real tensors; take .real or torch.view_as_real first")
    tiny = torch.finfo(torch.promote_types(dtype, torch.float32)).tiny
    return gap if checks.number("mu", mu) >= tiny else None


def _distance(x: Tensor) -> Tensor:
    # abs has slope 0 at 0, which would give the smoothed function a wrong curvature there.
    return torch.where(x < 0, -x, x) if x.requires_grad else x.abs()


def widen(x: Tensor) -> Tensor:
    return x if x.dtype in (torch.float32, torch.float64) else x.float()


def _narrow(x: Tensor, dtype: torch.dtype) -> Tensor:
    return x.to(dtype) if dtype != x.dtype and dtype.is_floating_point else x
