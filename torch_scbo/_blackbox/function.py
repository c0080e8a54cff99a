"""The user's `fun`, with tensors going in and out. A worker process can be sent it."""

import contextlib
import dataclasses
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._common.generators import RandomState

Parts = tuple[Tensor, ...]


class Autocast(NamedTuple):
    """It is a thread's own setting, so neither a worker nor a backward pass inherits it."""

    device_type: str
    dtype: torch.dtype
    enabled: bool

    @classmethod
    def now(cls, device_type: str) -> "Autocast":
        dtype = torch.get_autocast_dtype(device_type)
        return cls(device_type, dtype, torch.is_autocast_enabled(device_type))

    @contextlib.contextmanager
    def applied(self) -> Iterator[None]:
        """An enabled `torch.autocast` asks CUDA what it supports, which a forked worker may not."""
        with torch.autocast(self.device_type, self.dtype, enabled=False):
            torch.set_autocast_enabled(self.device_type, self.enabled)
            yield


class Task(NamedTuple):
    """One call of `fun`, and the conditions of the exact call, which a particle's repeats."""

    input: Tensor | Parts  # which `fun` may write to
    args: tuple[Any, ...]
    kwargs: dict[str, Any]
    autocasts: Sequence[Autocast] = ()
    random_state: RandomState = RandomState()  # of the global generators that `fun` draws from
    default_device: torch.device | None = None  # unless the CPU. Torch lifts it for `backward`.


@dataclasses.dataclass(frozen=True)
class Function:
    fun: Callable[..., Any]
    numpy: bool
    catch: tuple[type[Exception], ...]
    gives_parts: bool = False  # whether a tuple holds several results, or the rows of one

    def __call__(self, task: Task) -> Tensor | Parts | None:
        """What `fun` gives for a particle, or None if it fails."""
        try:
            with _conditions_of(task):
                result = self._raw(task)
        except self.catch:
            return None
        return self._tensors(result)

    def exact(self, task: Task) -> Tensor | Parts:
        """`fun` gets a copy of the input, which it may write to."""
        args, kwargs = as_arrays(task[1:3]) if self.numpy else task[1:3]
        task = Task(each(task.input, lambda part: part.detach().clone()), args, kwargs)
        try:
            with torch.no_grad():
                return self._tensors(self._raw(task))
        except self.catch as error:
            given = "input" if self.gives_parts else "output"
            error.add_note(f"fun failed at the {given} itself; catch covers only its particles.")
            raise

    def _raw(self, task: Task) -> Any:
        input = each(task.input, _array) if self.numpy else task.input
        return self.fun(input, *task.args, **task.kwargs)

    def _tensors(self, result: Any) -> Tensor | Parts:
        """They may share the memory of `result`, which `fun` may use again in its next call."""
        if self.gives_parts and isinstance(result, tuple):
            return joined([_tensor(part) for part in result], result)
        return _tensor(result)


def parts(value: Tensor | Parts) -> Parts:
    return value if isinstance(value, tuple) else (value,)


def joined(new: Sequence[Any], like: Tensor | Parts) -> Any:
    """The inverse of `parts`."""
    if not isinstance(like, tuple):
        return new[0]
    return type(like)(*new) if hasattr(like, "_make") else type(like)(new)


def each(given: Any, convert: Callable[[Any], Any], kind: type = Tensor) -> Any:
    """With every tensor converted, also in tuples, lists and dicts. Those are copied."""
    if isinstance(given, kind):
        return convert(given)
    if type(given) is dict:
        return {key: each(value, convert, kind) for key, value in given.items()}
    if type(given) is list:
        return [each(value, convert, kind) for value in given]
    if type(given) is tuple or (isinstance(given, tuple) and hasattr(given, "_make")):
        return joined([each(value, convert, kind) for value in given], given)
    return given


def tensors_in(given: Any) -> list[Tensor]:
    found: list[Tensor] = []
    each(given, found.append)
    return found


def as_arrays(given: Any) -> Any:
    """For arguments that every call shares. They are copies."""
    return each(given, lambda tensor: _array(tensor.detach().clone()))


def sample(tensor: Tensor, count: int) -> Tensor:
    """About `count` of its elements. The stride shares no factor with an axis, to cover each."""
    stride = max(1, tensor.numel() // count)
    while math.gcd(stride, tensor.numel()) > 1:
        stride += 1
    return tensor.reshape(-1)[::stride]


def widened(tensor: Tensor) -> Tensor:
    """At least float32, if it holds real numbers."""
    return tensor.float() if tensor.is_floating_point() and tensor.itemsize < 4 else tensor


def _array(tensor: Tensor) -> np.ndarray:
    return widened(tensor).cpu().numpy()


@contextlib.contextmanager
def _conditions_of(task: Task) -> Iterator[None]:
    if any(task.random_state):
        task.random_state.restore()
    with contextlib.ExitStack() as conditions:
        if torch.is_grad_enabled():
            conditions.enter_context(torch.no_grad())
        if task.default_device is not None:
            conditions.enter_context(task.default_device)
        for autocast in task.autocasts:
            if autocast != Autocast.now(autocast.device_type):
                conditions.enter_context(autocast.applied())
        yield


def _tensor(result: Any) -> Tensor:
    try:
        return result if isinstance(result, Tensor) else torch.from_numpy(np.array(result))
    except (TypeError, ValueError) as error:
        raise TypeError(
            "fun must return a loss or an output as a tensor, an array or a tuple of them, but "
            f"gave {result!r:.80}"
        ) from error
