"""The elements of a layer's output whose shifts reach anything.

Behind a sign, a spike or a rounding, most are too far from a step for a shift to cross it, and so
are a ReLU's that are off. Their gradients are 0, and an estimate of them is pure noise. To find
them, the widest shifts follow the output through elementwise calls, until another call reads it.
"""

import contextlib
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor
from torch.utils.weak import WeakIdKeyDictionary

from ..._common import private
from ..nesting import replaced
from .keys import Key
from .provenance import is_plain
from .roles import COPIES, MULTIPLES, QUOTIENTS, SUMS, functions
from .straight_through import ABOVE, BELOW, SIGNS
from .tape import Value

# They are monotone, so what stays put under the widest shifts does so under all.
_ELEMENTWISE = {
    *(SUMS | MULTIPLES | QUOTIENTS | COPIES | SIGNS | ABOVE | BELOW),
    *functions("round floor ceil trunc heaviside clamp clip clamp_min clamp_max where relu"),
    *functions("neg clone to type_as float double"),
    *(F.relu, F.relu6, F.hardtanh, private.quantise_per_tensor),
}
_ROUNDING = 2e-6  # at most, of a value. `x + (sign(x) - x).detach()` leaves some everywhere.


class Extremes(NamedTuple):
    """What a tensor would be, had a layer's `output` been shifted down and up."""

    output: Value
    values: Tensor | None = None  # None for the output itself, which most calls read whole


class Reach:
    def __init__(self, widest: Mapping[Key, float]) -> None:
        self._widest, self._followed = widest, WeakIdKeyDictionary()
        self._masks: dict[Value, Tensor] = {}  # of the outputs that were read after such calls
        self._read_whole: set[Value] = set()

    def mask(self, output: Value) -> Tensor | None:
        """None if every element may count."""
        return None if output in self._read_whole else self._masks.get(output)

    def follow(self, tensor: Tensor, extremes: Extremes) -> None:
        if extremes.output.key in self._widest:
            self._followed[tensor] = extremes

    def through(
        self, func: Any, args: Sequence[Any], kwargs: Any, read: Sequence[Tensor], target: Any
    ) -> Extremes | None:
        """Of the result of a call that is about to `read` some tensors, and write a `target`."""
        outputs = {self._followed[tensor].output for tensor in read if tensor in self._followed}
        is_elementwise = func in _ELEMENTWISE and (func is not torch.where or len(args) == 3)
        if is_elementwise and len(outputs) == 1 and self._can_follow(read, target, *outputs):
            args, kwargs = replaced(args, kwargs, self._extremes)
            with contextlib.suppress(RuntimeError):  # as when a memory format refuses their axis
                return Extremes(next(iter(outputs)), func(*args, **kwargs))
        for tensor in read if outputs else ():
            self.note_read(tensor)
        return None

    def note_read(self, tensor: Tensor) -> None:
        if tensor not in self._followed:
            return
        output, extremes = self._followed[tensor]
        if extremes is None or output in self._read_whole:
            self._read_whole.add(output)
            return
        value = 1.0 * tensor.detach()
        gaps = (1.0 * extremes).sub_(value).abs().sum(0)
        rounding = value.abs().mul_(min(_ROUNDING, 16 * torch.finfo(value.dtype).eps))
        changes = ~(gaps <= rounding)  # NaN counts as one
        self._masks[output] = changes | self._masks.get(output, False)

    def _can_follow(self, read: Sequence[Tensor], target: Any, output: Value) -> bool:
        if output in self._read_whole or not _fit(read, output):
            return False
        # Once read, it may have views, which a write would change unseen.
        return target is None or (target in self._followed and output not in self._masks)

    def _extremes(self, tensor: Tensor) -> Tensor:
        if tensor not in self._followed:
            return tensor.detach()
        output, extremes = self._followed[tensor]
        if extremes is None:
            assert output.key is not None
            widest = self._widest[output.key]
            extremes = torch.stack([tensor.detach() - widest, tensor.detach() + widest])
            self._followed[tensor] = Extremes(output, extremes)
        return extremes


def _fit(tensors: Sequence[Tensor], output: Value) -> bool:
    """Whether they all broadcast to the output's shape."""
    return all(
        is_plain(tensor)
        and tensor.ndim <= len(output.shape)
        and all(n in (1, m) for n, m in zip(tensor.shape[::-1], output.shape[::-1], strict=False))
        for tensor in tensors
    )
