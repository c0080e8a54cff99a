"""Particles that shift the outputs of layers, the values of penalties or the weights."""

import collections
import contextlib
import dataclasses
import weakref
from collections.abc import Collection, Sequence
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor
from torch.overrides import TorchFunctionMode

from ..._common.host import autocasts
from ..._common.modes import FunctionMode
from ..._common.private import no_function_modes
from ..._particles.layout import Layout
from ..._smoothing.losses import Penalty, penalty_sum
from .. import batching
from ..chunk import Chunk, Envelope
from .credit import Credit
from .keys import Key, PenaltyKey
from .layers import LAYERS
from .trace import key_of, with_the_rest

Place = tuple[Key, int]  # and which of its calls


@dataclasses.dataclass(frozen=True)
class Shift:
    """Particle `first + i` adds `directions[i, columns] * steps` to a tensor; the others add 0."""

    first: int
    directions: Tensor
    columns: Tensor  # broadcasts against `steps`
    steps: Tensor  # one for each element of the tensor

    def moves(self, particles: range) -> bool:
        return particles.start < self.first + len(self.directions) and self.first < particles.stop

    def factors(self, particles: range) -> Tensor:
        """What multiplies `steps`, for each particle."""
        before = self.first - particles.start
        table = F.pad(self.directions, (0, 0, max(before, 0), len(particles)))
        table = table.narrow(0, max(min(-before, len(self.directions)), 0), len(particles))
        return table.index_select(1, self.columns.flatten()).view(-1, *self.columns.shape)


@dataclasses.dataclass(frozen=True)
class Shifted:
    """The particles `span`. Either outputs and penalties are shifted, or weights."""

    credit: Credit
    span: range
    outputs: dict[Place, Shift] = dataclasses.field(default_factory=dict)
    weights: dict[int, Shift] = dataclasses.field(default_factory=dict)

    @property
    def layout(self) -> Layout:
        return self.credit.trace.layout

    @property
    def count(self) -> int:
        return len(self.span)

    @property
    def dim(self) -> int:
        return sum(self.layout.sizes[index] for index in self.weights)

    @property
    def obstacle(self) -> str | None:
        if self.credit.exclusions.hidden:
            return "it reads a parameter through TorchScript, or a view or alias made outside it"
        return None

    def alone(self, index: int) -> TorchFunctionMode:
        one = self.span[index : index + 1]
        parts = [self.flat_values(i, one).flatten() for i in range(len(self.layout.params))]
        self.layout.write(torch.cat(parts))
        return Shifter(self, one, pinned=self.weights, reuses=False)

    def together(self, start: int, stop: int, envelope: Envelope) -> Chunk:
        return _ShiftedChunk(self, start, stop, envelope)

    def flat_values(self, index: int, particles: range) -> Tensor:
        traced = self.credit.trace.point[self.layout.columns[index]]
        if (shift := self.weights.get(index)) is None:
            return traced
        return torch.addcmul(traced, shift.factors(particles), shift.steps)


