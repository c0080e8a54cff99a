"""Watches one ordinary call of a closure, and tapes the calls that the chain rule will need."""

import collections
import dataclasses
import functools
import math
import weakref
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.autograd import forward_ad

from ..._closures import batching
from ..._closures.batching import leaves, replaced
from ..._closures.chunk import METADATA, written
from ..._closures.probe import watch
from ..._closures.replay import Replay
from ..._common import private
from ..._common.checks import line
from ..._common.host import all_to_host, differences, unobserved
from ..._common.modes import FunctionMode
from ..._common.seeds import Generators
from ..._particles.layout import Layout
from ..._smoothing.losses import Penalty, penalty_sum
from . import roles, tape
from .families import FAMILIES, REUSABLE
from .reductions import Term, elements_of, is_term
from .tape import Cause, Executed, Node, Operand, Place, Role, StandIn, Use, Value, copied

# These read no values, or only to choose a branch. A pointer may go to a kernel, which does.
_BLIND = {*METADATA, Tensor.__bool__, Tensor.__len__, Tensor.stride, Tensor.is_contiguous}
_BLIND.remove(Tensor.data_ptr)


class PenaltyCall(NamedTuple):
    penalty: Penalty
    tensors: list[int]
    value: Tensor  # of the trained tensors alone


@dataclass
class Trace:
    """What one ordinary call of a closure did with each parameter."""

    layout: Layout
    point: Tensor  # that the parameters had
    values: list[Tensor]  # the same, in their shapes and dtypes
    generators: Generators
    # The tape, from the parameters to the result.
    parameters: list[Value]
    other_uses: dict[int, Use]  # of the trained tensors, outside layers and penalties
    nodes: dict[Role, list[Node]] = field(default_factory=lambda: collections.defaultdict(list))
    terms: list[Term] = field(default_factory=list)
    branches: list[Value] = field(default_factory=list)  # scalars that Python has branched on
    penalties: list[PenaltyCall] = field(default_factory=list)
    functions: list[Any] = field(default_factory=list)  # of every call
    statistics: Mapping[Place, StandIn] = field(default_factory=dict)
    result: Value = tape.DATA
    # Known once the call has ended.
    returned: Tensor = field(init=False)
    penalty_values: list[float] = field(init=False)
    is_finite: bool = field(init=False)
    moves_weights: bool = field(init=False)  # in place
    has_compiled_code: bool = field(init=False)  # which may read any output


def traced(replay: Replay, layout: Layout, point: Tensor, underivable: Collection[str]) -> Trace:
    """Torch cannot differentiate the `underivable` functions."""
    layout.write(point)
    tracer = _Tracer(replay, layout, point, underivable)
    trace, returned = tracer.trace, watch(replay, layout, tracer).loss
    outputs = [v for node in trace.nodes[Role.OUTPUT] for v in node.results if v.is_taped]
    compare = _beyond_rounding if tracer.changes else differences  # which is faster
    changes = torch.stack([*tracer.changes, *map(compare, trace.values, layout.params)])
    numbers = [*(value.moments for value in outputs), *(call.value for call in trace.penalties)]
    is_finite, has_moved, *rest = all_to_host([returned.isfinite().all(), changes.any(), *numbers])
    for value, moments in zip(outputs, rest, strict=False):
        value.moments = moments.tolist()
    trace.returned, trace.penalty_values = returned, [*map(float, rest[len(outputs) :])]
    trace.is_finite, trace.moves_weights = bool(is_finite), bool(has_moved)
    trace.has_compiled_code = replay.traits.has_compiled_code
    return trace


