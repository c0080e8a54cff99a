"""What one ordinary call of a closure did with each parameter."""

import dataclasses
import functools
import weakref
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.autograd import forward_ad

from ..._closures import batching
from ..._closures.batching import leaves, replaced
from ..._closures.chunk import METADATA, written
from ..._closures.probe import watch
from ..._closures.replay import Replay
from ..._common.checks import line
from ..._common.host import all_to_host, differences, unobserved
from ..._common.modes import FunctionMode
from ..._common.private import has_storage
from ..._common.seeds import Generators
from ..._particles.layout import Layout
from ..._smoothing.losses import Penalty, penalty_sum
from . import families, roles
from .families import family_of
from .reductions import Term, elements_of, is_term
from .roles import Statistics, state_among
from .tape import (
    ACTIVATION,
    DATA,
    FIXED,
    UNTAPED,
    Call,
    Cause,
    Made,
    Operand,
    Place,
    Places,
    Role,
    StandIn,
    Use,
    Value,
    name_of,
)


class PenaltyCall(NamedTuple):
    penalty: Penalty
    tensors: list[int]
    value: Tensor  # of the trained tensors alone


@dataclass(frozen=True)
class Trace:
    layout: Layout
    point: Tensor  # that the parameters held
    values: list[Tensor]  # the same, in their shapes and dtypes
    generators: Generators
    returned: Tensor
    # The tape, from the parameters to the result.
    parameters: list[Value]
    calls: Mapping[Role, list[Call]]
    terms: list[Term]
    result: Value
    branches: list[Value]  # scalars that Python has branched on
    penalties: list[PenaltyCall]
    other_uses: Mapping[int, Use]  # of the trained tensors, outside layers and penalties
    statistics: Mapping[Place, StandIn]
    functions: tuple[object, ...]  # of every call
    cost: float
    # As read by the host.
    moments: Mapping[Value, list[float]]  # each output's mean and variance
    penalty_values: list[float]
    is_finite: bool
    moves_weights: bool  # in place
    has_compiled_code: bool  # which may read any output


def with_the_rest(value: Tensor, tensors: list[Tensor], penalty: Penalty, layout: Layout) -> Tensor:
    """The penalty on all `tensors`, from its `value` on the trained ones."""
    rest = [t for t in tensors if id(t) not in layout.index]
    return value + penalty_sum(rest, penalty) if rest else value


# Watches one ordinary call of a closure, and gives its `Trace`.

# They read no values, or only to choose a branch. A pointer may go to a kernel, which does.
_BLIND = {*METADATA, Tensor.__bool__, Tensor.__len__, Tensor.stride, Tensor.is_contiguous}
_BLIND.remove(Tensor.data_ptr)


def traced(replay: Replay, layout: Layout, point: Tensor, underivable: Collection[str]) -> Trace:
    layout.write(point)
    tracer = _Tracer(replay, layout, point, underivable)
    return tracer.finish(watch(replay, layout, tracer).loss)


