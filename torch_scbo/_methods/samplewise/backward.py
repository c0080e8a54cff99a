"""The chain rule along a trace's tape: through layers, and whatever made their weights.

Each call is run again under autograd, in full precision and with the random numbers that it had.
"""

import contextlib
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence

import torch
from torch import Tensor

from ..._closures.batching import leaves, replaced
from ..._closures.chunk import written
from ..._closures.substitutes import EAGER, substituted
from ..._common.host import full_precision
from .families import family_of
from .reductions import Term
from .roles import STEPS, surrogate
from .tape import COPIES, Call, Operand, Role, Value, name_of, named
from .tracer import Trace

Gradients = dict[Value, Tensor]


class NoDerivative(Exception):
    """Torch cannot differentiate the functions that `args` name."""


def to_parameters(
    trace: Trace,
    calls: Sequence[Call],
    exposed: Collection[Value],
    measured: Mapping[Value, Tensor],
) -> dict[int, Tensor]:
    """From the gradients `measured` at some outputs, back through `calls`, the last first.

    Whatever was measured at an `exposed` output holds its later uses already.
    """
    with _differentiating(trace):
        gradients = {output: _usable(gradient, trace) for output, gradient in measured.items()}
        for call in calls:
            _through(call, gradients, exposed, trace)
        found = {p: gradients.pop(p) for p in trace.parameters if p in gradients}
        derived = {w: gradient for w, gradient in gradients.items() if w.role is Role.WEIGHT}
        starts = dict(zip(trace.parameters, trace.values, strict=True))
        for p, gradient in _back_along(trace, Role.WEIGHT, starts, derived).items():
            _add(found, p, gradient)
    return {index: found[p] for index, p in enumerate(trace.parameters) if p in found}


def to_terms(trace: Trace) -> dict[int, Tensor]:
    """The closure's derivative in each of the trace's terms that it depends on."""
    coupled = {v for call in trace.calls[Role.SCALAR] for v in call.results if v.is_exposed}
    for call in reversed(trace.calls[Role.SCALAR]):
        coupled.update(call.given(Role.SCALAR) if coupled.intersection(call.results) else ())
    with _differentiating(trace):
        starts = {term.value: term.result.to(trace.point.dtype) for term in trace.terms}
        one = trace.point.new_ones(trace.result.shape)
        found = _back_along(trace, Role.SCALAR, starts, {trace.result: one})
    return {
        index: found[term.value]
        for index, term in enumerate(trace.terms)
        if term.value in found and not (term.value in coupled or term.value.is_exposed)
    }


def _through(call: Call, gradients: Gradients, exposed: Collection[Value], trace: Trace) -> None:
    """Replace the gradients of a call's results by those of its weights and inputs."""
    incoming = {i: gradients.pop(out) for i, out in enumerate(call.results) if out in gradients}
    wanted = {*call.given(Role.WEIGHT), *(v for v in call.given(Role.OUTPUT) if v not in exposed)}
    if not (incoming and wanted):
        return
    variables: Gradients = {}
    masks = [operand for name, operand in call.kwargs.items() if name.endswith("mask")]

    def tensor_for(operand: Operand) -> Tensor:
        value, copy = operand
        if value in variables:
            return variables[value]
        if copy is None:
            tensor = trace.point.new_zeros(value.shape, device=value.device)
        else:
            tensor = _usable(copy, trace)
        is_input = value.role is not Role.WEIGHT and not any(operand is mask for mask in masks)
        if is_input and copy is not None and tensor.is_floating_point():
            tensor = tensor.nan_to_num(0, 0, 0)  # a row that the loss masks out may hold anything
        if value in wanted and tensor.is_floating_point():
            tensor = variables[value] = tensor.detach().requires_grad_()
        return tensor

    with _blaming([call]):
        results = _run(call, tensor_for, trace)
        pairs = [(results[i], gradient) for i, gradient in incoming.items()]
        for value, gradient in _gradients(pairs, variables).items():
            _add(gradients, value, gradient)


def replayed(trace: Trace, role: Role, starts: Gradients, ends: Collection[Value]) -> Gradients:
    """All values from `starts` to `ends`, made again by the calls of one role."""
    calls, tensors = leading_to(trace, role, ends), dict(starts)
    makers = {out: call for call in calls for out in call.results}
    for call in calls:
        with _blaming([call]):
            results = _remade(call, tensors, makers, trace, role)
        tensors.update(zip(call.results, results, strict=True))
    return tensors


def leading_to(trace: Trace, role: Role, ends: Collection[Value]) -> list[Call]:
    needed, calls = set(ends), []
    for call in reversed(trace.calls[role]):
        if not needed.isdisjoint(call.results):
            needed.update(call.given(role))
            calls.append(call)
    return calls[::-1]


def _back_along(trace: Trace, role: Role, starts: Gradients, ends: Gradients) -> Gradients:
    """From the gradients at `ends` to those at `starts`."""
    calls = leading_to(trace, role, ends)
    needed = {*ends, *(value for call in calls for value in call.given(role))}
    variables = {
        v: _usable(t, trace).detach().requires_grad_() for v, t in starts.items() if v in needed
    }
    tensors = replayed(trace, role, variables, ends)
    with _blaming(calls):
        return _gradients([(tensors[end], gradient) for end, gradient in ends.items()], variables)


