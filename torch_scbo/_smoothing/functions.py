"""Smoothed forms of the elementary nonsmooth functions, and of any function by convolution.

A kernel is written as its gap φ(s, μ) − |s|. That is small and bounded, so the exact function plus
the gap neither overflows nor cancels.
"""

import functools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from .._common import checks
from .._common.modes import unsmoothed

Mu = float | Tensor
Gap = Callable[[Tensor, Mu], Tensor]
Kernel = str | Gap
N = TypeVar("N", bound=Tensor | float)


def softplus_gap(distance: Tensor, mu: Mu) -> Tensor:
    return torch.log1p(torch.exp(distance / -mu)) * (2 * mu)


def sqrt_gap(distance: Tensor, mu: Mu) -> Tensor:
    width = 2 * torch.as_tensor(mu, dtype=distance.dtype)
    distance = distance.clamp(max=torch.finfo(distance.dtype).max)  # keeps gradients finite
    return width / (torch.hypot(distance, width) + distance) * width


_NAMED: dict[str, Gap] = {"softplus": softplus_gap, "sqrt": sqrt_gap}


def resolve(kernel: Kernel) -> Gap:
    if callable(kernel):
        return kernel
    checks.choice("kernel", kernel, _NAMED)
    return _NAMED[kernel]


def density_kernel(
    density: Callable[[Tensor], Tensor], *, support: float = math.inf, nodes: int = 96
) -> Gap:
    """Build a `kernel=` whose plus function is ∫ (t − μs)₊ density(s) ds.

    Args:
        density: an even probability density with a finite mean of |s|, applied element-wise.
        support: the density is zero outside [−support, support].
        nodes: Gauss-Legendre nodes; each smoothed element costs this many density values.

    Examples:
        >>> triangle = density_kernel(lambda u: 1 - u.abs(), support=1)
        >>> smooth_relu(torch.tensor([-1.0, 0.0, 1.0]), 0.6, triangle)
        tensor([0.0000, 0.1000, 1.0000])
    """
    if support != math.inf:
        checks.number("support", support, positive=True)
    roots, widths = np.polynomial.legendre.leggauss(checks.integer("nodes", nodes))
    steps, weights = torch.from_numpy((roots + 1) / 2), torch.from_numpy(widths / 2)
    if support == math.inf:  # map (0, 1) onto (0, ∞)
        steps, weights = steps / (1 - steps), weights / (1 - steps) ** 2
    far = min(support, 1e6)

    def tail(start: Tensor, power: int) -> Tensor:
        """∫ (s − start)^power density(s) ds from `start` up."""
        start = start.clamp(max=far).unsqueeze(-1)
        length = 1.0 if support == math.inf else support - start
        past = length * steps.to(start)
        return (past**power * density(start + past) * length * weights.to(start)).sum(-1)

    sample = steps * (1.0 if support == math.inf else support)
    if not torch.allclose(density(sample), density(-sample)) or (density(sample) < 0).any():
        raise ValueError(
            "density must be nonnegative and even, with density(s) == density(-s); "
            "write it in terms of s.abs()"
        )
    mass = 2 * tail(steps.new_zeros(()), 0).item()
    if not abs(mass - 1) < 1e-3:
        raise ValueError(
            f"density integrates to {mass:.4g}, not 1: normalise it, pass its `support` "
            "if it has one, or raise `nodes`"
        )
    return lambda distance, mu: tail(distance / mu, 1) * (2 * mu)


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


def mollify(
    fun: Callable[[Tensor], Tensor | float],
    *,
    samples: int = 64,
    vectorized: bool = False,
    seed: int = 0,
) -> Callable[[Tensor, float], Tensor]:
    """Turn a black box f(x) into f̃(x, μ), the mean of f(x − μz) over a fixed sample of z.

    The z come in mirrored pairs from the mollifier ψ(z) ∝ Π (1 − z_l²)³ on [−1, 1]^d, so f̃ is
    deterministic, exact for affine f, and never looks further than μ along any axis. A finite
    sample splits each kink of f into `samples` smaller ones; only the limit is differentiable,
    and meets the paper's curvature bound. For an L-Lipschitz f, f̃ lies within Lμ√d of f.

    Args:
        fun: maps a `(d,)` tensor to a number, or `(n, d)` to `(n,)` if `vectorized`.
        samples: an even number of evaluations of `fun` for each point.

    Returns:
        A function of `x`, shaped `(..., d)`, and `mu`, whose result is shaped `(...)`.

    Examples:
        >>> smoothed = mollify(lambda x: x.abs().sum())
        >>> bool(smoothed(torch.zeros(2), 0.5) > 0), round(float(smoothed(torch.ones(2), 0.5)), 5)
        (True, 2.0)
    """
    if checks.integer("samples", samples, at_least=2) % 2:
        raise ValueError(f"samples come in mirrored pairs, so must be even, got {samples}")

    @functools.cache
    def shifts(dim: int) -> Tensor:
        generator = torch.Generator().manual_seed(seed)
        shape = 7, samples // 2, dim
        uniform = torch.rand(shape, generator=generator, dtype=torch.float64, device="cpu")
        half = 2 * uniform.median(0).values - 1  # the median of seven uniforms is Beta(4, 4)
        return torch.cat([half, -half])

    def smoothed(x: Tensor, mu: float) -> Tensor:
        if not x.is_floating_point() or x.ndim == 0:
            raise ValueError(f"x must be a floating tensor shaped (..., d), got {x!r}")
        points = x.unsqueeze(-2)
        if checks.number("mu", mu) > 0:
            points = points - mu * shifts(x.shape[-1]).to(x)
        rows = points.reshape(-1, x.shape[-1])
        if vectorized:
            values = torch.as_tensor(fun(rows), dtype=x.dtype)
        else:
            values = torch.stack([torch.as_tensor(fun(row), dtype=x.dtype) for row in rows])
        if values.numel() != len(rows):
            raise ValueError(
                f"fun must give one number a point, but gave {values.numel()} for {len(rows)}"
            )
        return values.reshape(points.shape[:-1]).mean(-1).to(x.device)

    return smoothed
