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
from . import attention, choices, dense, images, layouts, precision, quantised, recurrent

RULES: dict[Any, Callable[..., Any]] = {
    F.linear: dense.linear,
    F.cross_entropy: dense.cross_entropy,
    F.layer_norm: dense.layer_norm,
    F.batch_norm: dense.batch_norm,
    F.group_norm: functools.partial(layouts.particles_first, F.group_norm),
    torch.group_norm: functools.partial(layouts.particles_first, torch.group_norm),
    F.grid_sample: functools.partial(layouts.particles_first, F.grid_sample),
    Tensor.contiguous: layouts.contiguous,
    Tensor.add: layouts.add,
    Tensor.view: layouts.view,
    private.rename: layouts.rename,
    Tensor.view_as: Tensor.reshape_as,
    Tensor.data.__get__: Tensor.detach,  # type: ignore[attr-defined]
    Tensor.__bool__: choices.truth,
    torch.multinomial: choices.multinomial,
    Tensor.multinomial: choices.multinomial,
    quantised.FUSED: quantised.observe_and_quantise,
    private.quantise_per_tensor: quantised.per_tensor,
    private.quantise_per_channel: quantised.per_channel,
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

    if precision.is_at_stake(func, args, kwargs):
        return precision.call(func, by_rule, *args, **kwargs)
    return by_rule(*args, **kwargs)
