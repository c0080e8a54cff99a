"""One call of a closure for a whole chunk of particles."""

import abc
import math
import weakref
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from .._common.caller import line
from .._common.modes import FunctionMode
from .._common.private import has_storage
from .._particles.layout import Layout
from .._smoothing.scope import unsmoothed
from . import batching, rules
from .aliases import ALWAYS_SHARE, MAY_SHARE, Aliases, storage
from .closure import CannotVectorise, Failed, Replay
from .rules import quantised
from .shadows import Shadows
from .substitutes import SUBSTITUTES, has_fused_dropout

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
    f"__{name}__"
    for name in (
        "setitem",
        "ipow",
        "imod",
        "ifloordiv",
        "iand",
        "ior",
        "ixor",
        "ilshift",
        "irshift",
    )
}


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
        if func is quantised.FUSED and batching.any_batched(args):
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
                    return (
                        self._swap(own) if (own := self._shadows.of(value)) is not value else value
                    )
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
