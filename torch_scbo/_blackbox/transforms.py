"""The derivatives that particles do not give. Asking for one raises, and never gives 0."""

from collections.abc import Sequence
from typing import Any, NoReturn

import torch
from torch import Tensor

from .._common import private

TRANSFORMED = (
    "has no derivative under vmap, torch.func or forward mode. Call it on the whole batch, and "
    "differentiate with backward() or torch.autograd.grad."
)
SECOND_ORDER = (
    "has no second derivative. Keep it out of a gradient penalty, or detach the first derivative."
)


def is_transformed() -> bool:
    """Whether forward mode or a transform of `torch.func` may want a derivative."""
    return private.is_forward_mode() or (torch.is_grad_enabled() and bool(private.vmap_level()))


def without_derivative(value: Tensor, sources: Sequence[Tensor], message: str) -> Tensor:
    """`value`, which raises once it is differentiated by any of the `sources`."""
    return _Undifferentiable.apply(message, value, *sources)


class _Undifferentiable(torch.autograd.Function):
    generate_vmap_rule = True

    @staticmethod
    def forward(message: str, value: Tensor, *sources: Tensor) -> Tensor:
        return value.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.message = inputs[0]

    @staticmethod
    def backward(ctx: Any, *derivatives: Any) -> NoReturn:
        raise RuntimeError(ctx.message)

    jvp = backward
