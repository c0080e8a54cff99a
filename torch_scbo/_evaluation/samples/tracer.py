"""Watches one ordinary call of a closure, and gives its `Trace`."""

from collections.abc import Collection, Sequence
from typing import Any

import torch
from torch import Tensor

from ..._common.host import all_to_host, differences, has_values, unobserved
from ..._common.modes import FunctionMode
from ..._particles.layout import Layout
from ..._smoothing.losses import Penalty, penalty_sum
from .. import batching
from ..chunk import METADATA, written
from ..closure import Replay
from ..nesting import leaves
from ..probe import watch
from . import costs, roles
from .provenance import Provenance, is_plain
from .recorder import Recorder, copy
from .reductions import elements_of, is_term
from .statistics import Statistics, state_among
from .tape import DATA, FIXED, Made, Place, Places, Role, StandIn, Value
from .trace import PenaltyCall, Trace, with_the_rest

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
                    copy(t) if any(t is c for c in (target, *changing)) else t for t in inputs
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
            self._cost += costs.of_call(func, inputs, results)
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
            is_finite=bool(is_finite) or not has_values(self._point),
            moves_weights=bool(has_moved) and has_values(self._point),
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
