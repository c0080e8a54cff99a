"""A step with no gradient, as an ordinary layer."""

import dataclasses
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from .._common.host import has_values
from .._evaluation.nesting import leaves
from .._smoothing.scope import unsmoothed
from .box import Box
from .call import Call, exact
from .function import Parts, Task, each, joined, parts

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

    def forward(self, input: Tensor | Parts, /, *args: Any, **kwargs: Any) -> Any:
        if torch.compiler.is_compiling():
            return torch.compiler.disable(self._forward)(Task(input, args, kwargs))
        return self._forward(Task(input, args, kwargs))

    @unsmoothed
    def _forward(self, task: Task) -> Tensor | Parts:
        inputs = parts(task.input)
        if not inputs or not all(isinstance(t, Tensor) and not t.is_complex() for t in inputs):
            raise TypeError(
                "BlackBox needs a real tensor or a tuple of such as its input, got "
                f"{task.input!r:.80}; pass anything else as a further argument, and complex "
                "numbers by view_as_real"
            )
        wants_gradient = torch.is_grad_enabled() and any(part.requires_grad for part in inputs)
        with self._watching(task):
            if not wants_gradient:
                return each(exact(self._function, task), lambda t: self._placed(t, inputs))
            call = Call.make(self._function, self._workers, task, not self._state().is_plain)
        outputs = _Estimated.apply(self, call, *inputs)
        if not any(output.is_floating_point() for output in outputs):
            self._warn_once(_WHOLE_NUMBERS)
        return joined(outputs, call.result)

    def _placed(self, result: Tensor, inputs: Parts) -> Tensor:
        """What NumPy gave takes the input's device and precision."""
        if not self._numpy:
            return result
        real = next((part.dtype for part in inputs if part.is_floating_point()), torch.float32)
        return result.to(real if result.is_floating_point() else result.dtype).to(inputs[0].device)


class _Estimated(torch.autograd.Function):
    """Tensors go through `save_for_backward`, so that checkpointing frees them and writes show."""

    @staticmethod
    def forward(ctx: Any, box: BlackBox, call: Call, *inputs: Tensor) -> Parts:
        task, results = call.task, parts(call.result)
        if any(result.is_complex() for result in results):
            raise TypeError("fun must return real tensors; convert its result by view_as_real")
        arguments = (t for t in leaves([*task.args, *task.kwargs.values()]) if not t.is_inference())
        ctx.save_for_backward(*inputs, *results, *arguments)
        ctx.set_materialize_grads(False)
        ctx.box, ctx.call = box, _holding(call, [None] * (len(inputs) + len(results)))
        return tuple(box._placed(result, inputs).clone() for result in results)

    @staticmethod
    @once_differentiable
    @unsmoothed
    def backward(ctx: Any, *upstream: Tensor | None) -> tuple[Tensor | None, ...]:
        call = _holding(ctx.call, [tensor.detach() for tensor in ctx.saved_tensors])
        needs = zip(ctx.needs_input_grad[2:], call.inputs, strict=True)
        shifted = [place for place, (needed, part) in enumerate(needs) if needed and part.numel()]
        given = {i: g for i, g in enumerate(upstream) if g is not None and not _is_zero(g)}
        if shifted and given:
            found = dict(zip(shifted, ctx.box._gradients(call, shifted, given), strict=True))
        else:
            found = {place: torch.zeros_like(call.inputs[place]) for place in shifted}
        return None, None, *(found.get(place) for place in range(len(call.inputs)))


def _holding(call: Call, tensors: list[Any]) -> Call:
    """With these as its inputs, and then its results."""
    inputs, results = len(call.inputs), len(parts(call.result))
    task = call.task._replace(input=joined(tensors[:inputs], call.task.input))
    result = joined(tensors[inputs : inputs + results], call.result)
    return dataclasses.replace(call, task=task, result=result, tally=[])


def _is_zero(gradient: Tensor) -> bool:
    """As behind a layer that starts at 0. Then no particle could show anything."""
    return not gradient.numel() or (has_values(gradient) and not (gradient.sum() or gradient.any()))
