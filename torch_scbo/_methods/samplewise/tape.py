"""What a trace records of a closure: some of its torch calls, and the values between them."""

import collections
import enum
import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..._closures.batching import leaves
from ..._particles.layout import Layout

StandIn = Callable[..., Any]  # takes the arguments of the call that it replaces


@dataclass(frozen=True)
class LayerKey:
    """A layer, by its function and the indices of its largest trained tensors."""

    kind: str
    weight: int | None
    bias: int | None = None

    @property
    def tensors(self) -> list[int]:
        return [index for index in (self.weight, self.bias) if index is not None]


@dataclass(frozen=True)
class TensorKey:
    """A tensor's own values, for its uses outside any layer."""

    index: int

    @property
    def tensors(self) -> list[int]:
        return [self.index]


@dataclass(frozen=True)
class PenaltyKey:
    """The value of an `lp_penalty`."""

    number: int  # among the closure's penalties


Key = LayerKey | TensorKey | PenaltyKey  # something that particles can shift

_ADAM = "train with Adam, and put the step that has no gradient in a BlackBox or a BlackBoxLoss"


class Cause(enum.Enum):
    """Why a tensor is trained in weight space, and what the user can do about it."""

    MIXED_ROWS = (
        "A row of its layer's output moves other samples' losses, as under a shuffle, a "
        f"contrastive loss or statistics of the batch. If that is meant, {_ADAM}."
    )
    RAGGED_ROWS = (
        "Its layer sees only some samples at a time, or a varying number of rows for each. Run it "
        f"on the whole padded batch and mask the result, or {_ADAM}."
    )
    NO_DERIVATIVE = f"That use of it has no derivative, or is not in a layer. To be fast, {_ADAM}."
    TRANSFORM = "It is used under a transform of torch.func. Call the model on the whole batch."
    HIDDEN = (
        "It is read by TorchScript, or through a view made outside the closure. Use it directly."
    )
    DIFFERENTIATED = f"The closure differentiates the model. To be fast, {_ADAM}."
    REWRITTEN = "The closure changes the weights anew on every call. Do that between steps."


class Use(NamedTuple):
    cause: Cause
    line: str = ""


class Role(enum.IntEnum):
    FIXED = enum.auto()  # a frozen parameter, a buffer, or a constant such as `arange`
    DATA = enum.auto()  # any other tensor that does not depend on the trained parameters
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
    moments: Any = None  # its mean and variance; on the host once the trace has ended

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


class Executed(NamedTuple):
    """A torch call that has just run, with its real tensors."""

    place: Place
    args: Sequence[Any]
    kwargs: dict[str, Any]
    inputs: list[Tensor]  # as they were before it
    given: list[Value]
    result: Any
    results: list[Tensor]  # the tensors in that, or else what it wrote


@dataclass(eq=False)
class Node:
    """A call on the tape. Its arguments have an `Operand` for each tensor."""

    place: Place
    args: Sequence[Any]
    kwargs: dict[str, Any]
    random_state: list[Tensor]
    line: str
    results: list[Value]
    cost_so_far: float  # of the closure up to here, in multiplications
    output: Tensor | None  # a copy, where that spares each chunk of particles a costly call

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


def named(names: str) -> frozenset[Any]:
    """Each as a function of torch and as a method, in place or not."""
    spellings = [name + end for name in names.split() for end in ("", "_")]
    found = [getattr(home, name, None) for home in (torch, Tensor) for name in spellings]
    return frozenset(func for func in found if callable(func))


def copied(of: Any) -> Any:
    """A tensor, or a list or tuple of them, that later writes cannot reach."""
    return of.detach().clone() if isinstance(of, Tensor) else type(of)([*map(copied, of)])


def name_of(func: Any) -> str:
    return getattr(func, "__qualname__", "call")