class Shifter(FunctionMode):
    """Shifts outputs during one call of the closure.

    A layer that is credited by sample takes the traced values of the `pinned` tensors, so that
    shifted weights show their other uses alone. One that `reuses` takes a layer's output from the
    trace if its input is the same.
    """

    def __init__(
        self,
        shifted: Shifted,
        particles: range,
        pinned: Collection[int],
        chunk: Chunk | None = None,
        reuses: bool = True,
    ) -> None:
        super().__init__()
        self.shifted, self.particles, self.batched = shifted, particles, chunk is not None
        # A strong reference would close a cycle, and hold the chunk's tensors until a collection.
        self._chunk = chunk and weakref.proxy(chunk)
        self.reuses = reuses
        self.credit, self.trace = shifted.credit, shifted.credit.trace
        self.pinned = {id(shifted.layout.params[i]): self.trace.values[i] for i in pinned}
        self._counts: collections.Counter[Any] = collections.Counter()

    def intercept(self, func: Any, args: Sequence[Any], kwargs: dict[str, Any]) -> Any:
        if func in LAYERS:
            return self._handed_out(self._layer(func, args, kwargs))
        if func is penalty_sum and self.credit.penalties:
            return self._handed_out(self._penalty(*args))
        if func is F.batch_norm and not self.shifted.weights:
            statistics = _item(self.trace.statistics, self._next(func))
            if statistics is not None:
                return func(args[0], *statistics, **{**kwargs, "training": False})
        return func(*args, **kwargs)

    def _layer(self, func: Any, args: Sequence[Any], kwargs: dict[str, Any]) -> Tensor:
        key = key_of(layer := LAYERS[func](*args, **kwargs), self.shifted.layout)
        if key is None or key not in self.credit.layers:
            return func(*args, **kwargs)
        number, calls = self._next(key), self.credit.layers[key]
        if number < len(calls) and calls[number] is None:
            return func(*args, **kwargs)
        # A shift may steer the closure another way, into calls that the trace has not seen.
        call, shift = (
            _item(self.trace.layers[key], number),
            self.shifted.outputs.get((key, number)),
        )
        if self.reuses and call is not None and call.is_repeated_by(layer):
            return self._shift(call.output.clone(), shift)
        pin = self.pinned.get
        output = func(
            *args[:1],
            *(pin(id(value), value) for value in args[1:]),
            **{name: v if name == "input" else pin(id(v), v) for name, v in kwargs.items()},
        )
        known = call is not None and call.shape == output.shape
        return self._shift(output, shift if known else None)

    def _penalty(self, tensors: list[Tensor], penalty: Penalty) -> Tensor:
        layout = self.shifted.layout
        if not any(id(t) in layout.index for t in tensors):
            return penalty_sum(tensors, penalty)
        number = self._next(penalty_sum)
        if (call := _item(self.credit.penalties, number)) is None:
            return penalty_sum(tensors, penalty)
        shift = self.shifted.outputs.get((PenaltyKey(number), 0))
        with no_function_modes():
            value = self._shift(call.value.clone(), shift)
        return with_the_rest(value, tensors, penalty, layout)

    def _shift(self, output: Tensor, shift: Shift | None) -> Tensor:
        # A probe would take what it cannot see for TorchScript.
        with no_function_modes() if self.batched else contextlib.nullcontext():
            if shift is not None and shift.moves(self.particles):
                factors = shift.factors(self.particles).to(output.dtype)
                factors = batching.wrap(factors) if self.batched else factors[0]
                steps = shift.steps.to(output.dtype)
                return output.reshape(steps.shape).addcmul(factors, steps).reshape(output.shape)
            if self.batched and not batching.is_batched(output):
                # The closure may add to it in place.
                return output + batching.wrap(output.new_zeros(len(self.particles)))
            return output

    def _handed_out(self, tensor: Tensor) -> Tensor:
        return self._chunk.handed_out(tensor) if self._chunk else tensor

    def _next(self, what: Any) -> int:
        self._counts[what] += 1
        return self._counts[what] - 1


class _ShiftedChunk(Chunk):
    def __init__(self, shifted: Shifted, start: int, stop: int, envelope: Envelope) -> None:
        super().__init__(shifted.layout, start, stop, envelope)
        self._shifter = Shifter(shifted, shifted.span[start:stop], shifted.weights, chunk=self)
        self._pinned = {id(value) for value in self._shifter.pinned.values()}

    def _flat_values(self, index: int) -> Tensor:
        return self._shifter.shifted.flat_values(index, self._shifter.particles)

    def _mode(self) -> TorchFunctionMode:
        return self._shifter

    def _call(self, func: Any, args: Sequence[Any], kwargs: dict[str, Any]) -> Any:
        if func is F.linear and len(args) > 1 and batching.level() == 1:
            input, weight = self._swap(args[0]), self._swap(args[1])
            in_full = weight.itemsize >= 4 and not autocasts(weight.device)
            if in_full and batching.is_batched(input) and not batching.is_batched(weight):
                # The rule's layout is the faster one. In half precision torch would copy this view.
                weight = batching.wrap(weight.expand(self.stop - self.start, *weight.shape))
                args = input, weight, *args[2:]
        return super()._call(func, args, kwargs)

    def _inspect(self, tensor: Tensor) -> None:
        if id(tensor) not in self._pinned:  # a weight is no input
            super()._inspect(tensor)


def _item(items: Sequence[Any], index: int) -> Any:
    return items[index] if index < len(items) else None