class _Tracer(FunctionMode):
    def __init__(
        self, replay: Replay, layout: Layout, point: Tensor, underivable: Collection[str]
    ) -> None:
        super().__init__()
        self._layout, self._underivable, self._cost = layout, underivable, 0.0
        self._places, self._is_parameter = tape.Places(layout), layout.memory_test()
        self._statistics = roles.BatchStatistics(layout)
        self._known = known = _Provenance(layout, replay.traits.modules)
        values = layout.unflatten(point)
        self.trace = Trace(layout, point, values, replay.generators, known.parameters, known.uses)
        self.changes: list[Tensor] = []  # above 0 for each write that changed a parameter

    def intercept(self, func: Any, args: Sequence[Any], kwargs: dict[str, Any]) -> Any:
        if func in _BLIND:
            value = self._known.noted(args[0]) if func is Tensor.__bool__ else None
            if value and value.role is Role.SCALAR:
                self.trace.branches.append(value)
            return func(*args, **kwargs)
        tensors = inputs = list(leaves([*args, *kwargs.values()]))
        place, target, state = self._places.next(func, inputs), written(func, args, kwargs), []
        with unobserved():
            read = roles.operands_read(func, len(inputs))
            given = [self._known.of(t) if i < read else tape.FIXED for i, t in enumerate(inputs)]
            if any(value.is_taped for value in given):
                state = self.trace.generators.state()
                changing = target, *(args[3:7] if func is private.observe_and_quantise else ())
                inputs = [copied(t) if any(t is c for c in changing) else t for t in inputs]
        if func is penalty_sum:
            return self._penalty(given, *args)
        result = func(*args, **kwargs)
        results = list(leaves([result if target is None else target]))
        call = Executed(place, args, kwargs, inputs, given, result, results)
        is_reduction = is_term(call) and not batching.level()
        elements = elements_of(func, args, kwargs) if is_reduction else None
        with unobserved():
            self.trace.functions.append(func)
            self._cost += _cost(func, inputs, results)
            if elements is not None and _is_plain(elements):
                self._note_term(call, elements)
                self._statistics.note(call, Role.SCALAR)
            elif isinstance(target, Tensor) and _is_plain(target) and self._is_parameter(target):
                old = next(old for old, now in zip(inputs, tensors, strict=True) if now is target)
                is_known = old is not target and old.shape == target.shape
                self.changes.append(
                    _beyond_rounding(old, target) if is_known else target.new_ones(())
                )
            else:
                self._statistics.note(call, self._note_call(call, state, target is not None))
        return result

    def returning(self, result: Any) -> Any:
        self.trace.statistics = self._statistics.stand_ins(result)
        if isinstance(result, Tensor):
            with unobserved():
                self.trace.result = self._known.of(result)
                self._known.escape(self.trace.result)
        return result

    def _note_call(self, call: Executed, random_state: list[Tensor], writes: bool) -> Role:
        func, role = call.place.func, self._role(call)
        is_layer = role is Role.OUTPUT and any(value.role is Role.WEIGHT for value in call.given)
        for value in call.given:
            if value.role is Role.SCALAR:  # one that goes back among the samples couples them
                value.is_exposed |= role is not Role.SCALAR and bool(call.results)
            elif value.role is role is Role.OUTPUT:
                value.is_read = True
                if is_layer and not roles.passes_gradient(func, value, call.results[0]):
                    value.is_exposed = True
            elif role not in (Role.WEIGHT, Role.OUTPUT):
                self._known.escape(value)
        results = [
            tape.UNTAPED.get(role) or roles.value_of(role, func, call.given, tensor, self._layout)
            for tensor in call.results
        ]
        for tensor, value in zip(call.results, results, strict=True):
            self._known.note(tensor, value, writes)
        if role not in tape.UNTAPED:
            # An operand of the call's own role is made again, or else the call is linear in it.
            operands = (
                Operand(value, None if value.role is role and not is_layer else self._kept(tensor))
                for tensor, value in zip(call.inputs, call.given, strict=True)
            )
            args, kwargs = replaced(call.args, call.kwargs, lambda _: next(operands))
            where = line() if is_layer else ""
            output = copied(call.result) if is_layer and func in REUSABLE and not writes else None
            node = Node(call.place, args, kwargs, random_state, where, results, self._cost, output)
            self.trace.nodes[role].append(node)
        return role

    def _role(self, call: Executed) -> Role:
        func, given, results = call.place.func, call.given, call.results
        if not results:  # its values have left torch
            return Role.ACTIVATION
        role = roles.role_of(func, given, call.kwargs, results[0])
        # Scalars may be stacked. Whatever is larger has samples again.
        if role is Role.SCALAR and results[0].numel() > len(self.trace.terms):
            return Role.ACTIVATION
        if role in tape.UNTAPED:
            return role
        is_usual = all(map(_is_plain, [*call.inputs, *results])) and results[0].numel() > 0
        # A tangent meets the weight too, and a shifted output does not show that.
        is_usual = is_usual and all(forward_ad.unpack_dual(t).tangent is None for t in call.inputs)
        is_blocked = role is Role.OUTPUT and any(value.blocked - value.direct for value in given)
        is_blocked = is_blocked or bool(batching.level()) or tape.name_of(func) in self._underivable
        return role if is_usual and not is_blocked else Role.ACTIVATION

    def _kept(self, tensor: Tensor) -> Tensor:
        if (index := self._layout.index.get(id(tensor))) is not None:
            return self.trace.values[index]
        return tensor.detach() if isinstance(tensor, nn.Parameter) else copied(tensor)

    def _note_term(self, call: Executed, elements: Tensor) -> None:
        for value in call.given:
            self._known.escape(value)
            value.is_exposed |= value.role is Role.SCALAR
        result = call.results[0]
        value = Value(Role.SCALAR, tuple(result.shape), result.dtype, result.device)
        self._known.note(result, value, is_write=False)
        self.trace.terms.append(Term.of(call, value, elements.detach()))

    def _penalty(self, given: list[Value], tensors: list[Tensor], penalty: Penalty) -> Tensor:
        index = self._layout.index
        for tensor, value in zip(tensors, given, strict=True):
            if id(tensor) not in index:
                self._known.escape(value)
        if not (trained := [index[id(t)] for t in tensors if id(t) in index]):
            return penalty_sum(tensors, penalty)
        with unobserved():
            total = penalty_sum([self.trace.values[i] for i in trained], penalty)
        self.trace.penalties.append(PenaltyCall(penalty, trained, total))
        return with_untrained(total.clone(), tensors, penalty, self._layout)


