"""What a trace records of a closure: some of its torch calls, and the values between them."""

import collections
import enum
import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..._particles.layout import Layout
from ..nesting import leaves
from .keys import LayerKey

StandIn = Callable[..., Any]  # takes the arguments of the call that it replaces


class Role(enum.IntEnum):
    FIXED = enum.auto()  # a frozen parameter, a buffer, or a constant such as `arange`
    DATA = enum.auto()  # any other tensor that owes nothing to the trained parameters
    WEIGHT = enum.auto()  # a trained parameter, or what is computed from them before any sample
    OUTPUT = enum.auto()  # of a layer, or a linear function of such
    ACTIVATION = enum.auto()  # whatever else is computed from outputs
    SCALAR = enum.auto()  # a reduction of the samples' losses, or a function of such


@dataclass(eq=False)
class Value:
    role: Role
    shape: tuple[int, ...] = ()
    dtype: torch.dtype | None = None
    device: torch.device | None = None
    # Of a weight, by the indices of the trained tensors:
    sources: frozenset[int] = frozenset()
    direct: frozenset[int] = frozenset()  # those that reach it by derivatives, and unreduced
    blocked: frozenset[int] = frozenset()  # those that reach it through an index, as by argmin
    is_transposed: bool = False
    is_derived: bool = False  # by more than a rearrangement
    is_quantised: bool = False  # by a rounding, a sign or a comparison
    # Of an output:
    key: LayerKey | None = None  # of the last layer that it came through
    is_read: bool = False
    is_exposed: bool = False  # whether something that is never differentiated reads it
    moments: Tensor | None = None  # its mean and variance

    @property
    def is_taped(self) -> bool:
        return self.role not in UNTAPED


# Of these, nothing is recorded but their role.
UNTAPED = {role: Value(role) for role in (Role.FIXED, Role.DATA, Role.ACTIVATION)}
FIXED, DATA, ACTIVATION = UNTAPED.values()


class Operand(NamedTuple):
    value: Value
    copy: Tensor | None  # where running the call again needs it


class Place(NamedTuple):
    """Finds a call again when the closure runs for a particle."""

    func: Any
    parameters: tuple[int, ...]  # the trained tensors that it is given as they are
    number: int  # among such calls


class Places:
    def __init__(self, layout: Layout) -> None:
        self._index = layout.index
        self._counts: collections.Counter[Any] = collections.Counter()

    def next(self, func: Any, tensors: Sequence[Tensor]) -> Place:
        kind = func, tuple(self._index[id(t)] for t in tensors if id(t) in self._index)
        self._counts[kind] += 1
        return Place(*kind, self._counts[kind] - 1)


class Made(NamedTuple):
    """A call that has just run."""

    place: Place
    args: Sequence[Any]
    kwargs: dict[str, Any]
    inputs: list[Tensor]  # as they were before it
    given: list[Value]
    random_state: list[Tensor]
    result: Any
    results: list[Tensor]  # the tensors in that, or else what it wrote
    writes: bool


@dataclass(eq=False)
class Call:
    """Its arguments hold an `Operand` for each tensor."""

    place: Place
    args: Sequence[Any]
    kwargs: dict[str, Any]
    random_state: list[Tensor]
    line: str
    results: list[Value]
    cost_so_far: float  # of the closure, up to this call's results
    output: Tensor | None  # a copy, where that spares the particles a costly call

    @property
    def func(self) -> Any:
        return self.place.func

    @functools.cached_property
    def operands(self) -> list[Operand]:
        return list(leaves([*self.args, *self.kwargs.values()], Operand))

    def given(self, role: Role) -> list[Value]:
        return [operand.value for operand in self.operands if operand.value.role is role]

    @functools.cached_property
    def sources(self) -> frozenset[int]:
        return frozenset().union(*(weight.sources for weight in self.given(Role.WEIGHT)))
