"""A function mode that gets each call's arguments whole."""

import sys
from collections.abc import Sequence
from typing import Any

import torch
import torch.nn.functional as F
from torch.overrides import TorchFunctionMode

# What these leave out when they hand a call to a mode, so that it would be silently lost.
DROPPED: dict[Any, str] = {F.l1_loss: "weight", torch.chain_matmul: "out"}


class FunctionMode(TorchFunctionMode):
    def __torch_function__(
        self, func: Any, types: Any, args: Sequence[Any] = (), kwargs: Any = None
    ) -> Any:
        if types and not all(issubclass(kind, torch.Tensor) for kind in types):
            return NotImplemented  # a wrapper, such as a quantised tensor, calls again with tensors
        if func in DROPPED:
            caller = sys._getframe(2)  # past `handle_torch_function`
            name = DROPPED[func]
            if caller.f_code is func.__code__ and caller.f_locals.get(name) is not None:
                kwargs = {**(kwargs or {}), name: caller.f_locals[name]}
        return self.intercept(func, args, kwargs or {})

    def intercept(self, func: Any, args: Sequence[Any], kwargs: dict[str, Any]) -> Any:
        raise NotImplementedError

    def returning(self, result: Any) -> Any:
        """What a closure that ran under this mode counts as having returned."""
        return result
