"""What a run asks of a method."""

import abc
import dataclasses
from collections.abc import Sequence
from typing import Any, ClassVar, Generic, Protocol, Self, TypeVar

import numpy as np
from torch import Tensor

from .._common.caller import warn
from .._evaluation.closure import Replay
from .._evaluation.evaluator import Evaluator
from .._evaluation.results import Reader
from .._particles.bounds import Bounds
from .._particles.layout import Layout
from .._particles.team import Team
from .options import Options


class State(Protocol):
    """All that a method remembers. A step makes a new one, so one that fails leaves no trace."""

    @property
    def consensus(self) -> Tensor: ...

    def moved_to(self, point: Tensor) -> Self:
        """The state after the parameters were set to `point` from outside."""


S = TypeVar("S", bound=State)


@dataclasses.dataclass(frozen=True)
class Start:
    """What the user says of the first swarm."""

    init: Any = None
    spreads: Tensor | None = None  # one for each coordinate


@dataclasses.dataclass(frozen=True)
class Step:
    """The settings of one step. The sequences have an entry for each trained tensor."""

    number: int
    mu: float
    lrs: Sequence[float]
    momenta: Sequence[float]
    decays: Sequence[float]
    sign: int  # turns the closure's values into losses


@dataclasses.dataclass(frozen=True)
class Outcome:
    """What a step reports: the loss, and the whole swarm's finite losses and their weights."""

    loss: float
    losses: np.ndarray
    weights: np.ndarray
    beta: float | None  # None for weights by rank
    sign: int = 1  # −1 if the values above are to be maximised


@dataclasses.dataclass
class Method(abc.ABC, Generic[S]):
    """A method, fitted to one layout of parameters."""

    defaults: ClassVar[dict[str, float]] = {}  # for the options left as None
    unit: ClassVar[int] = 2  # so many particles stay together on one rank
    patience: ClassVar[int | None] = 50  # steps on which all losses tie, before a warning

    options: Options
    layout: Layout
    bounds: Bounds | None
    team: Team
    seed: int
    _tied_steps: int = 0

    @classmethod
    @abc.abstractmethod
    def check(cls, options: Options) -> str | None:
        """Refuse options that have no meaning here, and return a warning about doubtful ones."""

    @classmethod
    def check_group(cls, group: dict[str, Any]) -> None:
        """Refuse a group's settings that have no meaning here."""

    @abc.abstractmethod
    def reader(self) -> Reader:
        """Checks and converts what one step's closure returns."""

    @abc.abstractmethod
    def first(self, start: Start) -> S:
        """The state at the start of a run."""

    @abc.abstractmethod
    def successor(self, old: S, old_layout: Layout) -> S:
        """The state after parameters were added, frozen, unfrozen, cast or moved."""

    @abc.abstractmethod
    def step(self, state: S, evaluator: Evaluator, replay: Replay, step: Step) -> tuple[S, Outcome]:
        """Score the closure and move. The parameters may be left holding anything."""

    @abc.abstractmethod
    def tell(self, state: S, losses: Any, step: Step) -> tuple[S, Outcome]:
        """Move by the user's own scores of `particles`."""

    @abc.abstractmethod
    def particles(self, state: S) -> Tensor:
        """This rank's particles, one a row."""

    @abc.abstractmethod
    def square_spreads(self, state: S) -> Sequence[Tensor]:
        """The squared spread, in one part for each trained tensor. Every rank must call it."""

    @abc.abstractmethod
    def save(self, state: S) -> dict[str, Any]:
        """`state` as tensors, numbers and plain containers. Every rank must call it."""

    @abc.abstractmethod
    def load(self, saved: dict[str, Any]) -> S:
        """The inverse of `save`."""

    def upgraded(self, saved: dict[str, Any], format: int, steps: int) -> dict[str, Any]:
        """What `save` gives, from what it gave after so many `steps` in an old `format`."""
        return saved

    def _fingerprint(self, step: Step) -> float:
        """A number on which the ranks agree, unless one was changed alone."""
        if self.team.size == 1:
            return 0.0
        return (
            float(self.layout.read().double().abs().mean())
            + step.mu
            + sum([*step.lrs, *step.decays, step.sign + 1])
        )

    def _note_tie(self, tied: bool, number: int) -> None:
        self._tied_steps = self._tied_steps + 1 if tied else 0
        if self._tied_steps == self.patience != number + 1 or (tied and number == 0):
            warn(
                "SCBO got the same loss for every particle: either the loss is flat here, or it "
                "ignores the parameters. Compute it inside the closure, from the parameters that "
                "the optimizer was given."
            )

    def _placed(
        self,
        saved: dict[str, Any],
        name: str,
        shape: tuple[int, ...] = (),
        rows: slice = slice(None),
    ) -> Tensor:
        """Some `rows` of a saved tensor, by default of d values, where the parameters are."""
        shape = shape or (self.layout.dim,)
        if saved[name].shape != shape:
            raise ValueError(f"its {name} has shape {tuple(saved[name].shape)}, not {shape}")
        return saved[name][rows].to(self.layout.device, self.layout.dtype, copy=True)
