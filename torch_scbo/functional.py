"""Smoothed nonsmooth functions and losses.

Each takes the smoothing parameter `mu` and a `kernel`, the function φ(s, μ) that stands for |s|:

- `"softplus"`: μ ln(2 + e^(−s/μ) + e^(s/μ)), at most μ ln 4 above |s|;
- `"sqrt"`: √(s² + 4μ²), at most 2μ above |s|;
- the result of `density_kernel`.

`mu=0` gives the exact function, and `mu > 0` a twice differentiable one.
"""

import warnings
from collections.abc import Iterable, Sequence

import torch
from torch import Tensor

from . import _checks
from ._smoothing.convolution import mollify
from ._smoothing.kernels import Gap, Kernel, Mu, density_kernel, resolve, softplus_gap
from ._smoothing.scope import unsmoothed

__all__ = [
    "density_kernel",
    "hinge_loss",
    "l1_loss",
    "lp_loss",
    "lp_penalty",
    "mollify",
    "quantile_loss",
    "smooth_abs",
    "smooth_abs_pow",
    "smooth_clamp",
    "smooth_max",
    "smooth_maximum",
    "smooth_minimum",
    "smooth_relu",
]


@unsmoothed
def smooth_abs(x: Tensor, mu: Mu, kernel: Kernel = "softplus") -> Tensor:
    """|x|, smoothed."""
    gap = _gap(mu, kernel, x.dtype)
    if gap is None:
        return x.abs()
    distance = _distance(_widen(x))
    return _narrow(distance + gap(distance, mu), x.dtype)


@unsmoothed
def smooth_abs_pow(x: Tensor, p: float, mu: Mu, kernel: Kernel = "softplus") -> Tensor:
    """|x|^p for p > 0, smoothed as φ(x, μ)^p."""
    p = _checks.number("p", p, positive=True)
    return _narrow(smooth_abs(_widen(x), mu, kernel) ** p, x.dtype)


@unsmoothed
def smooth_relu(x: Tensor, mu: Mu, kernel: Kernel = "softplus") -> Tensor:
    """max(x, 0), smoothed as (x + φ(x, μ)) / 2."""
    gap = _gap(mu, kernel, x.dtype)
    if gap is None:
        return x.relu()
    wide = _widen(x)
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
    x, y = _widen(x), _widen(y)
    upper, lower = torch.where(x < y, y, x), torch.where(x < y, x, y)
    distance = torch.where(upper.isinf(), torch.inf, upper - lower)  # inf − inf is no NaN here
    return _narrow(upper + gap(distance, mu) / 2, dtype)


def smooth_minimum(
    x: Tensor | float, y: Tensor | float, mu: Mu, kernel: Kernel = "softplus"
) -> Tensor:
    """The element-wise minimum, smoothed as (x + y − φ(x − y, μ)) / 2."""
    return -smooth_maximum(-x, -y, mu, kernel)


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
    x = _widen(x.to(exact.dtype))
    low, high = (torch.as_tensor(limit, dtype=x.dtype, device=x.device) for limit in (min, max))
    low = torch.minimum(low, high)  # as in torch, max wins when the limits cross
    inside = torch.where(x < low, low, torch.where(x < high, x, high))
    rounding = gap(_distance(x - low), mu) - gap(_distance(x - high), mu)
    return _narrow(inside + rounding / 2, exact.dtype)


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
    dims = (dim,) if isinstance(dim, int) else tuple(dim or range(x.ndim))
    exact = x.amax(dims, keepdim)
    gap = _gap(mu, kernel, x.dtype)
    if gap is None or x.ndim == 0:
        return exact
    rest = _widen(x).movedim(dims, tuple(range(len(dims)))).flatten(0, len(dims) - 1)
    if gap is softplus_gap:
        top = rest.amax(0).detach()
        below = torch.where(top.isinf(), 0, rest - top)
        rest = (top + mu * torch.logsumexp(below / mu, 0)).unsqueeze(0)
    while len(rest) > 1:
        half = len(rest) // 2
        winners = smooth_maximum(rest[:half], rest[half : 2 * half], mu, kernel)
        rest = torch.cat([winners, rest[2 * half :]])
    return _narrow(rest.reshape(exact.shape), x.dtype)


