"""Smoothing of any continuous function by convolution with a mollifier."""

import functools
from collections.abc import Callable

import torch
from torch import Tensor

from .._common import checks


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