class _Tracer(FunctionMode):
    def __init__(
        self, replay: Replay, layout: Layout, point: Tensor, underivable: Collection[str]
    ) -> None:
        super().__init__()
        self._replay, self._layout, self._point = replay, layout, point
        self._values, self._is_parameter = layout.unflatten(point), layout.memory_test()
        self._places, self._statistics = Places(layout), Statistics(layout)
        self._provenance = Provenance(layout, replay.traits.modules)
        self._recorder = Recorder(layout, self._values, self._provenance, underivable)
        self._penalties: list[PenaltyCall] = []
        self._functions: list[Any] = []
        self._changes: list[Tensor] = []  # above 0 for each write that changed a parameter
        self._held: dict[Place, StandIn] = {}
        self._cost, self._result = 0.0, DATA

    def intercept(self, func: Any, args: Sequence[Any], kwargs: dict[str, Any]) -> Any:
        if func in _BLIND:
            if func is Tensor.__bool__:
                self._recorder.note_branch(args[0])
            return func(*args, **kwargs)
        inputs = list(leaves([*args, *kwargs.values()]))
        place, target, state = self._places.next(func, inputs), written(func, args, kwargs), []
        with unobserved():
            read = roles.operands_read(func, len(inputs))
            given = [self._provenance.of(t) if i < read else FIXED for i, t in enumerate(inputs)]
            if any(value.is_taped for value in given):
                state, changing = self._replay.generators.state(), state_among(func, args)
                inputs = [
                    _copy(t) if any(t is c for c in (target, *changing)) else t for t in inputs
                ]
        if func is penalty_sum:
            return self._penalty(given, *args)
        result = func(*args, **kwargs)
        results = list(leaves([result if target is None else target]))
        made = Made(place, args, kwargs, inputs, given, state, result, results, target is not None)
        elements = (
            elements_of(func, args, kwargs) if is_term(made) and not batching.level() else None
        )
        with unobserved():
            self._functions.append(func)
            self._cost += families.cost_of(func, inputs, results)
            if elements is not None and is_plain(elements):
                self._recorder.note_term(made, elements)
                self._statistics.note(made, Role.SCALAR)
            elif isinstance(target, Tensor) and is_plain(target) and self._is_parameter(target):
                self._changes.append(_change(made, target))
            else:
                self._statistics.note(made, self._recorder.note_call(made, self._cost))
        return result

    def returning(self, result: Any) -> Any:
        self._held = self._statistics.held(result)
        if isinstance(result, Tensor):
            with unobserved():
                self._result = self._provenance.of(result)
                self._provenance.escape(self._result)
        return result

    def finish(self, returned: Tensor) -> Trace:
        """Reads all that the host needs at once."""
        outputs = [value for call in self._recorder.calls[Role.OUTPUT] for value in call.results]
        moments = {value: value.moments for value in outputs if value.moments is not None}
        compare = _beyond_rounding if self._changes else differences  # which is faster
        changes = [*self._changes, *map(compare, self._values, self._layout.params)]
        flags = [returned.isfinite().all(), torch.stack(changes).any()]
        is_finite, has_moved, *rest = all_to_host(
            [*flags, *moments.values(), *(call.value for call in self._penalties)]
        )
        return Trace(
            self._layout,
            self._point,
            self._values,
            self._replay.generators,
            returned,
            self._provenance.parameters,
            self._recorder.calls,
            self._recorder.terms,
            self._result,
            self._recorder.branches,
            self._penalties,
            self._provenance.other_uses,
            self._held,
            tuple(self._functions),
            self._cost,
            moments={value: read.tolist() for value, read in zip(moments, rest, strict=False)},
            penalty_values=[float(read) for read in rest[len(moments) :]],
            is_finite=bool(is_finite),
            moves_weights=bool(has_moved),
            has_compiled_code=self._replay.traits.has_compiled_code,
        )

    def _penalty(self, given: list[Value], tensors: list[Tensor], penalty: Penalty) -> Tensor:
        index = self._layout.index
        trained = [index[id(t)] for t in tensors if id(t) in index]
        for tensor, value in zip(tensors, given, strict=True):
            if id(tensor) not in index:
                self._provenance.escape(value)
        if not trained:
            return penalty_sum(tensors, penalty)
        with unobserved():
            total = penalty_sum([self._values[i] for i in trained], penalty)
        self._penalties.append(PenaltyCall(penalty, trained, total))
        return with_the_rest(total.clone(), tensors, penalty, self._layout)


def _change(made: Made, target: Tensor) -> Tensor:
    tensors = leaves([*made.args, *made.kwargs.values()])
    old = next(old for old, now in zip(made.inputs, tensors, strict=True) if now is target)
    is_unknown = old is target or old.shape != target.shape
    return target.new_ones(()) if is_unknown else _beyond_rounding(old, target)


def _beyond_rounding(old: Tensor, new: Tensor) -> Tensor:
    """Above 0 if they differ by more than a second normalisation would leave."""
    rounding = 4 * torch.finfo(old.dtype).eps * old.abs().max() if old.numel() else 0
    return old.clone().sub_(new).abs_().gt_(rounding).sum()


# Which `Value` each of a closure's tensors is, while a trace runs.


@dataclasses.dataclass
class _View:
    identity: int
    value: Value
    geometry: object  # None once its memory has been written


class Provenance:
    """It goes by memory too, since a write or `as_subclass` can join tensors unseen."""

    def __init__(self, layout: Layout, modules: Mapping[int, nn.Module]) -> None:
        self.parameters = [
            Value(Role.WEIGHT, tuple(p.shape), p.dtype, p.device, frozenset([i]), frozenset([i]))
            for i, p in enumerate(layout.params)
        ]
        self.other_uses: dict[int, Use] = {}  # the first of each trained tensor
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
            is_fixed = value is None and (
                isinstance(tensor, nn.Parameter) or id(tensor) in self._buffers
            )
            return value or (FIXED if is_fixed else DATA)
        for view in views if value is None else ():
            if view.geometry == _geometry(tensor):
                return view.value
        for view in views:
            self.escape(view.value)
        return ACTIVATION

    def noted(self, tensor: Tensor) -> Value | None:
        reference, value = self._known.get(id(tensor), (None, None))
        return value if reference and reference() is tensor else None

    def note(self, tensor: Tensor, value: Value) -> None:
        if id(tensor) not in self._index:  # as a cast that has nothing to do hands it back
            self._known[id(tensor)] = weakref.ref(tensor), value
            if value.role in (Role.WEIGHT, Role.OUTPUT):
                self._add_view(tensor, value)

    def note_write(self, target: Tensor) -> None:
        """Other views of its memory are no longer what the tape says."""
        for view in self._views_of(target):
            view.geometry = None
            if self._known.get(view.identity, (None, None))[1] is view.value:
                del self._known[view.identity]

    def escape(self, value: Value) -> None:
        """Something reads it that no gradient will flow back through."""
        if value.role is Role.OUTPUT:
            value.is_read = value.is_exposed = True
        for index in value.sources - self.other_uses.keys():
            cause = Cause.TRANSFORM if batching.level() else Cause.NO_DERIVATIVE
            self.other_uses[index] = Use(cause, line())

    @functools.cached_property
    def _buffers(self) -> set[int]:
        return {id(b) for module in self._modules.values() for b in module.buffers(recurse=False)}

    def _views_of(self, tensor: Tensor) -> list[_View]:
        return self._views.get(tensor.untyped_storage(), []) if is_plain(tensor) else []

    def _add_view(self, tensor: Tensor, value: Value) -> None:
        view = _View(id(tensor), value, _geometry(tensor))
        self._views.setdefault(tensor.untyped_storage(), []).append(view)


