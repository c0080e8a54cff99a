"""The chain rule along a trace's tape: through layers, and whatever made their weights.

Each call is run again under autograd, in full precision and with the random numbers that it had.
"""

import contextlib
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from ..._closures.batching import leaves, replaced
from ..._closures.chunk import written
from ..._closures.rules import EAGER, substituted
from . import roles
from .families import family_of
from .reductions import Term
from .tape import Node, Operand, Role, Value, name_of, named
from .tracer import Trace

Gradients = dict[Value, Tensor]
_JUMPS = roles.STEPS | named("floor_divide __floordiv__ heaviside long int")
_FAR = 1e3  # times a term's value, up to which jumps are sought


class NoDerivative(Exception):
    """Torch cannot differentiate the functions that `args` name."""


def to_parameters(
    trace: Trace,
    nodes: Sequence[Node],
    exposed: Collection[Value],
    measured: Mapping[Value, Tensor],
) -> dict[int, Tensor]:
    """From the gradients `measured` at some outputs, back through `nodes`, the last first.

    Whatever was measured at an `exposed` output holds its later uses already.
    """
    with _differentiating():
        gradients = {output: _usable(gradient, trace) for output, gradient in measured.items()}
        for node in nodes:
            _through(node, gradients, exposed, trace)
        found = {p: gradients.pop(p) for p in trace.parameters if p in gradients}
        derived = {w: gradient for w, gradient in gradients.items() if w.role is Role.WEIGHT}
        starts = dict(zip(trace.parameters, trace.values, strict=True))
        for p, gradient in _back_along(trace, Role.WEIGHT, starts, derived).items():
            _add(found, p, gradient)
    return {index: found[p] for index, p in enumerate(trace.parameters) if p in found}


def to_terms(trace: Trace) -> dict[int, Tensor]:
    """The closure's derivative in each of the trace's terms that it depends on."""
    coupled = {v for node in trace.nodes[Role.SCALAR] for v in node.results if v.is_exposed}
    for node in reversed(trace.nodes[Role.SCALAR]):
        coupled.update(node.given(Role.SCALAR) if coupled.intersection(node.results) else ())
    with _differentiating():
        starts = {term.value: term.result.to(trace.point.dtype) for term in trace.terms}
        one = trace.point.new_ones(trace.result.shape)
        found = _back_along(trace, Role.SCALAR, starts, {trace.result: one})
    return {
        index: found[term.value]
        for index, term in enumerate(trace.terms)
        if term.value in found and not (term.value in coupled or term.value.is_exposed)
    }


def _through(node: Node, gradients: Gradients, exposed: Collection[Value], trace: Trace) -> None:
    """Replace the gradients of a call's results by those of its weights and inputs."""
    incoming = {i: gradients.pop(out) for i, out in enumerate(node.results) if out in gradients}
    wanted = {*node.given(Role.WEIGHT), *(v for v in node.given(Role.OUTPUT) if v not in exposed)}
    if not (incoming and wanted):
        return
    variables: Gradients = {}
    masks = [operand for name, operand in node.kwargs.items() if name.endswith("mask")]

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

    with _blaming([node]):
        results = _run(node, tensor_for, trace)
        pairs = [(results[i], gradient) for i, gradient in incoming.items()]
        for value, gradient in _gradients(pairs, variables).items():
            _add(gradients, value, gradient)


def replayed(trace: Trace, role: Role, starts: Gradients, ends: Collection[Value]) -> Gradients:
    """All values from `starts` to `ends`, made again by the calls of one role."""
    nodes, tensors = leading_to(trace, role, ends), dict(starts)
    makers = {out: node for node in nodes for out in node.results}
    for node in nodes:
        with _blaming([node]):
            results = _remade(node, tensors, makers, trace, role)
        tensors.update(zip(node.results, results, strict=True))
    return tensors


def leading_to(trace: Trace, role: Role, ends: Collection[Value]) -> list[Node]:
    needed, nodes = set(ends), []
    for node in reversed(trace.nodes[role]):
        if not needed.isdisjoint(node.results):
            needed.update(node.given(role))
            nodes.append(node)
    return nodes[::-1]


def _back_along(trace: Trace, role: Role, starts: Gradients, ends: Gradients) -> Gradients:
    """From the gradients at `ends` to those at `starts`."""
    nodes = leading_to(trace, role, ends)
    needed = {*ends, *(value for node in nodes for value in node.given(role))}
    variables = {
        v: _usable(t, trace).detach().requires_grad_() for v, t in starts.items() if v in needed
    }
    tensors = replayed(trace, role, variables, ends)
    with _blaming(nodes):
        return _gradients([(tensors[end], gradient) for end, gradient in ends.items()], variables)