def with_untrained(
    value: Tensor, tensors: list[Tensor], penalty: Penalty, layout: Layout
) -> Tensor:
    """The penalty on all `tensors`, from its `value` on the trained ones."""
    rest = [t for t in tensors if id(t) not in layout.index]
    return value + penalty_sum(rest, penalty) if rest else value


@dataclasses.dataclass
class _View:
    identity: int
    value: Value
    geometry: object  # None once its memory has been written


class _Provenance:
    """Which `Value` each tensor is. It goes by memory too, as a write can join tensors unseen."""

    def __init__(self, layout: Layout, modules: Mapping[int, nn.Module]) -> None:
        self.parameters = [
            Value(Role.WEIGHT, tuple(p.shape), p.dtype, p.device, frozenset([i]), frozenset([i]))
            for i, p in enumerate(layout.params)
        ]
        self.uses: dict[int, Use] = {}  # the first of each trained tensor outside a layer
        self._index, self._modules = layout.index, modules
        self._known: dict[int, tuple[weakref.ref[Tensor], Value]] = {}
        self._views = weakref.WeakKeyDictionary[Any, list[_View]]()
        for p, value in zip(layout.params, self.parameters, strict=True):
            self._add_view(p, value)

    def of(self, tensor: Tensor) -> Value:
        if (index := self._index.get(id(tensor))) is not None:
            return self.parameters[index]
        if (value := self.noted(tensor)) and value.is_taped:
            return value
        if not (views := self._views_of(tensor)):
            if value is None and (isinstance(tensor, nn.Parameter) or id(tensor) in self._buffers):
                return tape.FIXED
            return value or tape.DATA
        for view in views if value is None else ():
            if view.geometry == _geometry(tensor):
                return view.value
        for view in views:
            self.escape(view.value)
        return tape.ACTIVATION

    def noted(self, tensor: Tensor) -> Value | None:
        reference, value = self._known.get(id(tensor), (None, None))
        return value if reference and reference() is tensor else None

    def note(self, tensor: Tensor, value: Value, is_write: bool) -> None:
        for view in self._views_of(tensor) if is_write else ():  # they no longer match the tape
            view.geometry = None
            if self._known.get(view.identity, (None, None))[1] is view.value:
                del self._known[view.identity]
        if id(tensor) not in self._index:  # as a cast that has nothing to do hands it back
            self._known[id(tensor)] = weakref.ref(tensor), value
            if value.role in (Role.WEIGHT, Role.OUTPUT):
                self._add_view(tensor, value)

    def escape(self, value: Value) -> None:
        """Something reads it that no gradient will flow back through."""
        if value.role is Role.OUTPUT:
            value.is_read = value.is_exposed = True
        for index in value.sources - self.uses.keys():
            cause = Cause.TRANSFORM if batching.level() else Cause.NO_DERIVATIVE
            self.uses[index] = Use(cause, line())

    @functools.cached_property
    def _buffers(self) -> set[int]:
        return {id(b) for module in self._modules.values() for b in module.buffers(recurse=False)}

    def _views_of(self, tensor: Tensor) -> list[_View]:
        return self._views.get(tensor.untyped_storage(), []) if _is_plain(tensor) else []

    def _add_view(self, tensor: Tensor, value: Value) -> None:
        view = _View(id(tensor), value, _geometry(tensor))
        self._views.setdefault(tensor.untyped_storage(), []).append(view)


def _is_plain(tensor: Tensor) -> bool:
    return tensor.layout == torch.strided and not tensor.is_nested and private.has_storage(tensor)


def _geometry(tensor: Tensor) -> object:
    return tensor.storage_offset(), tensor.shape, tensor.stride(), tensor.dtype


def _beyond_rounding(old: Tensor, new: Tensor) -> Tensor:
    """Above 0 if they differ by more than a second normalisation would leave."""
    rounding = 4 * torch.finfo(old.dtype).eps * old.abs().max() if old.numel() else 0
    return old.clone().sub_(new).abs_().gt_(rounding).sum()


def _cost(func: Any, inputs: Sequence[Tensor], results: Sequence[Tensor]) -> float:
    """In multiplications, of which writing an element takes as long as 20.

    An (m, k) by (k, n) product takes m k n, which is the root of its three sizes' product.
    """
    elements = sum(result.numel() for result in results)
    sizes = sorted(tensor.numel() for tensor in inputs if tensor.ndim > 1)
    is_product = len(sizes) > 1 and func in FAMILIES
    return 20 * elements + is_product * math.sqrt(elements * math.prod(sizes[-2:]))
