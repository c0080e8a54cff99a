"""One ordinary call of a closure, which finds out how it uses each parameter."""

from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch.autograd import forward_ad

from ..._common.caller import line
from ..._common.host import all_to_host, differences, has_values, unobserved
from ..._common.modes import FunctionMode
from ..._particles.layout import Layout
from ..._smoothing.losses import Penalty, penalty_sum
from .. import batching
from ..chunk import METADATA, written
from ..closure import Replay
from ..nesting import leaves, replaced
from ..rules.quantised import FUSED
from . import costs, roles, statistics, values
from .provenance import Provenance, is_plain
from .reductions import REDUCTIONS, Term, elements_of
from .straight_through import ROUNDINGS
from .tape import DATA, FIXED, UNTAPED, Call, Operand, Place, Places, Role, Value

# They read no values, or only to choose a branch. A pointer may go to a kernel, which does.
_BLIND = {*METADATA, Tensor.__bool__, Tensor.__len__, Tensor.stride, Tensor.is_contiguous}
_BLIND.remove(Tensor.data_ptr)
_REUSABLE = {F.linear, F.conv1d, F.conv2d, F.conv3d, torch.addmm}  # costly, and with no state


class PenaltyCall(NamedTuple):
    penalty: Penalty
    tensors: list[int]
    value: Tensor  # of the trained tensors alone


class _Made(NamedTuple):
    """A call that has just run."""

    place: Place
    args: Sequence[Any]
    kwargs: dict[str, Any]
    inputs: list[Tensor]  # as they were before it
    given: list[Value]
    random_state: list[Tensor]
    results: list[Tensor]


