"""Half precision as the plain model has it.

Rules and vmap both take a layer apart. Autocast would then miss some of the parts, and each part
would round or overflow, where torch's fused kernel works in float32.
"""

from collections.abc import Callable, Sequence
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from ..._common.host import autocasts, full_precision
from ..batching import any_batched

_PRODUCTS = {
    *(F.linear, F.conv1d, F.conv2d, F.conv3d),
    *(F.conv_transpose1d, F.conv_transpose2d, F.conv_transpose3d),
    *(torch.addmm, Tensor.addmm, torch.baddbmm, Tensor.baddbmm),
    *(F.scaled_dot_product_attention, F.multi_head_attention_forward),
}
_LOSSES = {F.cross_entropy, F.nll_loss}
_NORMS = {F.layer_norm, F.group_norm}
_FUSED = {*_LOSSES, *_NORMS, F.batch_norm, F.instance_norm}
_SENSITIVE = _PRODUCTS | _FUSED


def is_at_stake(func: Any, args: Sequence[Any], kwargs: dict[str, Any]) -> bool:
    """Vmap takes attention apart even where all particles share its operands."""
    if func is F.scaled_dot_product_attention:
        return True
    return func in _SENSITIVE and any_batched([*args, *kwargs.values()])


def call(func: Any, rule: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
    """Run `rule`, which stands for `func`, in the dtypes in which torch runs `func`."""
    input = next(value for value in (*args, *kwargs.values()) if isinstance(value, Tensor))
    device = input.device

    def run_in(dtype: torch.dtype) -> Any:
        def cast(value: Any) -> Any:
            castable = isinstance(value, Tensor) and value.is_floating_point()
            return value.to(dtype) if castable and value.dtype != torch.float64 else value

        with full_precision(device):
            return rule(*map(cast, args), **{name: cast(v) for name, v in kwargs.items()})

    if func in _PRODUCTS and autocasts(device):
        return run_in(torch.get_autocast_dtype(device.type))
    if func in _PRODUCTS or input.itemsize >= 4:
        return rule(*args, **kwargs)
    stays_wide = autocasts(device) and (func in _LOSSES or (func in _NORMS and not input.is_cpu))
    return run_in(torch.float32).to(torch.float32 if stays_wide else input.dtype)
