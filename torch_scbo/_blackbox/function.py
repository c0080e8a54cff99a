"""The user's `fun`, with tensors going in and out. A worker process can be sent it."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._common import seeds


class Task(NamedTuple):
    output: Tensor  # a copy, which `fun` may write to
    args: tuple[Any, ...]
    kwargs: dict[str, Any]
    seed: int | None = None  # of the global generators, if `fun` draws from them


@dataclasses.dataclass(frozen=True)
class Function:
    fun: Callable[..., Any]
    numpy: bool
    catch: tuple[type[Exception], ...]

    def __call__(self, task: Task) -> Tensor | None:
        """What `fun` gives for a particle, or None if it fails."""
        if task.seed is not None:
            seeds.seed_globals(task.seed, task.output.device)
        try:
            with torch.set_grad_enabled(False):  # a worker has its own setting
                result = self._result(task)
        except self.catch:
            return None
        return _tensor(result)

    def at_the_output(self, task: Task) -> Tensor:
        """With a row for each sample, or one number."""
        output = task.output
        try:
            losses = _tensor(self._result(task._replace(output=output.clone())))
        except self.catch as error:
            error.add_note("fun failed at the output itself; catch covers only its particles.")
            raise
        if losses.is_complex() or (losses.numel() != 1 and losses.shape[:1] != output.shape[:1]):
            raise ValueError(
                f"fun must return a real loss for each of the {len(output)} samples, or one number "
                f"for the batch, but gave {losses.dtype} of shape {tuple(losses.shape)}"
            )
        if losses.ndim > 1 and losses.shape[1] == len(output) not in (1, *output.shape[1:]):
            raise ValueError(
                f"fun gave shape {tuple(losses.shape)} for an output of {tuple(output.shape)}, as "
                "when (n, 1) is broadcast against (n,). Match the shapes, and return (n,)"
            )
        return losses.to(torch.promote_types(widened(losses).dtype, output.dtype))

    def arguments(self, given: Any, for_workers: bool = False) -> Any:
        """With tensors, also in lists and dicts, as `fun` or a worker needs them."""
        if not (self.numpy or for_workers):
            return given
        if isinstance(given, Tensor) and self.numpy:
            return widened(given.detach()).to("cpu", copy=True).numpy()
        if isinstance(given, Tensor):
            return given.detach().cpu()
        if type(given) is dict:
            return {key: self.arguments(value, for_workers) for key, value in given.items()}
        if type(given) in (list, tuple):
            return type(given)(self.arguments(value, for_workers) for value in given)
        return given

    def _result(self, task: Task) -> Any:
        output = task.output.cpu().numpy() if self.numpy else task.output
        return self.fun(output, *task.args, **task.kwargs)


def widened(tensor: Tensor) -> Tensor:
    """Half precision would round a narrow shift away."""
    return tensor.float() if tensor.is_floating_point() and tensor.itemsize < 4 else tensor


def _tensor(result: Any) -> Tensor:
    """A copy, since `fun` may use its memory again."""
    try:
        return result.clone() if isinstance(result, Tensor) else torch.from_numpy(np.array(result))
    except (TypeError, ValueError) as error:
        raise TypeError(
            f"fun must return a loss for each sample, or one number, but gave {result!r:.80}"
        ) from error
