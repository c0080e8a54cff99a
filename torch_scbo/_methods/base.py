"""What a run asks of a method, and the options and checks that hold under every method."""

import abc
import dataclasses
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Generic, Protocol, Self, TypeVar

import numpy as np
import torch
from torch import Tensor

from .._closures.chunk import Points
from .._closures.evaluator import Evaluator
from .._closures.replay import Reader, Replay, one_loss, told_losses
from .._closures.rules import EAGER
from .._common import checks, seeds
from .._common.checks import warn
from .._common.host import all_to_host, to_host
from .._common.modes import FunctionMode
from .._particles.layout import Bounds, Layout, Positions, confine
from .._particles.team import Team, Total
from . import consensus
from .consensus import Ranking, coordinate_sizes

_NOISES = ("shared", "independent", "isotropic")
_WHOLE_SWARM = {
    *("num_particles", "method", "lam", "sigma", "beta", "dt", "mu", "noise", "init"),
    *("init_spread", "bounds", "seed", "vectorize", "chunk_size", "process_group", "shard"),
    "catch",
}
_OTHER_OPTIMIZERS = {"betas", "eps", "nesterov", "dampening"}
_NUMBERS = ("lr", "momentum", "weight_decay")
SMALL_LR = 0.05
SMALL_LR_ADVICE = (
    "SCBO's lr multiplies a step that adapts by itself, so its natural value is 1, and at {:g} it "
    "would learn next to nothing; leave lr out, or pass lr=1"
)


@dataclass(frozen=True)
class Options:
    """The options that hold for the whole swarm and are saved with it."""

    method: str
    num_particles: int
    lam: float | None
    sigma: float | None
    beta: float | None
    dt: float
    noise: str
    init_spread: float | None

    @classmethod
    def checked(
        cls,
        method: str,
        num_particles: int,
        noise: str,
        defaults: Mapping[str, float],
        **numbers: Any,
    ) -> "Options":
        checks.choice("noise", noise, _NOISES)
        for name, value in numbers.items():
            if value is None and name != "dt":
                numbers[name] = defaults.get(name)
            else:
                numbers[name] = checks.number(name, value, positive=name not in ("sigma", "beta"))
        if isinstance(num_particles, float) and 0 < num_particles < 1:
            advice = SMALL_LR_ADVICE.format(num_particles)
            raise TypeError(
                f"the second argument is num_particles, and must be an integer. {advice}"
            )
        count = checks.integer("num_particles", num_particles, at_least=2)
        return cls(method=method, num_particles=count, noise=noise, **numbers)


def maximizes(groups: Sequence[dict[str, Any]]) -> bool:
    if len({group["maximize"] for group in groups}) > 1:
        raise ValueError(
            "all groups share one loss, so maximize must be the same in each; "
            "for a game, give each player an optimizer"
        )
    return bool(groups[0]["maximize"])


def setting(group: dict[str, Any], name: str) -> float:
    """One of a group's numbers. A schedule that ends at 0 may miss it by a rounding error."""
    value, most = group[name], 0.999 if name == "momentum" else math.inf
    if type(value) is float and 0 <= value < most:  # every step asks
        return value
    if isinstance(value, Tensor) and value.numel() == 1:
        value = value.item()
    if isinstance(value, float) and -1e-6 < value < 0:
        value = 0.0
    return checks.number(name, value, at_most=most)


class MethodState(Protocol):
    """All that a method remembers. A step makes a new one, so one that fails leaves no trace."""

    @property
    def consensus(self) -> Tensor: ...

    def moved_to(self, point: Tensor) -> Self:
        """The state after the parameters were set to `point` from outside."""


S = TypeVar("S", bound=MethodState)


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
    """What a step reports: the swarm's weighted loss, its finite losses and their weights."""

    loss: float
    losses: np.ndarray
    weights: np.ndarray
    beta: float | None  # None for weights by rank
    sign: int = 1  # −1 if the values are to be maximised
    model_loss: float | None = None  # of the parameters before the step, where that is known


