"""Statistics of the batch that shifted particles take as given, so that their rows stay apart.

BatchNorm's: the gradients through them are multiples of its bias's and its gain's, so if both are
trained no stationary point moves. And a quantiser's range, which only sets the grid that follows.
"""

from collections.abc import Callable, Sequence
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from ..._particles.layout import Layout
from ..nesting import leaves
from ..rules.quantised import FUSED
from .roles import functions

StandIn = Callable[..., Any]  # takes the arguments of the call that it replaces
_RANGES = functions("max min amax amin aminmax kthvalue quantile")


def of_layer(func: Any, args: Sequence[Any], kwargs: Any, layout: Layout) -> StandIn | None:
    """For a call that has just run, and that takes statistics and applies them."""
    if func is FUSED:
        state = [tensor.clone() for tensor in (torch.zeros_like(args[1]), *args[2:7])]
        return lambda input, *rest: FUSED(input, *(t.clone() for t in state), *rest[6:])
    if func is not F.batch_norm or not kwargs["training"]:
        return None
    if not all(id(kwargs[name]) in layout.index for name in ("weight", "bias")):
        return None
    input = args[0].detach().to(kwargs["weight"].dtype)
    variance, mean = torch.var_mean(input, [0, *range(2, input.ndim)], correction=0)
    fixed: dict[str, Any] = {"training": False}
    return lambda input, *_, **rest: func(input, mean, variance, **rest | fixed)


def of_range(func: Any, result: Any) -> StandIn | None:
    """For an extreme over all samples."""
    if func not in _RANGES or any(part.numel() != 1 for part in leaves([result])):
        return None

    def copy(of: Any) -> Any:
        return of.detach().clone() if isinstance(of, Tensor) else type(of)([*map(copy, of)])

    kept = copy(result)
    return lambda *args, **kwargs: copy(kept)
