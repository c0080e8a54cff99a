"""What the torch calls inside `fun` show."""

from collections.abc import Sequence
from typing import Any

from torch import Tensor

from .._common.modes import FunctionMode
from .._evaluation.chunk import METADATA
from .._evaluation.nesting import leaves


class Watch(FunctionMode):
    def __init__(self) -> None:
        super().__init__()
        self.largest = 0  # the elements of a result
        self.reads_trainable = False

    def intercept(self, func: Any, args: Sequence[Any], kwargs: dict[str, Any]) -> Any:
        result = func(*args, **kwargs)
        if func not in METADATA and func is not Tensor.detach:
            self.largest = max([self.largest, *(part.numel() for part in leaves([result]))])
            self.reads_trainable |= any(t.requires_grad for t in leaves([*args, *kwargs.values()]))
        return result
