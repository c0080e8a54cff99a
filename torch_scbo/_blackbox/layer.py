"""A step with no gradient, as an ordinary layer."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._common import private
from . import box
from .box import Box, eagerly
from .call import Call, Parts, Task, digest, each, joined, parts, tensors_in, tensors_of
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
        num_particles: about how many calls of `fun` a backward pass makes.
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
