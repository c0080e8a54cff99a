"""What a closure may return."""

import math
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
            'reduce it with .mean() or .sum(), or pass method="samplewise" to learn from each '
            "sample's loss"
        )
    return loss.reshape(()) if loss.ndim else loss


class LossPerSample:
    """Reads one step's results, which must all be of the same samples, or start with a scalar."""

    def __init__(self) -> None:
        self._samples: int | None = None

    def __call__(self, result: Any) -> Tensor:
        losses = _as_tensor(result, "a tensor or array of real losses, one for each sample")
        if not losses.numel():
            raise ValueError("the closure returned no losses; skip a batch that is empty")
        self._samples = self._samples or (len(losses) if losses.ndim else 1)
        if 1 < self._samples != (count := len(losses) if losses.ndim else 1):
            raise ValueError(
                f"the closure returned {self._samples} losses and then {count} in one step; "
                "fetch the batch outside it, and mask losses with torch.where rather than drop them"
            )
        if not losses.is_floating_point() or losses.itemsize < 4:
            losses = losses.float()
        return losses.flatten(1).mean(1) if losses.ndim > 1 else losses


def told_losses(losses: Any) -> Tensor:
    """None, for an evaluation that failed, becomes NaN."""
    if isinstance(losses, Tensor):
        return losses.detach()
    if isinstance(losses, list | tuple) or getattr(losses, "dtype", None) == np.object_:
        losses = [math.nan if loss is None else loss for loss in losses]
    return torch.as_tensor(losses, dtype=torch.float64, device="cpu").detach()


def _as_tensor(result: Any, wanted: str) -> Tensor:
    if isinstance(result, Tensor) and not result.dtype.is_complex:
        return result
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
