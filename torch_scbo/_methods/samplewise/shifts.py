"""Particles that shift the outputs of layers, the values of penalties or the weights."""

import contextlib
import dataclasses
import weakref
from collections.abc import Collection, Sequence
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from ..._closures import batching
from ..._closures.batching import leaves, replaced
from ..._closures.chunk import Chunk, Envelope, written
from ..._common.modes import FunctionMode
from ..._common.private import no_function_modes
from ..._particles.layout import Layout
from ..._smoothing.losses import Penalty, penalty_sum
from .credit import Credit
from .reductions import elements_of
from .tape import Key, LayerKey, Node, PenaltyKey, Place, Places
from .tracer import with_untrained

Target = tuple[Key, int]  # and which of its sites
_CALL_COST = 10**6  # of a torch call in Python, in multiplications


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
    """The particles `span`. Either outputs and penalties are shifted, or weights.

    For the former the parameters must hold the traced point.
    """

    credit: Credit
    span: range
    outputs: dict[Target, Shift] = dataclasses.field(default_factory=dict)
    weights: dict[int, Shift] = dataclasses.field(default_factory=dict)

    @property
    def layout(self) -> Layout:
        return self.credit.layout

    @property
    def count(self) -> int:
        return len(self.span)

    @property
    def dim(self) -> int:
        return sum(self.layout.sizes[index] for index in self.weights)

    @property
    def obstacle(self) -> str | None:
        if self.weights and self.credit.exclusions.hidden:
            return "it reads a parameter through TorchScript, or a view or alias made outside it"
        return None

    @property
    def borders(self) -> list[int]:
        """A chunk computes only once what comes before the first output that it shifts.

        So a new one starts at a layer if that saves more than another call of the closure costs.
        """
        shared = {
            shift.first - self.span.start: self.credit.sites[key][0].node.cost_so_far
            for (key, _), shift in self.outputs.items()
            if isinstance(key, LayerKey)
        }
        borders, overhead = [], _CALL_COST * len(self.credit.trace.functions)
        done = shared.get(
            max((first for first in shared if first <= 0), default=min(shared, default=0)), 0
        )
        for first in sorted(first for first in shared if 0 < first < self.count):
            if (self.count - first) * (shared[first] - done) > shared[first] + overhead:
                borders.append(first)
                done = shared[first]
        return borders

    def alone(self, index: int) -> FunctionMode:
        one = self.span[index : index + 1]
        parts = [self.flat_values(i, one).flatten() for i in range(len(self.layout.params))]
        self.layout.write(torch.cat(parts))
        return Shifter(self, one, pinned=self.weights)

    def together(self, start: int, stop: int, envelope: Envelope) -> Chunk:
        return _ShiftedChunk(self, start, stop, envelope)

    def flat_values(self, index: int, particles: range) -> Tensor:
        traced = self.credit.trace.point[self.layout.columns[index]]
        if (shift := self.weights.get(index)) is None:
            return traced
        return torch.addcmul(traced, shift.factors(particles), shift.steps)


