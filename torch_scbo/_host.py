"""Reading a device's values. A step also runs on meta and fake tensors, which have none."""

import contextlib
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch._subclasses import FakeTensor


def has_values(tensor: Tensor) -> bool:
    return not (tensor.is_meta or isinstance(tensor, FakeTensor))


def to_host(vector: Tensor) -> np.ndarray:
    """Wait for `vector`, and give it in float64. One without values reads as 0, 1, 2 and so on."""
    return np.array(vector.tolist() if has_values(vector) else range(len(vector)), np.float64)


def full_precision(device: torch.device) -> contextlib.AbstractContextManager[Any]:
    """Keep the user's autocast away from the optimizer's own arithmetic."""
    if torch._C._is_any_autocast_enabled() and device.type != "meta":
        return torch.autocast(device.type, enabled=False)
    return contextlib.nullcontext()
