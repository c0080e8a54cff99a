"""What an ordinary call of a closure runs in place of torch's own, to match a vectorised call."""

import contextlib
import threading
from collections.abc import Callable, Sequence
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from .._common import private
from .._common.modes import FunctionMode
from . import batching, rules
from .rules import recurrent
from .rules.dense import dropout

RECURRENT = {private.lstm, private.gru, private.rnn_tanh, private.rnn_relu}
# Skipping `loss.backward()` also spares other optimizers' gradients.
SUBSTITUTES: dict[Any, Callable[..., Any]] = {
    Tensor.backward: lambda *args, **kwargs: None,
    torch.autograd.backward: lambda *args, **kwargs: None,
    F.dropout: dropout,
    private.flatten_rnn_weights: lambda *args, **kwargs: None,  # it would move the parameters
}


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

    def call() -> Tensor:
        result = rules.call(func, [batching.wrap(args[0][None]), *args[1:]], kwargs)
        for part in result if isinstance(result, tuple) else [result]:
            results.append(batching.unwrap(part)[0] if batching.any_batched([part]) else part)
        return args[0]

    batching.run(call, 1)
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
                private.repay_references()
                self._stance.enter_context(torch.compiler.set_stance("force_eager"))
            self._users += 1

    def __exit__(self, *exception: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._stance.close()


EAGER = _Eager()
