"""Calls a user's closure so that every particle of a step meets the same conditions."""

import contextlib
import functools
import itertools
import math
import numbers
import operator
import types
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Self
from weakref import WeakValueDictionary

import numpy as np
import torch
from torch import Tensor, nn

from .._common import private
from .._common.host import FLOAT32_EPS, unobserved
from .._common.modes import FunctionMode
from .._common.seeds import Generators
from .._particles.layout import Layout
from .rules import EAGER, Substitute

Reader = Callable[[Any], Tensor]
_DEPTH, _BREADTH = 6, 64  # of the search from a closure to its modules
_TORCHS_OWN = frozenset(vars(nn.Module())) - {private.BUFFERS}
# Their attributes mirror state that lies elsewhere, or are set once only.
_LEFT_ALONE = (nn.parallel.DistributedDataParallel, nn.modules.lazy.LazyModuleMixin)
_STEPS_BETWEEN_AUDITS = 61  # a prime, so that a closure with a period cannot dodge them


def one_loss(result: Any) -> Tensor:
    loss = _as_tensor(result, "one real number, the loss")
    if loss.ndim and loss.numel() != 1:
        raise ValueError(
            f"the closure must return one number but returned shape {tuple(loss.shape)}; "
            'reduce it with .mean() or .sum(), or pass method="samplewise" to learn from each '
            "sample's loss"
        )
    return loss.reshape(()) if loss.ndim else loss


class LossPerSample:
    """Reads one step's results, which must all be of the same samples, or start with a scalar."""

    def __init__(self) -> None:
        self._samples: int | None = None

    def __call__(self, result: Any) -> Tensor:
        losses = _as_tensor(result, "a tensor or array of real losses, one for each sample")
        if not losses.numel():
            raise ValueError("the closure returned no losses; skip a batch that is empty")
        self._samples = self._samples or (len(losses) if losses.ndim else 1)
        if 1 < self._samples != (count := len(losses) if losses.ndim else 1):
            raise ValueError(
                f"the closure returned {self._samples} losses and then {count} in one step; "
                "fetch the batch outside it, and mask losses with torch.where rather than drop them"
            )
        if not losses.is_floating_point() or losses.itemsize < 4:
            losses = losses.float()
        return losses.flatten(1).mean(1) if losses.ndim > 1 else losses


def told_losses(losses: Any) -> Tensor:
    """None, for an evaluation that failed, becomes NaN."""
    if isinstance(losses, Tensor):
        return losses.detach()
    if isinstance(losses, list | tuple) or getattr(losses, "dtype", None) == np.object_:
        losses = [math.nan if loss is None else loss for loss in losses]
    return torch.as_tensor(losses, dtype=torch.float64, device="cpu").detach()


def _as_tensor(result: Any, wanted: str) -> Tensor:
    if isinstance(result, Tensor) and not result.dtype.is_complex:
        return result
    if result is None:
        raise TypeError("the closure returned None; end it with `return loss`")
    if isinstance(result, numbers.Real):
        return torch.tensor(float(result), dtype=torch.float64, device="cpu")
    if isinstance(result, np.ndarray | np.generic):
        result = torch.tensor(np.asarray(result), device="cpu")
    if not isinstance(result, Tensor) or result.is_complex():
        kind = result.dtype if isinstance(result, Tensor) else type(result).__name__
        raise TypeError(f"the closure must return {wanted}, but returned a {kind}")
    return result


class Attributes:
    """The Python state of a closure's modules at the start of a step, such as a metric's totals."""

    def __init__(self) -> None:
        self._saved: list[tuple[Any, Any]] = []
        self._were_changed = False

    def follow(self, modules: Iterable[nn.Module]) -> None:
        self._saved += [(held, held.copy()) for module in modules for held in _containers(module)]

    @property
    def change(self) -> bool:
        """Whether any call has changed them."""
        return self._were_changed or not all(_same(*pair) for pair in self._saved)

    def restore(self) -> None:
        for held, old in self._saved:
            if not _same(held, old):
                self._were_changed = True
                if isinstance(held, list):
                    held[:] = old
                else:  # never emptied, since another thread may be reading it
                    held.update(old)
                    for name in held.keys() - old.keys():
                        del held[name]


def modules_of(closure: object, layout: Layout) -> Iterator[nn.Module]:
    """Those that `closure` refers to, except for models that only other optimizers train."""
    level, seen = [closure], {id(closure)}
    for _ in range(_DEPTH):
        found = {}
        for holder in level:
            if issubclass(type(holder), nn.Module):
                yield from _parts(holder, layout)
                continue
            with contextlib.suppress(Exception):  # a proxy may refuse to be looked into
                found.update({id(value): value for value in _referents(holder)})
        level = [value for key, value in found.items() if key not in seen]
        seen.update(found)


def _parts(model: Any, layout: Layout) -> list[nn.Module]:
    trained = [id(p) for p in model.parameters() if p.requires_grad]
    if trained and layout.index.keys().isdisjoint(trained):
        return []
    return [module for module in model.modules() if not isinstance(module, _LEFT_ALONE)]


