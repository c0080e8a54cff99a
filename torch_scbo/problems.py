"""The paper's test functions `example1` and `f1` to `f5`, in any dimension.

Each maps points shaped `(..., d)` to values shaped `(...)`, and has its minimum 0 at the origin.
Call one as `f1(x)` for the exact function, or `f1(x, mu, kernel)` for the smoothed one.
"""

import dataclasses
import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from ._smoothing.functions import Kernel, Mu
from .functional import smooth_abs

__all__ = ["Problem", "example1", "f1", "f2", "f3", "f4", "f5"]


@dataclasses.dataclass(frozen=True, eq=False)
class Problem:
    """A function written in terms of x and |x|, so that smoothing |x| smooths it.

    Attributes:
        q: the exponent in the smoothed function's bounds; see `theory.Constants`.
    """

    name: str
    formula: Callable[[Tensor, Tensor], Tensor] = dataclasses.field(repr=False)
    q: float = 0.0
    minimiser: Tensor | None = None

    def __call__(self, x: Tensor, mu: Mu = 0.0, kernel: Kernel = "softplus") -> Tensor:
        if self.minimiser is not None:
            x = x - self.minimiser.to(x)
        return self.formula(x, smooth_abs(x, mu, kernel))

    def shifted(self, minimiser: Tensor | Sequence[float] | float) -> "Problem":
        """The same function with its minimum at `minimiser`, which broadcasts against x."""
        return dataclasses.replace(
            self, minimiser=torch.as_tensor(minimiser, dtype=torch.float64, device="cpu")
        )


def _example1(x: Tensor, size: Tensor) -> Tensor:
    return (size - torch.cos(math.pi * x) + 1).sum(-1) / 10


def _f1(x: Tensor, size: Tensor) -> Tensor:
    return (size - 10 * torch.cos(2 * math.pi * x) + 10).mean(-1)


def _f2(x: Tensor, size: Tensor) -> Tensor:
    return size.sum(-1) + size.prod(-1)


def _f3(x: Tensor, size: Tensor) -> Tensor:
    index = torch.arange(1, x.shape[-1] + 1, dtype=x.dtype, device=x.device)
    return size.sum(-1) / 4000 - torch.cos(x / index.sqrt()).prod(-1) + 1


def _f4(x: Tensor, size: Tensor) -> Tensor:
    funnel = torch.exp(-0.2 * size.mean(-1).sqrt())
    return -10 * funnel - torch.cos(2 * math.pi * x).mean(-1).exp() + 10 + math.e


def _f5(x: Tensor, size: Tensor) -> Tensor:
    well = x.sin().square().sum(-1) - torch.exp(-x.square().sum(-1))
    return well * torch.exp(-size.sqrt().sin().square().sum(-1)) + 1


example1 = Problem("example1", _example1)
f1 = Problem("f1", _f1)
f2 = Problem("f2", _f2)
f3 = Problem("f3", _f3)
f4 = Problem("f4", _f4, q=0.5)  # it takes the square root of |x|
f5 = Problem("f5", _f5)  # sin²(√s) is smooth in s, so its square root costs nothing
