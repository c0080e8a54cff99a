"""Calling a user's closure so that every particle of a step meets the same conditions."""

import math
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Self
from weakref import WeakValueDictionary

import torch
from torch import Tensor, nn

from .._common.generators import Generators
from .._common.host import unobserved
from .._common.modes import FunctionMode
from .._common.precision import SINGLE
from .attributes import Attributes
from .results import Reader
from .substitutes import EAGER, Substitute

_STEPS_BETWEEN_AUDITS = 61  # a prime, so that a closure with a period cannot dodge them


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
    eps: float = SINGLE  # the relative rounding error of its coarsest operator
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
            with mode or nullcontext(), inner or nullcontext():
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
