"""`BlackBox` and `BlackBoxLoss`: a step or a loss with no gradient, as an ordinary module."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._common import private, seeds
from . import box
from .box import Box, eagerly
from .call import (
    Call,
    Parts,
    Task,
    digest,
    each,
    is_recomputing,
    joined,
    parts,
    tensors_in,
    tensors_of,
    widened,
)
from .estimator import NOT_FINITE
from .spread import LossSpread
from .units import Upstream

_WHOLE_NUMBERS = (
    "gives no gradient, since fun returns only integers or booleans, which autograd cannot "
    "follow. Convert them with .float(), and return an index as a one-hot vector."
)


class BlackBox(Box):
    """A layer that computes `fun(input, *args, **kwargs)`, with a gradient that particles estimate.

    It wraps the one step of a net that has no gradient, such as a spike, an argmax or a solver.
    The input and the result are each a tensor or a tuple of tensors.

    Args:
        fun: the step, written for one batch.
        num_particles: about the most calls of `fun` that a backward pass makes.
        numpy: give `fun` arrays in place of tensors.
        batch_dims: how many leading axes `fun` treats independently. `None` finds out.
        init_spread: the first standard deviation of the shifts. `None` finds one. It adapts.
        catch: exception types that mark one particle as failed.
        workers: a number of processes, −1 for one a processor, or a function like `map`.
        seed: of the shifts. `None` draws one from torch's generator.

    Examples:
        >>> spike = BlackBox(lambda v: (v > 1).float())
        >>> v = torch.tensor([0.5, 1.5], requires_grad=True)
        >>> spike(v).sum().backward()
        >>> spike(v).tolist(), bool((v.grad > 0).all())
        ([0.0, 1.0], True)
    """

    def __init__(
        self,
        fun: Callable[..., Any],
        num_particles: int = 20,
        *,
        numpy: bool = False,
        batch_dims: int | None = None,
        init_spread: float | None = None,
        catch: Any = (),
        workers: int | Callable[..., Any] = 1,
        seed: int | None = None,
    ) -> None:
        super().__init__(fun, num_particles, numpy, batch_dims, init_spread, catch, workers, seed)

    def _check(self, inputs: Parts) -> None:
        if not inputs or not all(isinstance(t, Tensor) and not t.is_complex() for t in inputs):
            raise TypeError(
                "BlackBox needs a real tensor or a tuple of such as its input, got "
                f"{inputs!r:.80}; pass anything else as a further argument, and complex "
                "numbers by view_as_real"
            )

    def _finished(self, result: Tensor | Parts, inputs: Parts) -> Any:
        """What NumPy gave takes the input's device and precision."""
        if not self._numpy:
            return result
        real = next((part.dtype for part in inputs if part.is_floating_point()), torch.float32)
        device = inputs[0].device
        return each(result, lambda t: t.to(real if t.is_floating_point() else t.dtype).to(device))

    def _differentiable(self, task: Task) -> Tensor | Parts:
        call, tensors = Call.before(self._function, self._workers, task), tensors_of(self.fun)
        result, drawn = self._exact(task)
        if any(part.is_complex() for part in parts(result)):
            raise TypeError("fun must return real tensors; convert its result by view_as_real")
        inputs = parts(task.input)
        forward = _Forward(call.after((), drawn), tensors, digest(parts(result)))
        outputs = _Estimated.apply(self, forward, self._finished(parts(result), inputs), *inputs)
        if not any(output.is_floating_point() for output in outputs):
            self._warn(_WHOLE_NUMBERS)
        return joined(outputs, result)

    def _backward(self, ctx: Any, upstream: Sequence[Tensor | None]) -> list[Tensor | None]:
        needs, is_differentiated = ctx.needs_input_grad[3:], torch.is_grad_enabled()
        inputs = ctx.saved_tensors[: len(needs)]
        given = {place: g for place, g in enumerate(upstream) if g is not None and g.numel()}
        if private.vmap_level() or any(map(private.is_batched_gradient, given.values())):
            raise RuntimeError(f"BlackBox {box.TRANSFORMED}")
        shifted = [place for place, part in enumerate(inputs) if needs[place] and part.numel()]
        with torch.no_grad():
            found = (
                self._estimated(ctx.recorded, inputs, shifted, given) if shifted and given else []
            )
        found = found or [torch.zeros_like(inputs[place]) for place in shifted]
        if is_differentiated:
            sources, message = [*inputs, *given.values()], f"BlackBox {box.SECOND_ORDER}"
            found = [box.without_derivative(g, sources, message) for g in found]
        by_place = dict(zip(shifted, found, strict=True))
        return [by_place.get(place) for place in range(len(inputs))]

    def _estimated(
        self, forward: "_Forward", inputs: Parts, shifted: list[int], given: dict[int, Tensor]
    ) -> list[Tensor]:
        """None at all if the upstream gradient is 0, as behind a layer that starts at 0."""
        if inputs[0].is_meta:
            return []
        call = forward.call.with_inputs(each(inputs, Tensor.detach)).with_tensors(forward.tensors)
        if self._workers.are_elsewhere:
            call = call.with_current_workers(forward.digest)
        else:
            call = call.repeated(here=True)
        extremes = torch.stack([end for g in given.values() for end in g.aminmax()])
        data = [inputs[shifted[0]], *given.values(), extremes]
        others = [extremes, forward.digest, digest(call.results)]
        state, seed, (ends, expected, found) = self._read(data, others)
        if not ends.any():
            return []
        call, self._notes["noise"] = call.verified(expected, found, self._notes.get("noise", 0.0))
        upstream = Upstream(given, float(abs(ends).max()))
        return self._gradients(call.in_single_precision(), shifted, upstream, state, seed)


class _Forward(NamedTuple):
    """What the backward pass needs to repeat a call, beside its inputs."""

    call: Call
    tensors: dict[str, Tensor]  # of `fun`, if it is a module
    digest: Tensor  # of the results


class _Estimated(torch.autograd.Function):
    """Tensors go through `save_for_backward`, so that checkpointing frees them and writes show."""

    @staticmethod
    def forward(
        ctx: Any, box: BlackBox, forward: _Forward, results: Parts, *inputs: Tensor
    ) -> Parts:
        arguments = tensors_in(forward.call.task[1:3])
        ctx.save_for_backward(*inputs, *(t for t in arguments if not t.is_inference()))
        ctx.set_materialize_grads(False)
        ctx.box = box
        ctx.recorded = forward._replace(call=forward.call.with_inputs([None] * len(inputs)))
        return tuple(result.clone() for result in results)  # `fun` may use their memory again

    @staticmethod
    def backward(ctx: Any, *upstream: Tensor | None) -> tuple[Tensor | None, ...]:
        return None, None, None, *eagerly(ctx.box._backward, ctx, upstream)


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
        allowed = output.shape[: 2 if output.ndim > 2 else 1]  # a sequence may have time first
        if losses.is_complex() or (losses.numel() != 1 and len(losses) not in allowed):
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