class Trace(FunctionMode):
    """The parameters must hold `point`. Torch cannot differentiate the `underivable` functions."""

    def __init__(
        self,
        layout: Layout,
        point: Tensor,
        replay: Replay,
        underivable: Collection[Any],
    ) -> None:
        super().__init__()
        self.layout, self.point, self.generators = layout, point, replay.generators
        self.values = layout.unflatten(point)
        self.provenance = Provenance(layout, replay.traits.modules)
        self.tape: dict[Role, list[Call]] = {Role.WEIGHT: [], Role.OUTPUT: [], Role.SCALAR: []}
        self.terms: list[Term] = []
        self.penalties: list[PenaltyCall] = []
        self.statistics: dict[Place, statistics.StandIn] = {}
        self.result = DATA
        self.functions: list[Any] = []  # of every call so far
        self.cost = 0.0
        self.has_compiled_code = False  # which may read any output
        self.opaque = False  # whether weights act in a way that no shifted output would show
        # The host learns these from `finish`.
        self.is_finite, self.moves_weights = True, False  # in place
        self.moments: dict[Value, list[float]] = {}  # each output's mean and variance
        self.penalty_values: list[float] = []
        self._changes: list[Tensor] = []  # above 0 for each write that changed a parameter
        self._underivable, self._is_parameter = underivable, layout.memory_test()
        self._places = Places(layout)
        self._ranges: dict[Place, statistics.StandIn] = {}  # until a rounding shows their purpose

    def intercept(self, func: Any, args: Sequence[Any], kwargs: dict[str, Any]) -> Any:
        if func in _BLIND:
            return func(*args, **kwargs)
        inputs = list(leaves([*args, *kwargs.values()]))
        place, target = self._places.next(func, inputs), written(func, args, kwargs)
        self.opaque |= func is torch.autograd.grad
        with unobserved():
            read = roles.operands_read(func, len(inputs))
            given = [self.provenance.of(t) if i < read else FIXED for i, t in enumerate(inputs)]
            state = []
            if any(value.is_taped for value in given):
                state, changing = self.generators.state(), args[3:7] if func is FUSED else [target]
                inputs = [_copy(t) if any(t is c for c in changing) else t for t in inputs]
        if func is penalty_sum:
            return self._penalty(given, *args)
        result = func(*args, **kwargs)
        results = list(leaves([result if target is None else target]))
        made = _Made(place, args, kwargs, inputs, given, state, results)
        elements = elements_of(func, args, kwargs) if _is_term(made) else None
        with unobserved():
            self.functions.append(func)
            self.cost += costs.of_call(func, inputs, results)
            if elements is not None and is_plain(elements):
                self._note_term(made, elements)
            elif isinstance(target, Tensor) and is_plain(target) and self._is_parameter(target):
                self._note_write(made, target)
            else:
                self._note_call(made, result, writes=target is not None)
        return result

    def returning(self, result: Any) -> Any:
        if isinstance(result, Tensor):
            with unobserved():
                self.result = self.provenance.of(result)
                self.provenance.escape(self.result)
        return result

    def finish(self, returned: Tensor) -> None:
        """After the call, read all that the host needs of it at once."""
        outputs = [value for call in self.tape[Role.OUTPUT] for value in call.results]
        moments = {value: value.moments for value in outputs if value.moments is not None}
        changes = [*self._changes, *map(differences, self.values, self.layout.params)]
        flags = [returned.isfinite().all(), torch.stack(changes).any()]
        is_finite, has_moved, *rest = all_to_host(
            [*flags, *moments.values(), *(call.value for call in self.penalties)]
        )
        if has_values(self.point):
            self.is_finite, self.moves_weights = bool(is_finite), bool(has_moved)
        self.moments = {value: read.tolist() for value, read in zip(moments, rest, strict=False)}
        self.penalty_values = [float(read) for read in rest[len(moments) :]]

    def _note_call(self, made: _Made, result: Any, writes: bool) -> None:
        func, role = made.place.func, self._role(made)
        is_layer = role is Role.OUTPUT and any(value.role is Role.WEIGHT for value in made.given)
        if role in (Role.ACTIVATION, Role.OUTPUT) and not batching.level():
            self._note_statistics(made, result)
        for value in made.given:
            if value.role is Role.SCALAR:  # one that goes back among the samples couples them
                value.is_exposed |= role is not Role.SCALAR and bool(made.results)
            elif value.role is role is Role.OUTPUT:
                value.is_read = True
                value.is_exposed |= is_layer and not roles.passes_gradient(
                    func, value, made.results[0]
                )
            elif role not in (Role.WEIGHT, Role.OUTPUT):
                self.provenance.escape(value)
        results = [
            UNTAPED.get(role) or values.made(role, func, made.given, tensor, self.layout)
            for tensor in made.results
        ]
        for tensor, value in zip(made.results, results, strict=True):
            if writes:
                self.provenance.note_write(tensor)
            self.provenance.note(tensor, value)
        if role in self.tape:
            # An operand of the call's own role is made again, or else the call is linear in it.
            operands = (
                Operand(value, None if value.role is role and not is_layer else self._kept(tensor))
                for tensor, value in zip(made.inputs, made.given, strict=True)
            )
            arguments = replaced(made.args, made.kwargs, lambda _: next(operands))
            where = line() if is_layer else ""
            output = _copy(result) if is_layer and func in _REUSABLE and not writes else None
            self.tape[role].append(
                Call(made.place, *arguments, made.random_state, where, results, self.cost, output)
            )

    def _role(self, made: _Made) -> Role:
        func, given, results = made.place.func, made.given, made.results
        if not results:  # its values have left torch
            return Role.ACTIVATION
        role = roles.role_of(func, given, made.kwargs, results[0])
        # Scalars may be stacked. Whatever is larger holds samples again.
        if role is Role.SCALAR and results[0].numel() > len(self.terms):
            return Role.ACTIVATION
        if role not in self.tape:
            return role
        is_usual = all(map(is_plain, [*made.inputs, *results])) and results[0].numel() > 0
        # A tangent meets the weight too, and a shifted output does not show that.
        is_usual = is_usual and all(forward_ad.unpack_dual(t).tangent is None for t in made.inputs)
        is_blocked = role is Role.OUTPUT and any(value.blocked - value.direct for value in given)
        can_repeat = is_usual and not (is_blocked or batching.level() or func in self._underivable)
        return role if can_repeat else Role.ACTIVATION

    def _kept(self, tensor: Tensor) -> Tensor:
        if (index := self.layout.index.get(id(tensor))) is not None:
            return self.values[index]
        return tensor.detach() if isinstance(tensor, nn.Parameter) else _copy(tensor)

    def _note_write(self, made: _Made, target: Tensor) -> None:
        tensors = leaves([*made.args, *made.kwargs.values()])
        old = next(old for old, now in zip(made.inputs, tensors, strict=True) if now is target)
        is_unknown = old is target or old.shape != target.shape
        self._changes.append(target.new_ones(()) if is_unknown else differences(old, target))

    def _note_term(self, made: _Made, elements: Tensor) -> None:
        for value in made.given:
            self.provenance.escape(value)
            value.is_exposed |= value.role is Role.SCALAR
        result = made.results[0]
        value = Value(Role.SCALAR, tuple(result.shape), result.dtype, result.device)
        self.provenance.note(result, value)
        self.terms.append(Term.of(made.place, value, _copy(result), elements.detach()))

    def _note_statistics(self, made: _Made, result: Any) -> None:
        place = made.place
        if stand_in := statistics.of_layer(place.func, made.args, made.kwargs, self.layout):
            self.statistics[place] = stand_in
        elif stand_in := statistics.of_range(place.func, result):
            self._ranges[place] = stand_in
        elif place.func in ROUNDINGS:
            self.statistics.update(self._ranges)

    def _penalty(self, given: list[Value], tensors: list[Tensor], penalty: Penalty) -> Tensor:
        trained = [self.layout.index[id(t)] for t in tensors if id(t) in self.layout.index]
        for tensor, value in zip(tensors, given, strict=True):
            if id(tensor) not in self.layout.index:
                self.provenance.escape(value)
        if not trained:
            return penalty_sum(tensors, penalty)
        with unobserved():
            total = penalty_sum([self.values[i] for i in trained], penalty)
        self.penalties.append(PenaltyCall(penalty, trained, total))
        return with_the_rest(total.clone(), tensors, penalty, self.layout)


def with_the_rest(value: Tensor, tensors: list[Tensor], penalty: Penalty, layout: Layout) -> Tensor:
    """The penalty on all `tensors`, from its `value` on the trained ones."""
    rest = [t for t in tensors if id(t) not in layout.index]
    return value + penalty_sum(rest, penalty) if rest else value


def _is_term(made: _Made) -> bool:
    if made.place.func not in REDUCTIONS or not made.results or batching.level():
        return False
    of_samples = any(v.role in (Role.OUTPUT, Role.ACTIVATION, Role.DATA) for v in made.given)
    return of_samples and made.results[0].numel() == 1


def _copy(tensor: Tensor) -> Tensor:
    return tensor.detach().clone()
