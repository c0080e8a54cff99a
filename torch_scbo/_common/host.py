"""Devices: moving values to and from the host, and how finely torch computes there."""

import contextlib
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from . import private

FLOAT32_EPS = torch.finfo(torch.float32).eps
_OF_FORMAT = {"tf32": 2.0**-10, "bf16": 2.0**-7}
_LOGS_OF_SUMS = "log_softmax", "logsumexp", "binary_cross_entropy_with_logits"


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


def autocast_as_now(device: torch.device) -> contextlib.AbstractContextManager[Any]:
    """To bring it back within `full_precision`."""
    return torch.autocast(device.type) if autocasts(device) else contextlib.nullcontext()


@contextlib.contextmanager
def unobserved() -> Iterator[None]:
    """Hide our own bookkeeping from the modes that watch a closure."""
    with private.no_function_modes(), private.no_dispatch_modes():
        yield


def rounding_noise(eps: float) -> float:
    """The most that two equal calls may differ, as when a GPU adds in an arbitrary order."""
    return min(max(1e-4, 4 * eps), 3e-2)


def rounding_tolerance(eps: float) -> float:
    """The most that two ways of computing one result may differ."""
    return rounding_noise(8 * eps)


def eps_of_operator(name: str, result: Tensor) -> float:
    """The relative rounding error of the operator that gave `result`, and at least float32's."""
    if not result.is_floating_point():
        return FLOAT32_EPS
    is_layer = "convolution" in name or "rnn" in name
    if result.dtype == torch.float32 and (is_layer or name.endswith("mm")):
        return _OF_FORMAT.get(_product_format(result.is_cpu, is_layer), FLOAT32_EPS)
    return max(FLOAT32_EPS, torch.finfo(result.dtype).eps)


def floor_of_operator(name: str, inputs: Sequence[Tensor]) -> float:
    """Its absolute error near 0. A saturated loss adds each class to 1, which may swallow it."""
    if not name.endswith(_LOGS_OF_SUMS) or not inputs[0].is_floating_point():
        return 0.0
    classes = max([2, *inputs[0].shape[1:]])
    return classes * min(FLOAT32_EPS, torch.finfo(inputs[0].dtype).eps)


def _product_format(on_cpu: bool, is_layer: bool) -> str:
    """What torch's settings allow for the factors of a float32 product."""
    cudnn, mkldnn = torch.backends.cudnn, torch.backends.mkldnn
    if hasattr(torch.backends, "fp32_precision"):  # from torch 2.9 on
        of_layers = mkldnn.conv if on_cpu else cudnn.conv  # type: ignore[attr-defined]
        of_matrices = mkldnn.matmul if on_cpu else torch.backends.cuda.matmul  # type: ignore[attr-defined]
        return str((of_layers if is_layer else of_matrices).fp32_precision)
    if on_cpu:
        return "bf16" if torch.get_float32_matmul_precision() == "medium" else "ieee"
    return "tf32" if (cudnn if is_layer else torch.backends.cuda.matmul).allow_tf32 else "ieee"