def _referents(holder: Any) -> list[Any]:
    if isinstance(holder, types.FunctionType):
        cells = []
        for cell in holder.__closure__ or ():
            with contextlib.suppress(ValueError):  # it is empty
                cells.append(cell.cell_contents)
        named = [holder.__globals__.get(name) for name in _names(holder.__code__)]
        return [*cells, *named, *(holder.__defaults__ or ())]
    if isinstance(holder, types.MethodType):
        return [holder.__self__, holder.__func__]
    if isinstance(holder, functools.partial):
        return [holder.func, *holder.args, *holder.keywords.values()]
    if isinstance(holder, Tensor | type | types.ModuleType):
        return []
    if not isinstance(holder, list | tuple | dict):
        return list(getattr(holder, "__dict__", {}).values())
    held = holder.values() if isinstance(holder, dict) else holder
    if len(held) <= _BREADTH:
        return list(held)
    # A long one may be a data set, which would take too long to search.
    return [v for v in itertools.islice(held, _BREADTH**2) if issubclass(type(v), nn.Module)]


def _names(code: types.CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _names(constant)


def _containers(module: nn.Module) -> list[Any]:
    held = vars(module)
    return [held, *(v for k in held.keys() - _TORCHS_OWN if type(v := held[k]) in (list, dict))]


def _same(held: Any, old: Any) -> bool:
    if len(held) != len(old):
        return False
    if isinstance(held, dict):
        held, old = held.values(), old.values()
    return all(map(operator.is_, held, old))


class CannotVectorise(Exception):
    """One call cannot stand for all particles; the message says why."""


class Failed(Exception):
    """The closure raised one of the exceptions that the user asked to catch."""


class Closure(NamedTuple):
    """What to call, for a closure that also reports to a trainer."""

    quiet: Callable[[], Any]
    reports_first: bool = False  # whether it keeps what its first call of a step returns
    reporting: Callable[[], Any] | None = None  # for the last call of a step


@dataclass
class Traits:
    """What earlier calls have shown of an optimizer's closure."""

    is_random: bool = False
    repeats: bool = True  # whether the same parameters give the same loss
    writes: bool = True  # anything in place, until a probe has seen otherwise
    has_buffers: bool = False  # whether it writes to tensors that outlive it
    keeps: bool = False  # whether it holds on to a tensor, which its next call replaces
    needs_substitutes: bool = False
    has_compiled_code: bool = False  # which computes, unseen, with what the parameters gave
    uses_ddp: bool = False
    eps: float = FLOAT32_EPS  # the relative rounding error of its coarsest operator
    floor: float = 0.0  # the absolute one, however small the loss
    modules: WeakValueDictionary[int, nn.Module] = field(default_factory=WeakValueDictionary)


@dataclass
class Replay:
    """One step's closure. Each call starts from the same random state, buffers and attributes.

    Otherwise dropout would rank particles by luck, and BatchNorm or a metric would count them all.
    """

    closure: Closure
    read: Reader
    traits: Traits
    generators: Generators
    number: int  # of the step
    catch: tuple[type[Exception], ...]
    autocast: AbstractContextManager[Any] = field(default_factory=nullcontext)
    is_last: bool = False
    caught: Exception | None = None  # the closure's last exception of each kind
    uncaught: Exception | None = None
    watched: bool = False  # in this step, so that `buffers` and `traits.is_random` are up to date
    buffers: dict[Tensor, Tensor] = field(default_factory=dict)  # with their old values
    attributes: Attributes = field(default_factory=Attributes)

    def __enter__(self) -> Self:
        self.attributes.follow(self.traits.modules.values())
        if self.traits.is_random:
            self.generators.borrow()
        return self

    def __exit__(self, kind: object, error: BaseException | None, trace: object) -> None:
        self.generators.give_back()
        self.caught = self.uncaught = None  # a traceback would keep the step's tensors alive
        if error is not None:
            self.restore()

    def __call__(
        self, mode: FunctionMode | None = None, inner: AbstractContextManager[Any] | None = None
    ) -> Tensor:
        """For a caller whose own mode makes the substitutes. `inner` encloses the closure alone."""
        self.restore()
        self.generators.rewind()
        try:
            with self.autocast, mode or nullcontext(), inner or nullcontext():
                result = ((self.is_last and self.closure.reporting) or self.closure.quiet)()
        except self.catch as error:
            self.caught = error
            raise Failed from error
        except Exception as error:
            self.uncaught = error
            raise
        return self.read(result if mode is None else mode.returning(result))

    def call(self, mode: FunctionMode | None = None) -> Tensor:
        """One ordinary call, with whatever the parameters hold."""
        if self.traits.needs_substitutes:
            with EAGER, Substitute():
                return self(mode)
        with nullcontext() if mode is None else EAGER:
            return self(mode)

    def attempt(self, mode: FunctionMode | None = None) -> Tensor:
        """The same, but one NaN if the closure fails in a way that the user asked to catch."""
        try:
            return self.call(mode).clone()  # the loss may be a view of a parameter
        except Failed:
            return torch.tensor(math.nan, device="cpu")

    def finish(self) -> None:
        """Buffers, attributes, kept tensors and logs come from one call with the new parameters."""
        self.is_last = True
        has_state = self.buffers or self.traits.keeps or self.attributes.change
        try:
            if has_state or self.closure.reporting:
                self.call()
        except Failed:
            self.restore()

    @property
    def is_audited(self) -> bool:
        """Whether the plain model is due to be compared, though the closure looks the same."""
        return (self.number + 1) % _STEPS_BETWEEN_AUDITS == 0

    def restore(self) -> None:
        self.attributes.restore()
        if not self.buffers:
            return
        with unobserved():
            for buffer, value in self.buffers.items():
                if buffer.shape != value.shape:  # observers take their size from the first batch
                    buffer.resize_(value.shape)
                buffer.copy_(value)
