"""What the methods share whose particles are points in weight space, with one loss each."""

import abc
from collections.abc import Callable, Sequence
from typing import Any, Protocol, TypeVar

import numpy as np
import torch
from torch import Tensor

from .._closures.chunk import Points
from .._closures.evaluator import Evaluator
from .._closures.replay import Reader, Replay, one_loss, told_losses
from .._common import seeds
from .._common.host import full_precision, to_host
from .._particles.bounds import confine
from .._particles.swarms import Positions
from .._particles.team import Total
from . import consensus
from .base import Method, MethodState, Outcome, Step
from .consensus import Ranking, coordinate_sizes

_RELATIVE_SPREAD = 0.5


class Swarming(MethodState, Protocol):
    @property
    def swarm(self) -> Positions: ...

    def square_distances(self, total: Total) -> Tensor:
        """Σᵢ (xⁱ − consensus)², per coordinate."""


S = TypeVar("S", bound=Swarming)


class WeightSpaceMethod(Method[S]):
    """Scores a swarm and weighs it. Subclasses move it."""

    def reader(self) -> Reader:
        return one_loss

    @abc.abstractmethod
    def move(self, state: S, weights: np.ndarray, ranking: Ranking, now: Step) -> S:
        """The next state, from the whole swarm's consensus weights."""

    def step(self, state: S, evaluator: Evaluator, replay: Replay, step: Step) -> tuple[S, Outcome]:
        state, losses = self._scored(state, evaluator, replay, step)
        if self.team.splits_swarm and not step.number & (step.number + 1):  # steps 1, 2, 4, 8, …
            self.layout.write(state.consensus)
            self.team.check_same_losses(replay.attempt, replay.traits.eps, self.layout.device)
        return self._advance(state, losses, step, replay.caught)

    def tell(self, state: S, losses: Any, step: Step) -> tuple[S, Outcome]:
        def checked() -> Tensor:
            values = told_losses(losses)
            count = len(self.team.share)
            if values.shape not in ((count,), (count, 1)) or values.is_complex():
                raise ValueError(
                    f"tell needs {count} real losses, one for each row of ask(); "
                    f"got shape {tuple(values.shape)} of {values.dtype}"
                )
            return values.flatten()

        return self._advance(state, self._gather(checked, step), step)

    def particles(self, state: S) -> Tensor:
        return state.swarm.points()

    def square_spreads(self, state: S) -> Sequence[Tensor]:
        squares = state.square_distances(self.team.total) / self.options.num_particles
        return squares.split(self.layout.sizes)

    def _scored(
        self, state: S, evaluator: Evaluator, replay: Replay, step: Step
    ) -> tuple[S, Tensor]:
        """The swarm to move, and its losses."""
        return state, self._losses(state, evaluator, replay, step)

    def _losses(self, state: S, evaluator: Evaluator, replay: Replay, step: Step) -> Tensor:
        points = Points(self.layout, state.swarm)
        return self._gather(lambda: evaluator.losses(replay, points), step)

    def _gather(self, evaluate: Callable[[], Tensor], step: Step) -> Tensor:
        return self.team.losses(evaluate, self.layout.device, self._fingerprint(step))

    def _advance(
        self, state: S, scored: Tensor, step: Step, caught: Exception | None = None
    ) -> tuple[S, Outcome]:
        values, beta = to_host(scored), self.options.beta
        losses = step.sign * values
        if any(step.decays):
            losses += self._penalties(state.swarm, step.decays)
        ranking = Ranking.of(losses)
        if not len(ranking.ordered):
            raise FloatingPointError(
                "no particle has a finite loss, so the step was undone. Look for NaN or infinity "
                "in the batch and the parameters; if the swarm leaves the loss's domain or has "
                "diverged, set bounds, or lower init_spread or sigma"
            ) from caught
        self._note_tie(bool(values[0] == values[-1] and (values == values[0]).all()), step.number)
        if beta is None:
            weights = ranking.weights(bonus=ranking.leads(losses))
        else:
            weights = to_host(consensus.weights(torch.from_numpy(losses), beta))
        with full_precision(self.layout.device):
            state = self.move(state, weights, ranking, step)
        if ranking.has_failures:
            values, weights = values[ranking.finite], weights[ranking.finite]
        return state, Outcome(float(weights @ values), values, weights, beta, step.sign)

    def _penalties(self, swarm: Positions, decays: Sequence[float]) -> np.ndarray:
        """The weight decay's term, for the whole swarm."""
        terms = zip(decays, self.layout.columns, strict=True)
        with full_precision(self.layout.device):
            parts = [swarm.square_norms(columns) * (decay / 2) for decay, columns in terms if decay]
        everyone = swarm.origin.new_zeros(self.options.num_particles)
        self.team.mine(everyone).copy_(torch.stack(parts).sum(0))
        return to_host(self.team.total(everyone))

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
        return _RELATIVE_SPREAD * coordinate_sizes(self.layout)

    def _normal(self, like: Tensor, rows: range) -> Tensor:
        return seeds.rows(like, rows, self.seed, "start")

    def _centre(self) -> Tensor:
        return confine(self.layout.read(), self.bounds)
