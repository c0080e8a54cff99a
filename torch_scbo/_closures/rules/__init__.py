"""What runs in place of torch's functions while a closure is scored.

A rule is the vectorised form of a function that vmap lacks or runs slowly. It takes the function's
own arguments, with batched tensors for the parameters, and gives its result, or `NotImplemented`
to leave the call to vmap. A substitute makes an ordinary call match a vectorised one.
"""

import contextlib
import functools
import threading
from collections.abc import Callable, Sequence
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from ..._common import private
from ..._common.host import autocasts, full_precision
from ..._common.modes import FunctionMode
from .. import batching
from . import attention, dense, discrete, recurrent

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
    F.conv2d: dense.conv2d,
    F.max_pool2d: functools.partial(dense.pool, F.max_pool2d),
    F.avg_pool2d: functools.partial(dense.pool, F.avg_pool2d),
    private.lstm: functools.partial(recurrent.layers, recurrent.lstm_cell),
    private.gru: functools.partial(recurrent.layers, recurrent.gru_cell),
    private.rnn_tanh: functools.partial(recurrent.layers, recurrent.tanh_cell),
    private.rnn_relu: functools.partial(recurrent.layers, recurrent.relu_cell),
    private.lstm_cell: functools.partial(recurrent.one_step, recurrent.lstm_cell),
    private.gru_cell: functools.partial(recurrent.one_step, recurrent.gru_cell),
    F.multi_head_attention_forward: attention.multi_head_attention,
    F.scaled_dot_product_attention: attention.scaled_dot_product_attention,
}
_PRODUCTS = {
    *(F.linear, F.prelu, F.conv1d, F.conv2d, F.conv3d),
    *(F.conv_transpose1d, F.conv_transpose2d, F.conv_transpose3d),
    *(torch.addmm, Tensor.addmm, torch.baddbmm, Tensor.baddbmm),
    *(F.scaled_dot_product_attention, F.multi_head_attention_forward),
}
_LOSSES = {F.cross_entropy, F.nll_loss}
_NORMS = {F.layer_norm, F.group_norm}
_SENSITIVE = {*_PRODUCTS, *_LOSSES, *_NORMS, F.batch_norm, F.instance_norm}
RECURRENT = {private.lstm, private.gru, private.rnn_tanh, private.rnn_relu}
# Skipping `loss.backward()` also spares other optimizers' gradients.
SUBSTITUTES: dict[Any, Callable[..., Any]] = {
    Tensor.backward: lambda *args, **kwargs: None,
    torch.autograd.backward: lambda *args, **kwargs: None,
    F.dropout: dense.dropout,
    private.flatten_rnn_weights: lambda *args, **kwargs: None,  # it would move the parameters
}


def call(func: Any, args: Sequence[Any], kwargs: dict[str, Any]) -> Any:
    def by_rule(*args: Any, **kwargs: Any) -> Any:
        result = RULES[func](*args, **kwargs) if func in RULES else NotImplemented
        return func(*args, **kwargs) if result is NotImplemented else result

    # Vmap takes attention apart even where all particles share its operands.
    is_split = func in _SENSITIVE and batching.any_batched([*args, *kwargs.values()])
    if is_split or func is F.scaled_dot_product_attention:
        return _in_precision(func, by_rule, *args, **kwargs)
    return by_rule(*args, **kwargs)


def _in_precision(func: Any, rule: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
    """Run `rule`, which stands for `func`, in the dtypes in which torch runs `func`.

    Rules and vmap both take a layer apart. Autocast would then miss some of the parts, and each
    part would round or overflow, where torch's fused kernel works in float32.
    """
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


def needs_substitute(func: Any, args: Sequence[Any], kwargs: dict[str, Any]) -> bool:
    """Whether torch's own function would do something else."""
    if func is F.dropout:
        return kwargs["training"] and (_fuses(args[0]) or not args[0].is_contiguous())
    return func in SUBSTITUTES or has_fused_dropout(func, args, kwargs)


def substituted(func: Any, args: Sequence[Any], kwargs: dict[str, Any]) -> Any:
    if has_fused_dropout(func, args, kwargs) and not (private.MISSING or batching.level()):
        if func in RECURRENT and torch.is_grad_enabled():
            return recurrent.one_by_one(func, *args)
        return _as_one_particle(func, args, kwargs)
    return SUBSTITUTES.get(func, func)(*args, **kwargs)


def has_fused_dropout(func: Any, args: Sequence[Any], kwargs: dict[str, Any]) -> bool:
    """Whether a kernel would draw a mask in a way of its own, which no rule can repeat."""
    if func is F.scaled_dot_product_attention:
        drops = args[4] if len(args) > 4 else kwargs.get("dropout_p")
    elif func is F.multi_head_attention_forward:
        drops = args[10] and kwargs["training"]
    elif func in RECURRENT:
        drops = isinstance(args[3], bool) and args[5] and args[6]
    else:
        return False
    return bool(drops and args) and _fuses(args[0])


def _fuses(input: Tensor) -> bool:
    return not input.is_cpu


def _as_one_particle(func: Any, args: Sequence[Any], kwargs: dict[str, Any]) -> Any:
    results: list[Tensor | None] = []

    def batched() -> Tensor:
        result = call(func, [batching.wrap(args[0][None]), *args[1:]], kwargs)
        for part in result if isinstance(result, tuple) else [result]:
            results.append(batching.unwrap(part)[0] if batching.any_batched([part]) else part)
        return args[0]

    batching.run(batched, 1)
    return tuple(results) if len(results) > 1 else results[0]


class Substitute(FunctionMode):
    def intercept(self, func: Any, args: Sequence[Any], kwargs: dict[str, Any]) -> Any:
        return substituted(func, args, kwargs)


class _Eager:
    """Runs compiled modules as Python, for a mode to see.

    The switch holds for all threads, so the last to leave turns it back.
    """

    def __init__(self) -> None:
        self._lock, self._users, self._stance = threading.Lock(), 0, contextlib.ExitStack()

    def __enter__(self) -> None:
        with self._lock:
            if not self._users:
                if private.DROPS_REFERENCES:
                    private.repay_references()
                self._stance.enter_context(torch.compiler.set_stance("force_eager"))
            self._users += 1

    def __exit__(self, *exception: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._stance.close()


EAGER = _Eager()
