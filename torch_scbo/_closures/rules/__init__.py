"""Vectorised forms of torch functions that vmap lacks or runs slowly.

A rule takes the function's own arguments, with batched tensors for the parameters, and gives
its result, or `NotImplemented` to leave the call to vmap.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from ..._common import private
from ..._common.host import autocasts, full_precision
from ..batching import any_batched
from . import attention, dense, discrete, images, recurrent

RULES: dict[Any, Callable[..., Any]] = {
    F.linear: dense.linear,
    F.cross_entropy: dense.cross_entropy,
    F.layer_norm: dense.layer_norm,
    F.batch_norm: dense.batch_norm,
    F.group_norm: functools.partial(dense.particles_first, F.group_norm),
    torch.group_norm: functools.partial(dense.particles_first, torch.group_norm),
    F.grid_sample: functools.partial(dense.particles_first, F.grid_sample),
    Tensor.contiguous: dense.contiguous,
    Tensor.add: dense.add,
    Tensor.view: dense.view,
    private.rename: dense.rename,
    Tensor.view_as: Tensor.reshape_as,
    Tensor.data.__get__: Tensor.detach,  # type: ignore[attr-defined]
    Tensor.__bool__: discrete.truth,
    torch.multinomial: discrete.multinomial,
    Tensor.multinomial: discrete.multinomial,
    discrete.FUSED: discrete.observe_and_quantise,
    private.quantise_per_tensor: discrete.per_tensor,
    private.quantise_per_channel: discrete.per_channel,
    F.conv2d: images.conv2d,
    F.max_pool2d: functools.partial(images.pool, F.max_pool2d),
    F.avg_pool2d: functools.partial(images.pool, F.avg_pool2d),
    private.lstm: functools.partial(recurrent.layers, recurrent.lstm_cell),
    private.gru: functools.partial(recurrent.layers, recurrent.gru_cell),
    private.rnn_tanh: functools.partial(recurrent.layers, recurrent.tanh_cell),
    private.rnn_relu: functools.partial(recurrent.layers, recurrent.relu_cell),
    private.lstm_cell: functools.partial(recurrent.one_step, recurrent.lstm_cell),
    private.gru_cell: functools.partial(recurrent.one_step, recurrent.gru_cell),
    F.multi_head_attention_forward: attention.multi_head_attention,
    F.scaled_dot_product_attention: attention.scaled_dot_product_attention,
}


def call(func: Any, args: Sequence[Any], kwargs: dict[str, Any]) -> Any:
    def by_rule(*args: Any, **kwargs: Any) -> Any:
        result = RULES[func](*args, **kwargs) if func in RULES else NotImplemented
        return func(*args, **kwargs) if result is NotImplemented else result

    if _is_at_stake(func, args, kwargs):
        return _in_precision(func, by_rule, *args, **kwargs)
    return by_rule(*args, **kwargs)


# Half precision as the plain model has it.
#
# Rules and vmap both take a layer apart. Autocast would then miss some of the parts, and each part
# would round or overflow, where torch's fused kernel works in float32.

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


def _is_at_stake(func: Any, args: Sequence[Any], kwargs: dict[str, Any]) -> bool:
    """Vmap takes attention apart even where all particles share its operands."""
    if func is F.scaled_dot_product_attention:
        return True
    return func in _SENSITIVE and any_batched([*args, *kwargs.values()])


def _in_precision(func: Any, rule: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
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
