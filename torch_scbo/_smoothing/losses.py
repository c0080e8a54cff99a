"""Smoothed losses and penalties."""

import dataclasses
import math
from collections.abc import Iterable, Sequence
from typing import Any, cast

import torch
from torch import Tensor
from torch.overrides import handle_torch_function, has_torch_function

from .._common import checks, private
from .._common.checks import warn
from .functions import (
    Kernel,
    Mu,
    axes,
    resolve,
    signed,
    smooth_abs,
    smooth_abs_pow,
    smooth_relu,
    widen,
)


def l1_loss(
    input: Tensor,
    target: Tensor,
    *,
    mu: Mu = 0.0,
    kernel: Kernel = "softplus",
    reduction: str = "mean",
) -> Tensor:
    """|input − target|, smoothed.

    Examples:
        >>> l1_loss(torch.zeros(3), torch.zeros(3), mu=0.25, kernel="sqrt")
        tensor(0.5000)
    """
    _warn_of_broadcast(input, target)
    return _reduce(smooth_abs(signed(input) - signed(target), mu, kernel), reduction)


def lp_loss(
    input: Tensor,
    target: Tensor,
    p: float = 0.5,
    *,
    mu: Mu = 0.0,
    kernel: Kernel = "softplus",
    reduction: str = "mean",
) -> Tensor:
    """|input − target|^p, smoothed. No p-th root is taken.

    Examples:
        >>> lp_loss(torch.tensor([1.0, 9.0]), torch.zeros(2), p=0.5)
        tensor(2.)
    """
    _warn_of_broadcast(input, target)
    return _reduce(smooth_abs_pow(signed(input) - signed(target), p, mu, kernel), reduction)


def hinge_loss(
    input: Tensor,
    target: Tensor,
    margin: float = 1.0,
    *,
    mu: Mu = 0.0,
    kernel: Kernel = "softplus",
    reduction: str = "mean",
) -> Tensor:
    """max(0, margin − target · input) for targets of ±1, smoothed.

    Examples:
        >>> hinge_loss(torch.tensor([2.0, 0.5]), torch.ones(2), reduction="none")
        tensor([0.0000, 0.5000])
    """
    _warn_of_broadcast(input, target)
    private.assert_async(  # no host synchronisation
        (target * target == 1).all(), "hinge_loss needs targets of -1 or 1; for 0/1 use 2 * y - 1"
    )
    return _reduce(smooth_relu(margin - target * input, mu, kernel), reduction)


def quantile_loss(
    input: Tensor,
    target: Tensor,
    quantile: float | Sequence[float] | Tensor = 0.5,
    *,
    mu: Mu = 0.0,
    kernel: Kernel = "softplus",
    reduction: str = "mean",
) -> Tensor:
    """The pinball loss q e₊ + (1 − q) (−e)₊ of e = target − input, smoothed.

    For several quantiles, the input's last axis has a prediction of each. The target may lack it.

    Examples:
        >>> quantile_loss(torch.zeros(1, 2), torch.ones(1), [0.1, 0.9], reduction="none")
        tensor([[0.1000, 0.9000]])
    """
    weights: Tensor | float
    if isinstance(quantile, list | tuple) or math.prod(getattr(quantile, "shape", ())) > 1:
        levels = [checks.number("quantile", q, at_most=1) for q in cast(Iterable[Any], quantile)]
        if input.shape[-1:] != (len(levels),):
            raise ValueError(
                f"for {len(levels)} quantiles the input's last axis must have that length, "
                f"but its shape is {tuple(input.shape)}"
            )
        if target.shape in (input.shape[:-1], (*input.shape[:-1], 1)):
            target = target.reshape(*input.shape[:-1], 1).expand(input.shape)
        weights = widen(input).new_tensor(levels)
    else:
        weights = checks.number("quantile", quantile, at_most=1)
    _warn_of_broadcast(input, target)
    error = signed(target) - signed(input)
    under, over = smooth_relu(error, mu, kernel), smooth_relu(-error, mu, kernel)
    return _reduce(weights * under + (1 - weights) * over, reduction)