@dataclasses.dataclass
class Method(abc.ABC, Generic[S]):
    """A method, fitted to one layout of parameters."""

    defaults: ClassVar[dict[str, float]] = {}  # for the options left as None
    group_size: ClassVar[int] = 2  # so many particles stay together on one rank
    most_ties: ClassVar[int | None] = 50  # steps on which all losses tie, before a warning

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
        """Check a parameter group that has its defaults filled in."""
        for name in group:
            if name in _WHOLE_SWARM:
                raise ValueError(
                    f"{name} holds for the whole swarm, so pass it to SCBO; "
                    "only lr, momentum and weight_decay can differ between parameter groups"
                )
            if name in _OTHER_OPTIMIZERS:
                raise ValueError(
                    f"SCBO has no {name}; remove it, or express it in the closure's loss"
                )
        if not isinstance(group["maximize"], bool):
            checks.choice("maximize", group["maximize"], (False, True))
        for name in _NUMBERS:
            value = setting(group, name)
            if not isinstance(group[name], Tensor):  # a tensor's owner may change it in place
                group[name] = value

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
        if self._tied_steps == self.most_ties != number + 1 or (tied and number == 0):
            warn(
                "SCBO got the same loss for every particle: either the loss is flat here, or it "
                "ignores the parameters. Compute it inside the closure, from the parameters that "
                "the optimizer was given."
            )

    def _placed(self, saved: Tensor) -> Tensor:
        return saved.to(self.layout.device, self.layout.dtype, copy=True)

    def _check_shapes(self, saved: dict[str, Any], shapes: Mapping[str, tuple[int, ...]]) -> None:
        for name, shape in shapes.items():
            if saved[name] is not None and saved[name].shape != shape:
                raise ValueError(f"its {name} has shape {tuple(saved[name].shape)}, not {shape}")


class Swarming(MethodState, Protocol):
    @property
    def swarm(self) -> Positions: ...

    def square_distances(self, total: Total) -> Tensor:
        """Σᵢ (xⁱ − consensus)², per coordinate."""


P = TypeVar("P", bound=Swarming)


