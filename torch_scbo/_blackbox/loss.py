"""A loss with no gradient, as an ordinary criterion."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .._common import seeds
from .._common.generators import borrowed
from .._common.host import has_values
from .._smoothing.scope import unsmoothed
from .box import Box
from .call import Call, exact
from .function import Parts, Task, each, parts, widened
from .spread import LossSpread


class BlackBoxLoss(Box):
    """The mean of `fun(output, *args, **kwargs)`, with a gradient that particles estimate.

    The particles shift the output alone, so the model runs once, and any optimizer can train it.
    The output is a tensor or a tuple of tensors, with the samples first.

    Args:
        fun: maps a batch of outputs to a loss for each sample, or to one number.
        num_particles: the calls of `fun` beside the exact one; for one number, for each sample.
        numpy: give `fun` arrays in place of tensors.
        maximize: negate the value, so that an optimizer seeks the highest.
        batch_dims: how many leading axes `fun` treats independently. `None` finds out.
        init_spread: the first standard deviation of the shifts. `None` finds one. It adapts.
        catch: exception types that mark one particle as failed.
        workers: a number of processes, −1 for one a processor, or a function like `map`.
        seed: of the shifts and of `fun`'s random numbers. `None` draws one from torch's generator.

    Examples:
        >>> criterion = BlackBoxLoss(lambda logits, y: (logits.argmax(1) != y).float())
        >>> logits = torch.tensor([[0.2, 0.1], [0.0, 0.3]], requires_grad=True)
        >>> loss = criterion(logits, torch.tensor([1, 1]))
        >>> loss.backward()
        >>> loss.item(), bool(logits.grad[0, 1] < 0)
        (0.5, True)
    """

    _is_loss, _spread_rules = True, LossSpread

    def __init__(
        self,
        fun: Callable[..., Any],
        num_particles: int = 20,
        *,
        numpy: bool = False,
        maximize: bool = False,
        batch_dims: int | None = None,
        init_spread: float | None = None,
        catch: Any = (),
        workers: int | Callable[..., Any] = 1,
        seed: int | None = None,
    ) -> None:
        super().__init__(fun, num_particles, numpy, batch_dims, init_spread, catch, workers, seed)
        self._maximize = maximize

    def forward(self, output: Tensor | Parts, /, *args: Any, **kwargs: Any) -> Tensor:
        if torch.compiler.is_compiling():
            return torch.compiler.disable(self._forward)(Task(output, args, kwargs))
        return self._forward(Task(output, args, kwargs))

    @unsmoothed
    def _forward(self, task: Task) -> Tensor:
        outputs = parts(task.input)
        _check_outputs(outputs)
        # Half precision would round a narrow shift away.
        task = task._replace(input=each(task.input, lambda part: widened(part.detach())))
        shifted = [place for place, part in enumerate(outputs) if part.requires_grad]
        if not (shifted and torch.is_grad_enabled()):
            with self._watching(task):
                losses = exact(self._function, task)
            return self._value(parts(losses)[0], parts(task.input))
        now, device = self._state(), outputs[0].device
        with borrowed(device):
            seeds.seed_globals(seeds.derive(0, repr(now.seed), "fun", now.calls), device)
            with self._watching(task):
                call = Call.make(self._function, self._workers, task)
            (losses,) = parts(call.result)
            value = self._value(losses, call.inputs)
            upstream = value.new_full((), (-1 if self._maximize else 1) / losses.numel())
            with torch.no_grad():
                gradients = self._gradients(call, shifted, {0: upstream.expand(losses.shape)})
        return _WithGradients.apply(value, gradients, *(outputs[place] for place in shifted))

    def _value(self, losses: Tensor, outputs: Parts) -> Tensor:
        output, samples = outputs[0], len(outputs[0])
        if losses.is_complex() or (losses.numel() != 1 and losses.shape[:1] != (samples,)):
            raise ValueError(
                f"fun must return a real loss for each of the {samples} samples, or one number "
                f"for the batch, but gave {losses.dtype} of shape {tuple(losses.shape)}"
            )
        # A mistake of this kind shows on the first batch, and a later one may only be small.
        is_square = losses.ndim > 1 and losses.shape[1] == samples > output[0].numel()
        if is_square and not self._state().calls:
            raise ValueError(
                f"fun gave shape {tuple(losses.shape)} for an output of {tuple(output.shape)}, as "
                "when (n, 1) is broadcast against (n,). Match the shapes, and return (n,)"
            )
        dtype = output.dtype if output.is_floating_point() else torch.float32
        value = losses.to(torch.promote_types(losses.dtype, dtype)).mean()
        if has_values(value) and not value.isfinite():
            raise FloatingPointError(
                "fun is NaN or infinite at the output itself. Look for such values in the batch "
                "and the output, keep the output in fun's domain, or let fun return a large loss "
                "there"
            )
        return (-value if self._maximize else value).to(dtype).to(output.device)


def _save() -> None:
    """Only its name is left, which pickles of format 1 look up."""


_load = _save


class _WithGradients(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, value: Tensor, gradients: list[Tensor], *outputs: Tensor) -> Tensor:
        ctx.save_for_backward(*gradients)
        return value.clone()

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor | None, ...]:
        return None, None, *(upstream * gradient for gradient in ctx.saved_tensors)


def _check_outputs(outputs: Parts) -> None:
    for output in outputs or [outputs]:
        if not isinstance(output, Tensor) or output.is_complex():
            raise TypeError(
                "BlackBoxLoss needs the model's output as a real tensor or a tuple of such, got "
                f"{type(output).__name__}; pick it out, as with output.logits"
            )
        if not output.ndim or not output.numel() or len(output) != len(outputs[0]):
            raise ValueError(
                "each output must have the samples along its first axis, got shape "
                f"{tuple(output.shape)}; for one sample, pass output[None]"
            )