def _remade(
    call: Call, tensors: Gradients, makers: Mapping[Value, Call], trace: Trace, role: Role
) -> list[Tensor]:
    """A call's results. Those that make a weight get a straight-through derivative."""
    given = call.given(role)

    def is_soft(value: Value) -> bool:
        """A mask that picks what was compared, as in a clamp, makes no jump."""
        is_mask = value in makers and tensors[value].dtype != value.dtype == torch.bool
        picks = is_mask and call.func in (torch.where, Tensor.where)
        return not (picks and set(makers[value].given(role)) & set(given))

    def smooth(operand: Operand) -> Tensor:
        if operand.copy is not None:
            return _usable(operand.copy, trace)
        return tensors[operand.value] if is_soft(operand.value) else exact(operand)

    def exact(operand: Operand) -> Tensor:
        tensor = tensors[operand.value] if operand.copy is None else _usable(operand.copy, trace)
        dtype = operand.value.dtype
        return tensor if dtype is None or dtype.is_floating_point else tensor.detach().to(dtype)

    if role is Role.SCALAR:
        return _run(call, smooth, trace)
    results = _run(call, exact, trace)
    has_masks = any(
        v.dtype and not v.dtype.is_floating_point and tensors[v].requires_grad for v in given
    )
    stand_in = surrogate(call.func, *replaced(call.args, call.kwargs, smooth, Operand), has_masks)
    if stand_in is None or not stand_in.requires_grad:
        return results
    stand_in = stand_in.to(results[0].device)
    return [results[0].detach().to(stand_in.dtype) + (stand_in - stand_in.detach()).nan_to_num()]


def _run(call: Call, tensor_for: Callable[[Operand], Tensor], trace: Trace) -> list[Tensor]:
    args, kwargs = replaced(call.args, call.kwargs, tensor_for, Operand)
    if call.func in COPIES:  # the loss depends on a detached tensor all the same
        return [args[0]]
    kwargs.pop("out", None)
    target = written(call.func, args, kwargs)
    if target is not None:
        target = args[0] = args[0].clone()
    trace.generators.resume(call.random_state)
    result = substituted(call.func, family_of(call.func).differentiable(args), kwargs)
    return [_widened(part, trace) for part in leaves([result if target is None else target])]


def _gradients(pairs: list[tuple[Tensor, Tensor]], variables: Gradients) -> Gradients:
    pairs = [(out, gradient.to(out.device)) for out, gradient in pairs if out.requires_grad]
    if not (pairs and variables):
        return {}
    results, incoming = zip(*pairs, strict=True)
    found = torch.autograd.grad(results, list(variables.values()), incoming, allow_unused=True)
    by_value = zip(variables, found, strict=True)
    return {value: gradient.to_dense() for value, gradient in by_value if gradient is not None}


def _add(gradients: Gradients, value: Value, gradient: Tensor) -> None:
    gradients[value] = (
        gradients[value].to(gradient.device) + gradient if value in gradients else gradient
    )


def _widened(tensor: Tensor, trace: Trace) -> Tensor:
    return tensor.to(trace.point.dtype) if tensor.is_floating_point() else tensor


def _usable(tensor: Tensor, trace: Trace) -> Tensor:
    """Autograd refuses what was made in inference mode."""
    return _widened(tensor.clone() if tensor.is_inference() else tensor, trace)


@contextlib.contextmanager
def _differentiating(trace: Trace) -> Iterator[None]:
    with (
        EAGER,
        torch.inference_mode(False),
        torch.enable_grad(),
        full_precision(trace.point.device),
    ):
        yield


@contextlib.contextmanager
def _blaming(calls: Sequence[Call]) -> Iterator[None]:
    try:
        yield
    except torch.OutOfMemoryError:
        raise
    except (RuntimeError, TypeError) as error:
        raise NoDerivative(*(name_of(call.func) for call in calls)) from error


# Finds where a scalar loss jumps as a mean passes some level, since its derivative shows none.

_JUMPS = STEPS | named("floor_divide __floordiv__ heaviside long int")
_FAR = 1e3  # times a term's value
_HALVINGS = 50


def check_jumps(trace: Trace) -> bool:
    """Refuses a jump on the tape. Tells whether Python has taken a branch that may hide one."""
    for low, high, size in _at_steps(trace, trace.result):
        if abs(high - low) > 1e-3 * size:
            raise ValueError(
                "the loss jumps where a mean or a sum over the samples passes some level, and "
                'method="samplewise" cannot see that. Use a hinge such as relu(mean - limit), or '
                "train with Adam and put the loss in a BlackBoxLoss"
            )
    return any(low != high for end in trace.branches for low, high, _ in _at_steps(trace, end))


def _at_steps(trace: Trace, end: Value) -> Iterator[tuple[float, float, float]]:
    """`end` on both sides of a step that a term can cross, and its size nearby."""
    calls = leading_to(trace, Role.SCALAR, [end])
    steps = [call.results[0] for call in calls if call.func in _JUMPS]

    def at(term: Term, level: float) -> tuple[list[object], float]:
        starts = {other.value: other.result.to(trace.point.dtype) for other in trace.terms}
        for twin in trace.terms:  # as when one mean is written twice
            if twin is term or (twin.is_trained and float(twin.result) == float(term.result)):
                starts[twin.value] = torch.full_like(starts[twin.value], level)
        tensors = replayed(trace, Role.SCALAR, starts, [end])
        return [tensors[step].tolist() for step in steps], float(tensors[end])

    for term in (term for term in trace.terms if steps and term.is_trained):
        level = float(term.result)
        limits = [sign * _FAR * (abs(level) + 1) for sign in (-1, 1)]
        if (term.elements >= 0).all() and level >= 0:  # a guard against 0 is no jump
            level = max(level, 1 / _FAR)
            limits[0] = level / _FAR
        sides, value = at(term, level)
        for far in (far for far in limits if at(term, far)[0] != sides):
            near = level
            for _ in range(_HALVINGS):
                middle = (near + far) / 2
                near, far = (middle, far) if at(term, middle)[0] == sides else (near, middle)
            low, high = at(term, near)[1], at(term, far)[1]
            yield low, high, abs(low) + abs(high) + abs(value)