def _remade(
    node: Node, tensors: Gradients, makers: Mapping[Value, Node], trace: Trace, role: Role
) -> list[Tensor]:
    """A call's results. Those that make a weight get a straight-through derivative."""
    given = node.given(role)

    def is_soft(value: Value) -> bool:
        """A mask that picks what was compared, as in a clamp, makes no jump."""
        is_mask = value in makers and tensors[value].dtype != value.dtype == torch.bool
        picks = is_mask and node.func in (torch.where, Tensor.where)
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
        return _run(node, smooth, trace)
    results = _run(node, exact, trace)
    has_masks = any(
        v.dtype and not v.dtype.is_floating_point and tensors[v].requires_grad for v in given
    )
    stand_in = _straight_through(
        node.func, *replaced(node.args, node.kwargs, smooth, Operand), has_masks
    )
    if stand_in is None or not stand_in.requires_grad:
        return results
    stand_in = stand_in.to(results[0].device)
    return [results[0].detach().to(stand_in.dtype) + (stand_in - stand_in.detach()).nan_to_num()]


def _straight_through(func: Any, args: list[Any], kwargs: dict[str, Any], has_masks: bool) -> Any:
    """A smooth stand-in for the call, or None where torch's own derivative is the one to take.

    A rounding, a sign or a comparison keeps its value and takes the derivative of its smoothed
    form. Masks and integers count as floats that have one too.
    """
    if kwargs.get("rounding_mode"):
        return args[0] / args[1]
    if func in roles.CASTS or (func in roles.ROUNDINGS and len(args) == 1):
        return args[0]
    if func in roles.SIGNS:
        return _soft_sign(args[0])
    if len(args) == 2 and (func in roles.ABOVE or func in roles.BELOW):
        return _soft_sign(args[0] - args[1]) / (2 if func in roles.ABOVE else -2)
    if not has_masks:
        return None
    if func in roles.LOGIC:
        return roles.LOGIC[func](*(1.0 * arg for arg in args))
    if func in roles.ARITHMETIC:
        return func(1.0 * args[0], *(_as_numbers(arg) for arg in args[1:]), **kwargs)
    if func is torch.where and len(args) == 3:
        return _choice(*args)
    if func is Tensor.where and len(args) == 3:
        return _choice(args[1], args[0], args[2])
    if func in roles.FILLS and len(args) == 3 and getattr(args[2], "ndim", 0) == 0:
        return _choice(args[1], args[2], args[0])
    return None


def _as_numbers(arg: Any) -> Any:
    return 1.0 * arg if isinstance(arg, Tensor) else arg


def _choice(mask: Any, if_set: Any, otherwise: Any) -> Tensor | None:
    if not (isinstance(mask, Tensor) and mask.is_floating_point()):
        return None
    jump = torch.as_tensor(if_set - otherwise).detach().nan_to_num(0, 0, 0)
    return torch.where(mask.bool(), if_set, otherwise) + mask * jump


def _soft_sign(gap: Tensor) -> Tensor:
    """Smoothed over the gaps' own scatter, so a step that lies far from all of them stays flat."""
    if gap.numel() == 1:
        return 0 * gap
    scatter, size = gap.detach().std(), gap.detach().abs().mean()
    return torch.tanh(gap / (2 * scatter.where(scatter > 0, size.where(size > 0, 1.0))))


def _run(node: Node, tensor_for: Callable[[Operand], Tensor], trace: Trace) -> list[Tensor]:
    args, kwargs = replaced(node.args, node.kwargs, tensor_for, Operand)
    if node.func in roles.COPIES:  # the loss depends on a detached tensor all the same
        return [args[0]]
    kwargs.pop("out", None)
    target = written(node.func, args, kwargs)
    if target is not None:
        target = args[0] = args[0].clone()
    trace.generators.resume(node.random_state)
    result = substituted(node.func, family_of(node.func).differentiable(args), kwargs)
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
def _differentiating() -> Iterator[None]:
    with (
        EAGER,
        torch.inference_mode(False),
        torch.enable_grad(),
        torch.autograd.set_multithreading_enabled(False),  # cuBLAS warns in a GPU's new thread
    ):
        yield


@contextlib.contextmanager
def _blaming(nodes: Sequence[Node]) -> Iterator[None]:
    try:
        yield
    except torch.OutOfMemoryError:
        raise
    except (RuntimeError, TypeError) as error:
        raise NoDerivative(*(name_of(node.func) for node in nodes)) from error


def check_jumps(trace: Trace) -> bool:
    """Refuse a loss that jumps as a mean passes some level, since its derivative shows no jump.

    Tells whether Python has taken a branch that may hide one.
    """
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
    nodes = leading_to(trace, Role.SCALAR, [end])
    steps = [node.results[0] for node in nodes if node.func in _JUMPS]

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
            for _ in range(50):
                middle = (near + far) / 2
                near, far = (middle, far) if at(term, middle)[0] == sides else (near, middle)
            low, high = at(term, near)[1], at(term, far)[1]
            yield low, high, abs(low) + abs(high) + abs(value)