def is_plain(tensor: Tensor) -> bool:
    return tensor.layout == torch.strided and not tensor.is_nested and bool(has_storage(tensor))


def _geometry(tensor: Tensor) -> object:
    return tensor.storage_offset(), tensor.shape, tensor.stride(), tensor.dtype


# Gives each call's results a role, and tapes the calls that the chain rule will need.


class Recorder:
    """The parameters hold `weights`. Torch cannot differentiate the `underivable` functions."""

    def __init__(
        self,
        layout: Layout,
        weights: list[Tensor],
        provenance: Provenance,
        underivable: Collection[str],
    ) -> None:
        self.calls: dict[Role, list[Call]] = {Role.WEIGHT: [], Role.OUTPUT: [], Role.SCALAR: []}
        self.terms: list[Term] = []
        self.branches: list[Value] = []
        self._layout, self._weights = layout, weights
        self._provenance, self._underivable = provenance, underivable

    def note_call(self, made: Made, cost_so_far: float) -> Role:
        func, role = made.place.func, self._role(made)
        is_layer = role is Role.OUTPUT and any(value.role is Role.WEIGHT for value in made.given)
        for value in made.given:
            if value.role is Role.SCALAR:  # one that goes back among the samples couples them
                value.is_exposed |= role is not Role.SCALAR and bool(made.results)
            elif value.role is role is Role.OUTPUT:
                value.is_read = True
                value.is_exposed |= is_layer and not roles.passes_gradient(
                    func, value, made.results[0]
                )
            elif role not in (Role.WEIGHT, Role.OUTPUT):
                self._provenance.escape(value)
        results = [
            UNTAPED.get(role) or roles.value_of(role, func, made.given, tensor, self._layout)
            for tensor in made.results
        ]
        for tensor, value in zip(made.results, results, strict=True):
            if made.writes:
                self._provenance.note_write(tensor)
            self._provenance.note(tensor, value)
        if role in self.calls:
            # An operand of the call's own role is made again, or else the call is linear in it.
            operands = (
                Operand(value, None if value.role is role and not is_layer else self._kept(tensor))
                for tensor, value in zip(made.inputs, made.given, strict=True)
            )
            arguments = replaced(made.args, made.kwargs, lambda _: next(operands))
            is_reused = is_layer and family_of(func).is_reusable and not made.writes
            where, output = line() if is_layer else "", _copy(made.result) if is_reused else None
            self.calls[role].append(
                Call(made.place, *arguments, made.random_state, where, results, cost_so_far, output)
            )
        return role

    def note_term(self, made: Made, elements: Tensor) -> None:
        for value in made.given:
            self._provenance.escape(value)
            value.is_exposed |= value.role is Role.SCALAR
        result = made.results[0]
        value = Value(Role.SCALAR, tuple(result.shape), result.dtype, result.device)
        self._provenance.note(result, value)
        self.terms.append(Term.of(made, value, elements.detach()))

    def note_branch(self, condition: Tensor) -> None:
        if (value := self._provenance.noted(condition)) and value.role is Role.SCALAR:
            self.branches.append(value)

    def _role(self, made: Made) -> Role:
        func, given, results = made.place.func, made.given, made.results
        if not results:  # its values have left torch
            return Role.ACTIVATION
        role = roles.role_of(func, given, made.kwargs, results[0])
        # Scalars may be stacked. Whatever is larger holds samples again.
        if role is Role.SCALAR and results[0].numel() > len(self.terms):
            return Role.ACTIVATION
        if role not in self.calls:
            return role
        is_usual = all(map(is_plain, [*made.inputs, *results])) and results[0].numel() > 0
        # A tangent meets the weight too, and a shifted output does not show that.
        is_usual = is_usual and all(forward_ad.unpack_dual(t).tangent is None for t in made.inputs)
        is_blocked = role is Role.OUTPUT and any(value.blocked - value.direct for value in given)
        is_derivable = not (is_blocked or batching.level() or name_of(func) in self._underivable)
        return role if is_usual and is_derivable else Role.ACTIVATION

    def _kept(self, tensor: Tensor) -> Tensor:
        if (index := self._layout.index.get(id(tensor))) is not None:
            return self._weights[index]
        return tensor.detach() if isinstance(tensor, nn.Parameter) else _copy(tensor)


def _copy(tensor: Tensor) -> Tensor:
    return tensor.detach().clone()