def lp_penalty(
    params: Tensor | Iterable[Tensor],
    p: float = 0.5,
    *,
    mu: Mu = 0.0,
    kernel: Kernel = "softplus",
    dim: int | Sequence[int] | None = None,
) -> Tensor:
    """The sum of |w|^p over every element of `params`, smoothed.

    With `dim`, the sum of ‖g‖^p over the groups g that lie along those axes, so that whole groups
    go to 0. For a linear layer's weight, `dim=0` groups by input and `dim=1` by unit.

    Examples:
        >>> weight = torch.tensor([[3.0, 0.0], [4.0, 0.0]])
        >>> lp_penalty(weight, p=1), lp_penalty(weight, p=1, dim=0)
        (tensor(7.), tensor(5.))
    """
    tensors = [params] if isinstance(params, Tensor) else list(params)
    if not tensors:
        raise ValueError(
            "lp_penalty got no tensors. A generator is empty after one use: "
            "call model.parameters() inside the closure, or pass a list"
        )
    dims = axes(dim)
    for tensor in tensors:
        if not all(-tensor.ndim <= axis < tensor.ndim for axis in dims):
            raise ValueError(
                f"lp_penalty cannot group a tensor of shape {tuple(tensor.shape)} along dim={dim}; "
                "pass only the weights that have those axes"
            )
    return penalty_sum(tensors, Penalty(p, mu, kernel, dims))


@dataclasses.dataclass(frozen=True)
class Penalty:
    """w ↦ φ(w, μ)^p."""

    p: float
    mu: Mu
    kernel: Kernel
    dims: tuple[int, ...] = ()  # along which w is a group's norm

    def sizes(self, weights: Tensor) -> Tensor:
        """Of each weight or its group, up to the sign."""
        return torch.linalg.vector_norm(weights, 2, self.dims, True) if self.dims else weights

    def stiffness(self, weights: Tensor) -> Tensor:
        """The gradient over the weight. For p ≤ 2, the curvature of a parabola above it."""
        mu = float(self.mu)
        distance = self.sizes(weights).abs().clamp(min=max(mu / 100, 1e-8))
        slope: Tensor | float = 1.0
        if mu > 1e-8:  # a central difference of the kernel, taken on its gap to avoid cancelling
            gap, h = resolve(self.kernel), mu / 50
            change = gap(distance + h, mu) - gap((distance - h).abs(), mu)
            slope = (distance.clamp(max=h) + change / 2).clamp(min=0) / h
        found = self.p * smooth_abs(distance, mu, self.kernel) ** (self.p - 1) * slope / distance
        return found.expand_as(weights)


def penalty_sum(tensors: list[Tensor], penalty: Penalty) -> Tensor:
    """A function mode meets this as one call, and so can tell a penalty from other uses."""
    if has_torch_function(tensors):
        return handle_torch_function(penalty_sum, tensors, tensors, penalty)
    sizes = (penalty.sizes(widen(tensor)) for tensor in tensors)
    sums = [smooth_abs_pow(size, penalty.p, penalty.mu, penalty.kernel).sum() for size in sizes]
    return sum(sums[1:], sums[0])


def _reduce(losses: Tensor, reduction: str) -> Tensor:
    checks.choice("reduction", reduction, ("mean", "sum", "none"))
    if reduction == "none":
        return losses
    return losses.mean() if reduction == "mean" else losses.sum()


def _warn_of_broadcast(input: Tensor, target: Tensor) -> None:
    if input.shape != target.shape:
        warn(
            f"The target's shape {tuple(target.shape)} is not the input's {tuple(input.shape)}; "
            "broadcasting them is likely to give a wrong loss. Reshape one to match the other."
        )
