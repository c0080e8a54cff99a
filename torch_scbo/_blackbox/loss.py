"""A loss with no gradient, as an ordinary criterion."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .._common import private, seeds
from . import box
from .box import Box, eagerly
from .call import Call, Parts, Task, digest, each, is_recomputing, parts, widened
from .estimator import NOT_FINITE
from .spread import LossSpread
from .units import Upstream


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

    def _check(self, inputs: Parts) -> None:
        for output in inputs or [inputs]:
            if not isinstance(output, Tensor) or output.is_complex():
                raise TypeError(
                    "BlackBoxLoss needs the model's output as a real tensor or a tuple of such, "
                    f"got {type(output).__name__}; pick it out, as with output.logits"
                )
            if not output.ndim or not output.numel() or len(output) != len(inputs[0]):
                raise ValueError(
                    "each output must have the samples along its first axis, got shape "
                    f"{tuple(output.shape)}; for one sample, pass output[None]"
                )

    def _traced(self, task: Task) -> Tensor:
        losses = super()._traced(task._replace(input=each(task.input, widened)))
        return (losses * (-1.0 if self._maximize else 1.0)).mean()

    def _called(self, task: Task) -> Tensor:
        # Half precision would round a narrow shift away.
        return super()._called(task._replace(input=each(task.input, widened)))

    def _finished(self, result: Any, inputs: Parts) -> Tensor:
        value = self._mean(result, inputs[0], lambda: not self._state().calls)
        if not (value.is_meta or private.vmap_level() or value.isfinite()):
            raise FloatingPointError(NOT_FINITE)
        return value

    def _differentiable(self, task: Task) -> Tensor:
        """The gradient is estimated at once, so `fun` may change before the backward pass."""
        outputs = parts(task.input)
        shifted = [place for place, part in enumerate(outputs) if part.requires_grad]
        if outputs[0].is_meta:
            return outputs[0].mean()
        state, seed, _ = self._read([outputs[shifted[0]].detach()])
        call = Call.before(self._function, self._workers, task)
        losses, drawn = self._exact(task, seeds.derive(seed, "fun"))
        call = call.after(parts(losses), drawn)
        (losses,) = call.results
        value = self._mean(losses, outputs[0], lambda: not state.calls)
        weight = (-1 if self._maximize else 1) / losses.numel()
        upstream = Upstream({0: value.new_full((), weight).expand(losses.shape)}, abs(weight))

        @torch.no_grad()
        def estimate() -> list[Tensor]:
            if self._workers.are_elsewhere:
                call.with_current_workers(digest(call.results))
            return self._gradients(call, shifted, upstream, state, seed)

        # Checkpointing may want only the value again, and then must not count the call twice.
        gradients = estimate if is_recomputing() else estimate().copy
        return _WithGradients.apply(value, gradients, *(outputs[place] for place in shifted))

    def _mean(self, losses: Tensor, output: Tensor, is_first: Callable[[], bool]) -> Tensor:
        samples = len(output)
        if losses.is_complex() or (losses.numel() != 1 and losses.shape[:1] != (samples,)):
            raise ValueError(
                f"fun must return a real loss for each of the {samples} samples, or one number "
                f"for the batch, but gave {losses.dtype} of shape {tuple(losses.shape)}"
            )
        # A mistake of this kind shows on the first batch, and a later one may only be small.
        if losses.ndim > 1 and losses.shape[1] == samples > output[0].numel() and is_first():
            raise ValueError(
                f"fun gave shape {tuple(losses.shape)} for an output of {tuple(output.shape)}, as "
                "when (n, 1) is broadcast against (n,). Match the shapes, and return (n,)"
            )
        dtype = output.dtype if output.is_floating_point() else torch.float32
        value = losses.to(torch.promote_types(losses.dtype, dtype)).mean()
        return (-value if self._maximize else value).to(dtype).to(output.device)


def _save() -> None:
    """Only its name is left, which pickles of format 1 look up."""


_load = _save


class _WithGradients(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, value: Tensor, gradients: Callable[[], list[Tensor]], *outputs: Tensor
    ) -> Tensor:
        ctx.gradients = gradients
        ctx.save_for_backward(*outputs)
        return value.clone()

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor | None, ...]:
        gradients = eagerly(ctx.gradients)
        if torch.is_grad_enabled():
            outputs, message = ctx.saved_tensors, f"BlackBoxLoss {box.SECOND_ORDER}"
            gradients = [box.without_derivative(g, outputs, message) for g in gradients]
        return None, None, *(upstream * gradient for gradient in gradients)
