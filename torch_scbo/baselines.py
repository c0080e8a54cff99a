"""The deterministic method that the paper compares with.

Its other baseline, CBO without smoothing, is `SCBO(..., method="paper", mu=0)`.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from ._common import checks

__all__ = ["smoothing_gradient"]

_SUFFICIENT_DECREASE = 1e-4
_MAX_HALVINGS = 50


def smoothing_gradient(
    fun: Callable[[Tensor, float], Tensor],
    x0: Tensor,
    *,
    mu: float = 1.0,
    decay: float = 0.9,
    steps: int = 200,
    step_size: float = 1.0,
) -> Tensor:
    """Gradient descent on `fun(x, mu)` with Armijo backtracking, shrinking μ by `decay` a step.

    `x0` is shaped `(..., d)`, and each start has a line search of its own, which halves the
    step from `step_size`. Returns the final points.
    """
    mu = checks.number("mu", mu, positive=True)
    decay = checks.number("decay", decay, positive=True, at_most=1)
    step_size = checks.number("step_size", step_size, positive=True)
    x = x0.detach()
    for _ in range(checks.integer("steps", steps)):
        with torch.enable_grad():
            value = fun(x.requires_grad_(), mu)
            (gradient,) = torch.autograd.grad(value.sum(), x)
        with torch.no_grad():
            wanted = _SUFFICIENT_DECREASE * gradient.square().sum(-1)
            length = torch.full_like(value, step_size)
            for _ in range(_MAX_HALVINGS):
                trial = x - length.unsqueeze(-1) * gradient
                accepted = fun(trial, mu) <= value - length * wanted
                if accepted.all():
                    break
                length = torch.where(accepted, length, length / 2)
            x = torch.where(accepted.unsqueeze(-1), trial, x)
        mu *= decay
    return x
