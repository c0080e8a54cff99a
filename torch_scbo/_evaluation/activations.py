"""Activations that write over a layer's output, which halves what a chunk keeps in the cache.

That is right only if the closure drops the output before its next torch call, as `nn.Sequential`
does. An audit finds out, and every later call checks.
"""

import weakref
from collections.abc import Callable, Sequence
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from .._smoothing.scope import scope
from . import batching
from .rules import kernels

LAYERS = frozenset({F.linear, F.conv2d, F.batch_norm})  # whose output is a new tensor
_KERNELS: dict[Any, Callable[..., Tensor]] = {
    **dict.fromkeys((F.relu, torch.relu, Tensor.relu), lambda x, out: torch.clamp(x, 0, out=out)),
    **dict.fromkeys((torch.tanh, Tensor.tanh), kernels.tanh),
    **dict.fromkeys((torch.sigmoid, Tensor.sigmoid), torch.sigmoid),
}


class Activations:
    """Follows one call of a closure."""

    def __init__(self, overwrites: bool) -> None:
        self._overwrites = overwrites
        self._output: weakref.ref[Tensor] | None = None  # of the last call, if that was a layer
        self._spent: weakref.ref[Tensor] | None = None  # the last call's input, if an activation

    def note_output(self, output: Tensor) -> None:
        self._output = weakref.ref(output)

    def input_is_held(self) -> bool:
        """Whether the closure still has what an activation has just spent."""
        spent, self._spent = self._spent, None
        return spent is not None and spent() is not None

    def call(self, func: Any, args: Sequence[Any], kwargs: dict[str, Any]) -> Any:
        """Every torch call comes by here; most get `NotImplemented`."""
        output, self._output = self._output() if self._output else None, None
        if output is None or func not in _KERNELS or not args or args[0] is not output:
            return NotImplemented
        if kwargs not in ({}, {"inplace": False}) or not _suits(output):
            return NotImplemented
        plain, self._spent = batching.unwrap(output), weakref.ref(output)
        # Either way the result lies alike in memory, so that a resumed run rounds alike.
        out = plain if self._overwrites else torch.empty_like(plain)
        return batching.wrap(_KERNELS[func](plain, out=out))


def _suits(input: Tensor) -> bool:
    if torch.is_grad_enabled() or scope.active is not None or batching.keeps_rounding():
        return False
    usual = batching.level() == 1 and batching.is_batched(input) and input.is_floating_point()
    return usual and not batching.unwrap(input).storage_offset()
