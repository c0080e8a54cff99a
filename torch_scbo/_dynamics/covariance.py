"""Search directions, and a matrix that learns to stretch them, for few dimensions."""

import torch
from torch import Tensor


def whiten(directions: Tensor) -> Tensor:
    """The nearest directions that are orthogonal, or isotropic if they outnumber the axes."""
    left, _, right = torch.linalg.svd(directions, full_matrices=False)
    return left @ right * max(directions.shape) ** 0.5


def stretch(factor: Tensor, change: Tensor) -> Tensor:
    """A ← A exp(change / 2), so that the covariance A Aᵀ changes by `change` in its own frame.

    The exponential's first three terms are positive definite, so A keeps its rank.
    """
    first = factor @ change
    return torch.addmm(factor.add(first, alpha=0.5), first, change, alpha=0.125)
