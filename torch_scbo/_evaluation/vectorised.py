"""One call of a closure for a whole chunk of particles."""

import dis
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor
from torch.overrides import TorchFunctionMode

from .._layout import Layout, overlap
from .._smoothing.scope import unsmoothed
from .._swarm import Swarm
from . import batching
from .closure import SUBSTITUTES, CannotVectorise, Replay
from .rules import RULES, mirrored_linear

_SMALL = 2**16  # elements, below which the count of operations matters more than their size

# What a parameter answers for itself, as it is the same for every particle.
_METADATA = frozenset(
    {Tensor.dim, Tensor.size, Tensor.numel, Tensor.is_floating_point, Tensor.is_complex}
    | {Tensor.grad.__set__}  # type: ignore[union-attr]
    | {
        getattr(Tensor, name).__get__
        for name in (
            *("shape", "ndim", "dtype", "device", "layout", "is_cuda", "is_nested", "is_sparse"),
            *("requires_grad", "is_leaf", "grad", "grad_fn"),
        )
    }
)


class NeedsAudit(Exception):
    """The closure is about to do something that its audit did not prepare for."""


@dataclass(frozen=True)
class Allowance:
    input_size: float = math.inf  # chunks were sized for tensors up to this many elements
    writes: bool = True  # whether it may write to a tensor that all particles share


ANYTHING = Allowance()


class Chunk(TorchFunctionMode):
    """Hands each torch call the particles' values in place of a parameter."""

    def __init__(
        self, layout: Layout, swarm: Swarm, start: int, stop: int, allowance: Allowance
    ) -> None:
        super().__init__()
        self.layout, self.swarm, self.start, self.stop = layout, swarm, start, stop
        self.allowance = allowance
        self.writes = False
        self.largest_input = 0
        self.calls = self.swaps = 0
        self._index = {id(p): i for i, p in enumerate(layout.params)}
        self._storages = {p.untyped_storage() for p in layout.params}
        self._values: dict[int, Tensor] = {}
        # A small swarm is built at once, and a large one by parameter, where it is needed at all.
        self._points = swarm.points(start, stop) if (stop - start) * layout.dim < _SMALL else None
        self._failure: Exception | None = None

    def losses(self, replay: Replay) -> Tensor:
        def call() -> Tensor:
            with self:
                return replay()

        if batching.level():
            raise CannotVectorise("the step itself runs inside a torch.func transform")
        try:
            losses = batching.run(call, self.stop - self.start)
        except Exception as error:
            if self._failure is None and self.allowance is not ANYTHING and _is_deliberate(error):
                raise
            self._failure = self._failure or error
        # A failure counts even if the closure caught it, and took a path of its own.
        if isinstance(self._failure, NeedsAudit | CannotVectorise):
            raise self._failure
        if (failure := self._failure) is not None:
            line = str(failure).strip().partition("\n")[0]
            raise CannotVectorise(f"{type(failure).__name__} under vmap ({line})") from failure
        return losses

    def __torch_function__(
        self, func: Any, types: Any, args: Sequence[Any] = (), kwargs: Any = None
    ) -> Any:
        if func in _METADATA:
            return func(*args, **(kwargs or {}))
        self.calls += 1
        try:
            return self._call(SUBSTITUTES.get(func, func), args, kwargs or {})
        except Exception as error:
            self._failure = self._failure or error
            raise

    def _call(self, func: Any, args: Sequence[Any], kwargs: dict[str, Any]) -> Any:
        plain = batching.level() == 1  # the rules know nothing of a closure's own torch.func
        if plain and func is F.linear and not kwargs and self._can_mirror(*args):
            return self._mirrored_linear(*args)
        args = [self._swap(value) for value in args]
        kwargs = {name: self._swap(value) for name, value in kwargs.items()}
        target = _written(func, args, kwargs)
        if isinstance(target, Tensor) and not batching.is_batched(target):
            self.writes = True
            if not self.allowance.writes:
                raise NeedsAudit
        if plain and (rule := RULES.get(func)) is not None:
            result = rule(*args, **kwargs)
            if result is not NotImplemented:
                return result
        return func(*args, **kwargs)

    def _swap(self, value: Any) -> Any:
        if isinstance(value, Tensor):
            index = self._index.get(id(value))
            if index is not None:
                return self._particles_of(index)
            if not batching.is_batched(value):
                self._inspect(value)
        elif type(value) in (list, tuple):
            return type(value)([self._swap(item) for item in value])
        return value

    @unsmoothed
    def _particles_of(self, index: int) -> Tensor:
        self.swaps += 1
        if index not in self._values:
            shape, dtype, _ = self.layout.traits[index]
            columns = self.layout.columns[index]
            if self._points is None:
                points = self.swarm.points(self.start, self.stop, columns)
            else:
                points = self._points[:, columns]
            self._values[index] = batching.wrap(points.to(dtype).view(len(points), *shape))
        return self._values[index]

    def _inspect(self, tensor: Tensor) -> None:
        self.largest_input = max(self.largest_input, tensor.numel())
        if self.largest_input > self.allowance.input_size:
            raise NeedsAudit
        if (
            torch._C._has_storage(tensor)
            and batching.level() == 1
            and tensor.untyped_storage() in self._storages
            and any(overlap(tensor, p) for p in self.layout.params)
        ):
            raise CannotVectorise("it uses a view or alias of a parameter that was made outside it")

    def _can_mirror(self, x: Tensor, weight: Tensor, bias: Tensor | None = None) -> bool:
        return (
            self.swarm.mirrored
            and self._points is None
            and self.swarm.bounds is None
            and id(x) not in self._index
            and not batching.is_batched(x)
            and x.layout == torch.strided
            and weight.ndim == 2
            and all(
                id(p) in self._index and p.dtype == x.dtype == self.layout.dtype
                for p in (weight, bias)
                if p is not None
            )
            and not torch._C._is_any_autocast_enabled()
        )

    def _mirrored_linear(self, x: Tensor, weight: Tensor, bias: Tensor | None = None) -> Tensor:
        def halves(p: Tensor) -> tuple[Tensor, Tensor]:
            self.swaps += 1
            columns, swarm = self.layout.columns[self._index[id(p)]], self.swarm
            offsets = swarm.offsets[self.start // 2 : (self.stop + 1) // 2, columns]
            return swarm.origin[columns], offsets * swarm.scale[columns]

        self._inspect(x)
        pairs = mirrored_linear(x, halves(weight), None if bias is None else halves(bias))
        return batching.wrap(pairs.narrow(0, self.start % 2, self.stop - self.start))


def _written(func: Any, args: Sequence[Any], kwargs: dict[str, Any]) -> Any:
    name = getattr(func, "__name__", "")
    in_place = name.endswith("_") and not name.endswith("__")
    if args and (in_place or name == "__setitem__" or kwargs.get("inplace")):
        return args[0]
    return kwargs.get("out")


def _is_deliberate(error: Exception) -> bool:
    """Whether a `raise` outside torch made `error`, so that it is the user's to see, not vmap's."""
    trace = error.__traceback__
    while trace is not None and trace.tb_next is not None:
        trace = trace.tb_next
    if trace is None or trace.tb_frame.f_globals.get("__name__", "").startswith("torch."):
        return False
    return dis.opname[trace.tb_frame.f_code.co_code[trace.tb_lasti]] == "RAISE_VARARGS"
