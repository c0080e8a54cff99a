"""How finely torch computes, and so how far two results may differ and still be the same."""

from collections.abc import Sequence

import torch
from torch import Tensor

SINGLE = torch.finfo(torch.float32).eps
_OF_FORMAT = {"tf32": 2.0**-10, "bf16": 2.0**-7}
_LEAST, _MOST = 1e-4, 3e-2  # of a tolerance
_LOGS_OF_SUMS = "log_softmax", "logsumexp", "binary_cross_entropy_with_logits"


def noise(eps: float) -> float:
    """The most that two equal calls may differ, as when a GPU adds in an arbitrary order."""
    return min(max(_LEAST, 4 * eps), _MOST)


def tolerance(eps: float) -> float:
    """The most that two ways of computing one result may differ."""
    return noise(8 * eps)


def of_operator(name: str, result: Tensor) -> float:
    """The relative rounding error of the operator that gave `result`, and at least float32's."""
    if not result.is_floating_point():
        return SINGLE
    is_layer = "convolution" in name or "rnn" in name
    if result.dtype == torch.float32 and (is_layer or name.endswith("mm")):
        return _OF_FORMAT.get(_product_format(result.is_cpu, is_layer), SINGLE)
    return max(SINGLE, torch.finfo(result.dtype).eps)


def floor_of_operator(name: str, inputs: Sequence[Tensor]) -> float:
    """Its absolute error near 0. A saturated loss adds each class to 1, which may swallow it."""
    if not name.endswith(_LOGS_OF_SUMS) or not inputs[0].is_floating_point():
        return 0.0
    classes = max([2, *inputs[0].shape[1:]])
    return classes * min(SINGLE, torch.finfo(inputs[0].dtype).eps)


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