class Shifter(FunctionMode):
    """Shifts outputs during one call of the closure, and gives it a loss for each sample.

    A layer with per-sample gradients takes its traced weights in place of any that come from the
    `pinned` tensors, so that shifted weights show their other uses alone.
    """

    def __init__(
        self,
        shifted: Shifted,
        particles: range,
        pinned: Collection[int],
        chunk: Chunk | None = None,
    ) -> None:
        super().__init__()
        self.shifted, self.particles, self.batched = shifted, particles, chunk is not None
        # A strong reference would close a cycle, and hold the chunk's tensors until a collection.
        self._chunk = chunk and weakref.proxy(chunk)
        self.credit = shifted.credit
        self.pins: set[int] = set()  # the identities of the traced weights that it has handed in
        self._pinned, self._places = frozenset(pinned), Places(shifted.layout)
        self._penalties = iter(enumerate(self.credit.penalties))
        self._elements: dict[Place, Tensor] = {}

    def intercept(self, func: Any, args: Sequence[Any], kwargs: dict[str, Any]) -> Any:
        if func is penalty_sum and self.credit.penalties:
            return self._handed_out(self._penalty(*args))
        if func not in self.credit.functions:
            return func(*args, **kwargs)
        place = self._places.next(func, list(leaves([*args, *kwargs.values()])))
        if place in self.credit.losses.shares:
            return self._as_traced(place, args, kwargs)
        if (node := self.credit.layers.get(place)) and self._pinned:
            args, kwargs = self._with_pins(node, args, kwargs)
        run = func if self.shifted.weights else self.credit.trace.statistics.get(place, func)
        if node and node.output is not None and self._is_unshifted(args, kwargs):
            result = node.output.clone()
        else:
            result = run(*args, **kwargs)
        if place not in self.credit.targets:
            return result
        return self._with_shifts(place, result, written(func, args, kwargs))

    def returning(self, result: Any) -> Any:
        elements, self._elements = self._elements, {}
        losses = self.credit.losses
        return losses.of(result, elements) if losses.is_scalar else result

    def _is_unshifted(self, args: Sequence[Any], kwargs: dict[str, Any]) -> bool:
        """Whether a layer's operands are still those of the trace."""
        chunk = self._chunk
        if not chunk or chunk.has_shadows or self.shifted.weights or batching.level() != 1:
            return False
        return not batching.any_batched([*args, *kwargs.values()])

    def _as_traced(self, place: Place, args: Sequence[Any], kwargs: dict[str, Any]) -> Tensor:
        """A reduction's traced result. What it would have reduced is noted."""
        term = self.credit.losses.shares[place].term
        elements = elements_of(place.func, args, kwargs)
        if elements.shape != term.elements.shape:  # a shift has steered the closure another way
            return place.func(*args, **kwargs)
        self._elements[place] = term.summands(elements)
        return term.result.clone()

    def _with_pins(self, node: Node, args: Sequence[Any], kwargs: dict[str, Any]) -> Any:
        operands = iter(node.operands)

        def pinned(tensor: Tensor) -> Tensor:
            value, copy = next(operands, (None, None))
            if value is None or copy is None or value.sources.isdisjoint(self._pinned):
                return tensor
            self.pins.add(id(copy))
            return copy if value.shape == tensor.shape else tensor

        return replaced(args, kwargs, pinned)

    def _with_shifts(self, place: Place, result: Any, target: Any) -> Any:
        outputs = list(leaves([result if target is None else target]))
        for position, key, number in self.credit.targets[place]:
            shift, output = self.shifted.outputs.get((key, number)), outputs[position]
            known = output.shape == self.credit.sites[key][number].output.shape
            outputs[position] = self._handed_out(self._shift(output, shift if known else None))
        if target is not None:
            target.copy_(outputs[0])
            return result
        shifted = iter(outputs)
        return replaced([result], {}, lambda _: next(shifted))[0][0]

    def _penalty(self, tensors: list[Tensor], penalty: Penalty) -> Tensor:
        layout = self.shifted.layout
        is_trained = any(id(t) in layout.index for t in tensors)
        number, call = next(self._penalties, (0, None)) if is_trained else (0, None)
        if call is None:
            return penalty_sum(tensors, penalty)
        shift = self.shifted.outputs.get((PenaltyKey(number), 0))
        with no_function_modes():
            value = self._shift(call.value.clone(), shift)
        return with_untrained(value, tensors, penalty, layout)

    def _shift(self, output: Tensor, shift: Shift | None) -> Tensor:
        # A probe would take what it cannot see for TorchScript.
        with no_function_modes() if self.batched else contextlib.nullcontext():
            if shift is not None and shift.moves(self.particles):
                factors = shift.factors(self.particles).to(output.device, output.dtype)
                factors = batching.wrap(factors) if self.batched else factors[0]
                steps = shift.steps.to(output.device, output.dtype)
                return output.reshape(steps.shape).addcmul(factors, steps).reshape(output.shape)
            return output

    def _handed_out(self, tensor: Tensor) -> Tensor:
        return self._chunk.handed_out(tensor) if self._chunk else tensor


class _ShiftedChunk(Chunk):
    def __init__(self, shifted: Shifted, start: int, stop: int, envelope: Envelope) -> None:
        super().__init__(shifted.layout, start, stop, envelope)
        self._shifter = Shifter(shifted, shifted.span[start:stop], shifted.weights, chunk=self)
        if not shifted.weights:
            self._is_parameter = lambda tensor: False

    def _flat_values(self, index: int) -> Tensor:
        return self._shifter.shifted.flat_values(index, self._shifter.particles)

    def _swap(self, value: Any) -> Any:
        """Where no weight is shifted, the parameters hold what all particles share."""
        is_shared = isinstance(value, Tensor) and id(value) in self.layout.index
        return value if is_shared and not self._shifter.shifted.weights else super()._swap(value)

    def _mode(self) -> FunctionMode:
        return self._shifter

    def _inspect(self, tensor: Tensor) -> None:
        if id(tensor) not in self._shifter.pins:  # a weight is no input
            super()._inspect(tensor)
