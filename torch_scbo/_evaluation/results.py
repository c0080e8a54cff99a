"""What a closure may return."""

import numbers
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

Reader = Callable[[Any], Tensor]


def one_loss(result: Any) -> Tensor:
    loss = _as_tensor(result, "one real number, the loss")
    if loss.ndim and loss.numel() != 1:
        raise ValueError(
            f"the closure must return one number but returned shape {tuple(loss.shape)}; "
            "reduce it with .mean() or .sum()"
        )
    return loss.reshape(()) if loss.ndim else loss


def _as_tensor(result: Any, wanted: str) -> Tensor:
    if result is None:
        raise TypeError("the closure returned None; end it with `return loss`")
    if isinstance(result, numbers.Real):
        return torch.tensor(float(result), dtype=torch.float64, device="cpu")
    if isinstance(result, np.ndarray | np.generic):
        result = torch.tensor(np.asarray(result), device="cpu")
    if not isinstance(result, Tensor) or result.is_complex():
        kind = result.dtype if isinstance(result, Tensor) else type(result).__name__
        raise TypeError(f"the closure must return {wanted}, but returned a {kind}")
    return result
