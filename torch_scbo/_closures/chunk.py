"""One call of a closure for a whole chunk of particles."""

import abc
import dataclasses
import functools
import math
import weakref
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import torch
import torch.nn.functional as F
from torch import Tensor

from .._common.checks import line
from .._common.host import autocasts
from .._common.modes import FunctionMode, unsmoothed
from .._common.private import has_storage
from .._particles.layout import Layout, Mirrored, Part, Positions
from . import batching, rules
from .batching import ALWAYS_SHARE, MAY_SHARE, Aliases, storage
from .replay import CannotVectorise, Failed, Replay
from .rules import SUBSTITUTES, dense, discrete, has_fused_dropout

# What a parameter answers for itself, as it is the same for every particle.
METADATA = frozenset(
    {Tensor.dim, Tensor.size, Tensor.numel, Tensor.is_floating_point, Tensor.is_complex}
    | {Tensor.data_ptr, Tensor.grad.__set__}  # type: ignore[union-attr]
    | {
        getattr(Tensor, name).__get__
        for name in (
            *("shape", "ndim", "dtype", "device", "layout", "is_cuda", "is_nested", "is_sparse"),
            *("requires_grad", "is_leaf", "grad", "grad_fn"),
        )
    }
)
_WRITING_OPERATORS = {
    *("__setitem__", "__ipow__", "__imod__", "__ifloordiv__"),
    *("__iand__", "__ior__", "__ixor__", "__ilshift__", "__irshift__"),
}
_SMALL = 2**16  # elements, below which the count of operations matters more than their size


