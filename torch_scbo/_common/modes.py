"""A function mode that gets each call's arguments whole."""

from collections.abc import Sequence
from typing import Any

import torch
from torch.overrides import TorchFunctionMode

from .private import DROPPED, with_dropped


class FunctionMode(TorchFunctionMode):
    def __torch_function__(
        self, func: Any, types: Any, args: Sequence[Any] = (), kwargs: Any = None
    ) -> Any:
        if types and not all(issubclass(kind, torch.Tensor) for kind in types):
            return NotImplemented  # a wrapper, such as a quantised tensor, calls again with tensors
        if func in DROPPED:
            kwargs = with_dropped(func, kwargs or {})
        return self.intercept(func, args, kwargs or {})

    def intercept(self, func: Any, args: Sequence[Any], kwargs: dict[str, Any]) -> Any:
        raise NotImplementedError

    def returning(self, result: Any) -> Any:
        """What a closure that ran under this mode counts as having returned."""
        return result
