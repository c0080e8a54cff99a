"""Moving values between a device and the host."""

import contextlib
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from . import private


def to_host(tensor: Tensor) -> np.ndarray:
    """Wait for `tensor`, and give it in float64."""
    if tensor.ndim > 1:  # a copy, since a tensor that NumPy has seen can never be resized
        return tensor.detach().to("cpu", copy=True).double().numpy()
    return np.array(tensor.tolist(), np.float64)


def all_to_host(tensors: Sequence[Tensor]) -> list[np.ndarray]:
    """As `to_host` for each, with one wait a device."""
    arrays: dict[int, np.ndarray] = {}
    for device in {tensor.device for tensor in tensors}:
        own = {i: tensor for i, tensor in enumerate(tensors) if tensor.device == device}
        flat, start = to_host(torch.cat([t.flatten() for t in own.values()])[None])[0], 0
        for index, tensor in own.items():
            arrays[index] = flat[start : (start := start + tensor.numel())].reshape(tensor.shape)
    return [arrays[index] for index in range(len(tensors))]


def to_device(values: np.ndarray, like: Tensor) -> Tensor:
    """With the dtype and on the device of `like`."""
    tensor = torch.from_numpy(values).to(like.dtype)  # first, as a device may lack float64
    return tensor if like.is_cpu else tensor.to(like.device)


def svd(matrix: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The thin one. Ours are small, so the CPU serves a device that may have none, as MPS."""
    is_native = matrix.device.type in ("cpu", "cuda")
    parts = torch.linalg.svd(matrix if is_native else matrix.cpu(), full_matrices=False)
    return tuple(part.to(matrix.device) for part in parts)


def differences(a: Tensor, b: Tensor) -> Tensor:
    """Above 0 unless they are equal. It takes a third of the time of `torch.equal` on a CPU."""
    return a.clone().ne_(b).sum()


def autocasts(device: torch.device) -> bool:
    return torch.amp.is_autocast_available(device.type) and torch.is_autocast_enabled(device.type)


def full_precision(device: torch.device) -> contextlib.AbstractContextManager[Any]:
    """Keep the user's autocast away from the optimizer's own arithmetic."""
    if autocasts(device):
        return torch.autocast(device.type, enabled=False)
    return contextlib.nullcontext()


@contextlib.contextmanager
def unobserved() -> Iterator[None]:
    """Hide our own bookkeeping from the modes that watch a closure."""
    with private.no_function_modes(), private.no_dispatch_modes():
        yield