class WeightSpaceMethod(Method[P]):
    """Its particles are points in weight space, with one loss each. Subclasses move them."""

    def reader(self) -> Reader:
        return one_loss

    @abc.abstractmethod
    def move(self, state: P, weights: np.ndarray, ranking: Ranking, now: Step) -> P:
        """The next state, from the whole swarm's consensus weights."""

    def step(self, state: P, evaluator: Evaluator, replay: Replay, step: Step) -> tuple[P, Outcome]:
        losses = self._losses(state.swarm, evaluator, replay, step)
        own = self._model_loss(state, replay, step)
        return self._advance(state, [losses, own], step, replay.caught)

    def tell(self, state: P, losses: Any, step: Step) -> tuple[P, Outcome]:
        def checked() -> Tensor:
            values = told_losses(losses)
            count = len(self.team.share)
            if values.shape not in ((count,), (count, 1)) or values.is_complex():
                raise ValueError(
                    f"tell needs {count} real losses, one for each row of ask(); "
                    f"got shape {tuple(values.shape)} of {values.dtype}"
                )
            return values.flatten()

        return self._advance(state, [self._gather(checked, step)], step)

    def particles(self, state: P) -> Tensor:
        return state.swarm.points()

    def square_spreads(self, state: P) -> Sequence[Tensor]:
        squares = state.square_distances(self.team.total) / self.options.num_particles
        return squares.split(self.layout.sizes)

    def _model_loss(
        self, state: P, replay: Replay, step: Step, mode: FunctionMode | None = None
    ) -> Tensor:
        """Call it after the swarm is scored, when the closure's buffers are known."""
        team, device = self.team, self.layout.device
        self.layout.write(state.consensus)

        def loss() -> Tensor:
            try:
                return replay.attempt(mode)
            except Exception:
                if step.number:
                    raise
                # A swarm from `init` ignores the parameters, which may lie outside the domain.
                return torch.tensor(math.nan, device="cpu")

        with EAGER:
            own = team.guarded(loss, device)
        if team.size == 1:
            return own
        own = torch.tensor(team.tally([float(own)], device)[0], dtype=torch.float64, device="cpu")
        self._check_batches(state, replay, step)
        return own

    def _check_batches(self, state: P, replay: Replay, step: Step) -> None:
        """That ranks which share a swarm have the same one, on steps 1, 2, 4, 8, …"""
        if self.team.splits_swarm and not step.number & (step.number + 1):
            self.layout.write(state.consensus)
            with EAGER:
                self.team.check_same_losses(replay.attempt, replay.traits.eps, self.layout.device)

    def _losses(self, swarm: Positions, evaluator: Evaluator, replay: Replay, step: Step) -> Tensor:
        points = Points(self.layout, swarm)
        return self._gather(lambda: evaluator.losses(replay, points), step)

    def _gather(self, evaluate: Callable[[], Tensor], step: Step) -> Tensor:
        return self.team.losses(evaluate, self.layout.device, self._fingerprint(step))

    def _advance(
        self, state: P, scores: Sequence[Tensor], step: Step, caught: Exception | None = None
    ) -> tuple[P, Outcome]:
        """`scores` hold the N particles' values, and then the model's own where that is known."""
        count = self.options.num_particles
        scored = to_host(scores[0]) if len(scores) == 1 else np.append(*all_to_host(scores))
        values, model_loss = scored[:count], float(scored[count]) if len(scored) > count else None
        losses, beta = self._objective(state.swarm, values, step), self.options.beta
        ranking = Ranking.of(losses)
        if not len(ranking.ordered):
            raise FloatingPointError(
                "no particle has a finite loss, so the step was undone. Look for NaN or infinity "
                "in the batch and the parameters; if the swarm leaves the loss's domain or has "
                "diverged, set bounds, or lower init_spread or sigma"
            ) from caught
        self._note_tie(bool(values[0] == values[-1] and (values == values[0]).all()), step.number)
        if beta is None:
            weights = ranking.weights(bonus=ranking.leads())
        else:
            weights = to_host(consensus.weights(torch.from_numpy(losses), beta))
        state = self.move(state, weights, ranking, step)
        if ranking.has_failures:
            values, weights = values[ranking.finite], weights[ranking.finite]
        return state, Outcome(float(weights @ values), values, weights, beta, step.sign, model_loss)

    def _objective(self, swarm: Positions, values: np.ndarray, step: Step) -> np.ndarray:
        """The whole swarm's `values` as losses, with the weight decay's term."""
        if not any(step.decays):
            return step.sign * values
        terms = zip(step.decays, self.layout.columns, strict=True)
        parts = [swarm.square_norms(columns) * (decay / 2) for decay, columns in terms if decay]
        everyone = swarm.origin.new_zeros(self.options.num_particles)
        self.team.mine(everyone).copy_(torch.stack(parts).sum(0))
        return step.sign * values + to_host(self.team.total(everyone))

    def _dynamics(self, like: Tensor, step: Step) -> dict[str, Any]:
        """What the update rules take: this step's normal numbers, λ, σ and h."""
        o = self.options
        if o.noise == "shared":
            generator = seeds.generator(like.device, self.seed, "noise", step.number)
            normal = torch.empty_like(like).normal_(generator=generator)
        else:
            normal = seeds.rows(like, self.team.share, self.seed, "noise", step.number)
        return {
            "normal": normal,
            "lam": o.lam,
            "sigma": o.sigma,
            "dt": o.dt,
            "total": self.team.total,
        }

    def _first_spread(self, given: Tensor | None = None) -> Tensor:
        """A first spread for each coordinate, by default in proportion to its tensor's values."""
        if given is not None:
            spread = given.to(self.layout.dtype, copy=True).to(self.layout.device)
            return self.team.from_first(spread.contiguous())
        if self.options.init_spread is not None:
            return torch.full_like(self.layout.read(), self.options.init_spread)
        return 0.5 * coordinate_sizes(self.layout)

    def _normal(self, like: Tensor, rows: range) -> Tensor:
        return seeds.rows(like, rows, self.seed, "start")

    def _centre(self) -> Tensor:
        return confine(self.layout.read(), self.bounds)