def l1_loss(
    input: Tensor,
    target: Tensor,
    *,
    mu: Mu = 0.0,
    kernel: Kernel = "softplus",
    reduction: str = "mean",
) -> Tensor:
    """|input − target|, smoothed."""
    _warn_of_broadcast(input, target)
    return _reduce(smooth_abs(input - target, mu, kernel), reduction)


def lp_loss(
    input: Tensor,
    target: Tensor,
    p: float = 0.5,
    *,
    mu: Mu = 0.0,
    kernel: Kernel = "softplus",
    reduction: str = "mean",
) -> Tensor:
    """|input − target|^p, smoothed. No p-th root is taken."""
    _warn_of_broadcast(input, target)
    return _reduce(smooth_abs_pow(input - target, p, mu, kernel), reduction)


def hinge_loss(
    input: Tensor,
    target: Tensor,
    margin: float = 1.0,
    *,
    mu: Mu = 0.0,
    kernel: Kernel = "softplus",
    reduction: str = "mean",
) -> Tensor:
    """max(0, margin − target · input) for targets of ±1, smoothed."""
    _warn_of_broadcast(input, target)
    torch._assert_async(  # no host synchronisation
        (target * target == 1).all(), "hinge_loss needs targets of -1 or 1; for 0/1 use 2 * y - 1"
    )
    return _reduce(smooth_relu(margin - target * input, mu, kernel), reduction)


def quantile_loss(
    input: Tensor,
    target: Tensor,
    quantile: float = 0.5,
    *,
    mu: Mu = 0.0,
    kernel: Kernel = "softplus",
    reduction: str = "mean",
) -> Tensor:
    """The pinball loss q e₊ + (1 − q) (−e)₊ of e = target − input, smoothed."""
    quantile = _checks.number("quantile", quantile, at_most=1)
    _warn_of_broadcast(input, target)
    error = target - input
    under, over = smooth_relu(error, mu, kernel), smooth_relu(-error, mu, kernel)
    return _reduce(quantile * under + (1 - quantile) * over, reduction)


def lp_penalty(
    params: Tensor | Iterable[Tensor], p: float = 0.5, *, mu: Mu = 0.0, kernel: Kernel = "softplus"
) -> Tensor:
    """The sum of |w|^p over every element of `params`, smoothed."""
    tensors = [params] if isinstance(params, Tensor) else list(params)
    if not tensors:
        raise ValueError(
            "lp_penalty got no tensors. A generator is empty after one use: "
            "call model.parameters() inside the closure, or pass a list"
        )
    sums = [smooth_abs_pow(_widen(tensor), p, mu, kernel).sum() for tensor in tensors]
    return sum(sums[1:], sums[0])


def _gap(mu: Mu, kernel: Kernel, dtype: torch.dtype) -> Gap | None:
    """The kernel's gap function, or None where μ is too small for the dtype to tell from 0."""
    gap = resolve(kernel)
    if dtype.is_complex:
        raise TypeError("smoothing needs real tensors; take .real or torch.view_as_real first")
    tiny = torch.finfo(torch.promote_types(dtype, torch.float32)).tiny
    return gap if _checks.number("mu", mu) >= tiny else None


def _distance(x: Tensor) -> Tensor:
    # abs has slope 0 at 0, which would give the smoothed function a wrong curvature there.
    return torch.where(x < 0, -x, x) if x.requires_grad else x.abs()


def _widen(x: Tensor) -> Tensor:
    return x if x.dtype in (torch.float32, torch.float64) else x.float()


def _narrow(x: Tensor, dtype: torch.dtype) -> Tensor:
    return x.to(dtype) if dtype != x.dtype and dtype.is_floating_point else x


def _reduce(losses: Tensor, reduction: str) -> Tensor:
    _checks.choice("reduction", reduction, ("mean", "sum", "none"))
    if reduction == "none":
        return losses
    return losses.mean() if reduction == "mean" else losses.sum()


def _warn_of_broadcast(input: Tensor, target: Tensor) -> None:
    if input.shape != target.shape:
        warnings.warn(
            f"The target's shape {tuple(target.shape)} is not the input's {tuple(input.shape)}; "
            "broadcasting them is likely to give a wrong loss. Reshape one to match the other.",
            stacklevel=3,
        )
