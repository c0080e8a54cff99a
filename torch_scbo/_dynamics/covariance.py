"""Search directions, and a matrix that learns to stretch them, for few dimensions."""

import torch
from torch import Tensor

from .._common.host import svd
from .._particles.arrays import Array, as_tensor, product


def whiten(directions: Tensor) -> Tensor:
    """The nearest directions that are orthogonal, or isotropic if they outnumber the axes."""
    left, _, right = svd(directions)
    return left @ right * max(directions.shape) ** 0.5


def stretch(factor: Array, change: Array) -> Array:
    """A ← A exp(change / 2), so that the covariance A Aᵀ changes by `change` in its own frame.

    The exponential's first three terms are positive definite, so A keeps its rank.
    """
    first = product(factor, change)
    if not isinstance(factor, Tensor):
        return factor + 0.5 * first + 0.125 * product(first, change)
    first, change = as_tensor(first), as_tensor(change)
    return torch.addmm(factor.add(first, alpha=0.5), first, change, alpha=0.125)
