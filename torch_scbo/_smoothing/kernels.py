"""Smoothing kernels, each written as its gap φ(s, μ) − |s|.

The gap is small and bounded, so exact function + gap neither overflows nor cancels.
"""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from .._common import checks

Mu = float | Tensor
Gap = Callable[[Tensor, Mu], Tensor]
Kernel = str | Gap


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