class Shadows:
    """Each particle's copy of a shared tensor that the closure writes to, as in `total += loss`.

    They are kept by storage, so that every view of a tensor sees the same writes.
    """

    def __init__(self, count: int) -> None:
        self._count = count
        self.copies: weakref.WeakKeyDictionary[Any, Tensor] = weakref.WeakKeyDictionary()

    def make(self, tensor: Tensor) -> Tensor:
        storage = tensor.untyped_storage()
        whole = tensor.as_strided((storage.nbytes() // tensor.itemsize,), (1,), 0)
        self.copies[storage] = whole.repeat(self._count, 1)
        return self.of(tensor)

    def of(self, tensor: Tensor) -> Tensor:
        """The batched tensor that stands for `tensor`, or else itself."""
        copies = self.copies.get(tensor.untyped_storage())
        if copies is None:
            return tensor
        if copies.dtype != tensor.dtype:
            raise CannotVectorise("it writes to a tensor and reads it as another dtype")
        shape, strides = (self._count, *tensor.shape), (copies.stride(0), *tensor.stride())
        return batching.wrap(copies.as_strided(shape, strides, tensor.storage_offset()))


class NeedsAudit(Exception):
    """The closure is about to do something that its audit did not prepare for."""


class ClosureRaised(CannotVectorise):
    """Its cause came from the closure's own code, and may have nothing to do with vmap."""


@dataclass(frozen=True)
class Envelope:
    """What audited calls have done. A call that goes beyond it needs a new audit."""

    input_size: float = math.inf  # chunks were sized for tensors up to this many elements
    writes: bool = True  # whether it may write to a tensor that all particles share
    copies: bool = False  # whether a reshape always copies, so that writes to it can be followed
    keeps: bool = True  # whether it may hold on to a tensor, which its next call replaces
    by_call: bool = False  # whether vmap encloses each torch call, rather than the whole closure


class Chunk(FunctionMode, abc.ABC):
    """Hands each torch call the values of particles `start` to `stop` in place of a parameter."""

    def __init__(self, layout: Layout, start: int, stop: int, envelope: Envelope) -> None:
        super().__init__()
        self.layout, self.start, self.stop = layout, start, stop
        self.envelope = envelope
        self.writes = self.keeps = self.has_shadows = False
        self.aliases = Aliases()
        self.largest_input = 0
        self.weights = 0  # how many were built for each particle
        self.calls = self.swaps = 0
        self._is_parameter = layout.memory_test()
        self._shadows = Shadows(stop - start)
        self._results: list[weakref.ref[Tensor]] = []
        self._values: dict[int, Tensor] = {}
        self._failure: Exception | None = None
        self._where = ""

    @property
    def signature(self) -> int:
        """Changes with the count of the closure's torch calls, or of its uses of parameters."""
        return self.calls << 24 | self.swaps

    @abc.abstractmethod
    def _flat_values(self, index: int) -> Tensor:
        """A parameter's values: one row a particle, or one vector that they share."""

    def _mode(self) -> FunctionMode | None:
        """What else makes the particles differ."""
        return None

    def losses(self, replay: Replay) -> Tensor:
        count = self.stop - self.start

        def call() -> Tensor:
            with self:
                inner = batching.by_call(count) if self.envelope.by_call else None
                loss = replay(self._mode(), inner)
            return self._swap(loss)

        if batching.level():
            raise CannotVectorise("the step itself runs inside a torch.func transform")
        obstacle = CannotVectorise
        try:
            losses = batching.run(call, count)
        except Failed as failed:
            self._failure = self._failure or failed.__cause__  # type: ignore[assignment]
        except Exception as error:
            if self._failure is None:
                self._failure, self._where, obstacle = error, line(error), ClosureRaised
        finally:
            self._release()
        if self.keeps and not self.envelope.keeps:
            self._failure = self._failure or NeedsAudit()
        # A failure counts even if the closure caught it, and took a path of its own.
        if isinstance(self._failure, NeedsAudit):
            # Its traceback would keep the step's tensors alive.
            self._failure = replay.uncaught = None
            raise NeedsAudit
        if isinstance(self._failure, CannotVectorise):
            raise CannotVectorise(f"{self._failure}{self._where}")
        if (failure := self._failure) is not None:
            kind, text = type(failure).__name__, str(failure).strip().partition("\n")[0]
            raise obstacle(f"{kind} under vmap{self._where} ({text})") from failure
        return losses

    def intercept(self, func: Any, args: Sequence[Any], kwargs: dict[str, Any]) -> Any:
        if func in METADATA:
            return func(*args, **kwargs)
        self.calls += 1
        try:
            result = self._call(SUBSTITUTES.get(func, func), args, kwargs)
        except Exception as error:
            if self._failure is None:
                self._failure, self._where = error, line()
            raise
        for value in result if isinstance(result, tuple | list) else (result,):
            if isinstance(value, Tensor):
                self.handed_out(value)
        return result

    def handed_out(self, tensor: Tensor) -> Tensor:
        self._results.append(weakref.ref(tensor))
        return tensor

    def _release(self) -> None:
        """What the closure has kept must not be batched once vmap has ended."""
        self._values.clear()
        for reference in self._results:
            if (tensor := reference()) is not None and batching.is_batched(tensor):
                self.keeps = True
                batching.detach_in_place(tensor)

    def _call(self, func: Any, args: Sequence[Any], kwargs: dict[str, Any]) -> Any:
        args = [self._swap(value) for value in args]
        kwargs = {name: self._swap(value) for name, value in kwargs.items()}
        target = written(func, args, kwargs)
        if isinstance(target, Tensor):
            self._note_write(target)
        if batching.level() != 1:  # the rules know nothing of a closure's own torch.func
            return func(*args, **kwargs)
        if args and args[0] is target and batching.any_batched([*args[1:], *kwargs.values()]):
            args[0] = self._own(target)
        if func is discrete.FUSED and batching.any_batched(args):
            args[3:7] = [self._own(state) if state.numel() else state for state in args[3:7]]
        if has_fused_dropout(func, args, kwargs) and not batching.is_batched(args[0]):
            args[0] = batching.wrap(args[0].expand(self.stop - self.start, *args[0].shape))
        result = rules.call(func, args, kwargs)
        if func in MAY_SHARE and batching.is_batched(result):
            return self._reshaped(func, args[0] if args else kwargs["input"], result)
        return result

    def _own(self, target: Tensor) -> Tensor:
        """A `target` that each particle can write its own values to."""
        if batching.is_batched(target):
            return target
        self.has_shadows = True
        return self._shadows.make(target)

    def _note_write(self, target: Tensor) -> None:
        if batching.is_batched(target) and batching.level() == 1:
            self.aliases.note_write(target)
            if self.aliases.written and not self.envelope.copies:
                raise NeedsAudit
        elif not batching.is_batched(target):
            self.writes = True
            if not self.envelope.writes:
                raise NeedsAudit

    def _reshaped(self, func: Any, source: Tensor, result: Tensor) -> Tensor:
        if storage(source) is storage(result):
            if func in ALWAYS_SHARE:
                return result
            if self.envelope.copies:
                result = result.clone()
        self.aliases.relate(source, result)
        return result

    def _swap(self, value: Any) -> Any:
        if isinstance(value, Tensor):
            index = self.layout.index.get(id(value))
            if index is not None:
                return self._particles_of(index)
            if not batching.is_batched(value):
                self._inspect(value)
                if self._shadows.copies and has_storage(value) and batching.level() == 1:
                    own = self._shadows.of(value)
                    return value if own is value else self._swap(own)
            elif self.aliases.is_stale(value):
                raise CannotVectorise("it writes to a tensor and then reads a reshaped view of it")
        elif type(value) in (list, tuple):
            return type(value)([self._swap(item) for item in value])
        return value

    @unsmoothed
    def _particles_of(self, index: int) -> Tensor:
        if index not in self._values:
            shape, dtype, _ = self.layout.traits[index]
            flat = self._flat_values(index)
            flat = flat if flat.dtype == dtype else flat.to(dtype)
            self.weights += flat.shape[-1] * (flat.ndim == 2)
            values = flat if len(shape) == 1 else flat.view((*flat.shape[:-1], *shape))
            self._values[index] = batching.wrap(values) if flat.ndim == 2 else values
        self.swaps += batching.is_batched(self._values[index])
        return self._values[index]

    def _inspect(self, tensor: Tensor) -> None:
        self.largest_input = max(self.largest_input, tensor.numel())
        if self.largest_input > self.envelope.input_size:
            raise NeedsAudit
        if has_storage(tensor) and batching.level() == 1 and self._is_parameter(tensor):
            raise CannotVectorise("it uses a view or alias of a parameter that was made outside it")


def written(func: Any, args: Sequence[Any], kwargs: dict[str, Any]) -> Any:
    name = getattr(func, "__name__", "")
    in_place = name.endswith("_") and not name.endswith("__")
    if args and (in_place or name in _WRITING_OPERATORS or kwargs.get("inplace")):
        return args[0]
    return kwargs.get("out")


class Particles(Protocol):
    """What the evaluator scores."""

    @property
    def layout(self) -> Layout: ...

    @property
    def count(self) -> int: ...

    @property
    def dim(self) -> int:
        """How many weights each particle has of its own."""

    @property
    def obstacle(self) -> str | None:
        """Why they must be scored one by one, where that is known beforehand."""

    @property
    def borders(self) -> Sequence[int]:
        """The particles at which a new chunk should start, however small the last."""

    def alone(self, index: int) -> FunctionMode | None:
        """Write a particle into the parameters, and give the mode that completes it, if any."""

    def together(self, start: int, stop: int, envelope: Envelope) -> Chunk: ...


@dataclasses.dataclass(frozen=True)
class Points:
    """A swarm in weight space."""

    layout: Layout
    swarm: Positions
    obstacle = None
    borders = ()

    @property
    def count(self) -> int:
        return self.swarm.count

    @property
    def dim(self) -> int:
        return self.layout.dim

    def alone(self, index: int) -> None:
        self.layout.write(self.swarm.points(index, index + 1)[0])

    def together(self, start: int, stop: int, envelope: Envelope) -> Chunk:
        if isinstance(self.swarm, Mirrored) and self.swarm.bounds is None:
            return _PairChunk(self.layout, self.swarm, start, stop, envelope)
        return _PointChunk(self, start, stop, envelope)


class _PointChunk(Chunk):
    def __init__(self, points: Points, start: int, stop: int, envelope: Envelope) -> None:
        super().__init__(points.layout, start, stop, envelope)
        self._points = functools.partial(points.swarm.points, start, stop)
        # A small swarm is built at once, and a large one by parameter, where it is needed at all.
        if (stop - start) * points.dim < _SMALL:
            self._points = functools.partial(_columns, points.swarm.points(start, stop))

    def _flat_values(self, index: int) -> Tensor:
        return self._points(self.layout.columns[index])


class _PairChunk(Chunk):
    """Spares large linear layers and embeddings the building of each particle's weights."""

    def __init__(
        self, layout: Layout, swarm: Mirrored, start: int, stop: int, envelope: Envelope
    ) -> None:
        super().__init__(layout, start, stop, envelope)
        self.swarm, self._numbers = swarm, functools.partial(swarm.numbers, start, stop)
        if (stop - start) * swarm.factoring.numbers < 4 * _SMALL:
            self._numbers = functools.partial(_columns, swarm.numbers(start, stop))

    def _flat_values(self, index: int) -> Tensor:
        return self.swarm.values(self.swarm.factoring.parts[index], self._numbers)

    def _call(self, func: Any, args: Sequence[Any], kwargs: dict[str, Any]) -> Any:
        result = NotImplemented
        if func is F.linear and batching.level() == 1:
            result = self._linear(*args, **kwargs)
        elif func is F.embedding and batching.level() == 1:
            result = self._embedding(*args, **kwargs)
        return super()._call(func, args, kwargs) if result is NotImplemented else result

    def _linear(self, input: Tensor, weight: Tensor, bias: Tensor | None = None) -> Any:
        if not (part := self._factored(weight)) or autocasts(self.layout.device):
            return NotImplemented
        is_usual = input.layout == torch.strided and not input.is_nested and input.numel()
        has_usual_bias = bias is None or (bias.shape, bias.dtype) == (
            weight.shape[:1],
            weight.dtype,
        )
        if not (is_usual and has_usual_bias and input.dtype == weight.dtype):
            return NotImplemented
        return dense.rank_one_linear(self._swap(input), self._rank_one(part), self._swap(bias))

    def _embedding(self, input: Tensor, weight: Tensor, **options: Any) -> Any:
        is_usual = options.get("max_norm") is None and not input.is_nested
        if not (is_usual and (part := self._factored(weight))) or batching.is_batched(input):
            return NotImplemented
        return dense.rank_one_embedding(self._swap(input), self._rank_one(part))

    def _factored(self, weight: Tensor) -> Part | None:
        """Where it lies, if it is a matrix whose offsets are outer products."""
        index = self.layout.index.get(id(weight))
        if index is None or weight.ndim != 2 or weight.dtype != self.layout.dtype:
            return None
        return part if (part := self.swarm.factoring.parts[index]).right else None

    def _rank_one(self, part: Part) -> dense.RankOne:
        assert part.right is not None
        self.swaps += 1
        lefts, rights = self._numbers(part.left), self._numbers(part.right)
        return self.swarm.origin[part.columns].view(lefts.shape[1], -1), lefts, rights


def _columns(table: Tensor, columns: slice) -> Tensor:
    return table[:, columns]
