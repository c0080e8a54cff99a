"""One optimization run: parameters → swarm → losses → consensus → swarm → parameters."""

import contextlib
import dataclasses
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from . import _seeds
from ._bounds import bounds_of, confine, limits_of
from ._dynamics import consensus, paper
from ._dynamics.ranking import Ranking
from ._dynamics.sustained import update
from ._dynamics.sustained.pairs import Pairs
from ._evaluation.closure import Replay
from ._evaluation.evaluator import Evaluator
from ._host import has_values, to_host
from ._layout import Layout
from ._options import Options
from ._start import Starter, State
from ._swarm import Swarm
from ._team import Team

Groups = Sequence[dict[str, Any]]
_TIED_STEPS = 50  # by then the spread has grown tenfold in vain


@dataclasses.dataclass(frozen=True)
class Outcome:
    """The last step's finite losses and their weights, for the whole swarm."""

    losses: np.ndarray
    weights: np.ndarray

    @property
    def loss(self) -> float:
        return float(self.weights @ self.losses)


class Run:
    def __init__(
        self,
        groups: Groups,
        options: Options,
        team: Team,
        evaluator: Evaluator,
        *,
        mu: float,
        seed: int,
        init: Any,
        bounds: Any,
    ) -> None:
        self.options, self.team, self.evaluator, self.mu = options, team, evaluator, mu
        self.layout = layout = Layout(trained(groups))
        if team.size > 1:
            setup = _seeds.derive(0, repr(options), team.splits_data, *layout.sizes)
            if len(team.gather(torch.tensor(setup, device=layout.device)).unique()) > 1:
                raise ValueError("the ranks differ; give each the same options and the same model")
            seed = int(team.from_first(torch.tensor(seed % 2**63, device=layout.device)))
            for group in groups:
                for p in group["params"]:
                    p.detach().copy_(team.from_first(p.detach().contiguous()))
        self.seed, self.steps, self.tied_steps = seed % 2**63, 0, 0
        self.limits = limits_of(bounds, layout)
        self.outcome: Outcome | None = None
        self.bounds = bounds_of(self.limits, layout)
        self.adopt(self.starter().first(init))

    def starter(self) -> Starter:
        return Starter(self.options, self.layout, self.bounds, self.team, self.seed)

    def adopt(self, state: State) -> None:
        # Found now, while all ranks are here, so that one rank alone may ask for the spread.
        shared = state.square_distances(self.team.total) if self.team.splits_swarm else None
        self.state, self._square_distances = state, shared

    def refit(self, groups: Groups) -> None:
        """Follow parameters that were added, frozen, unfrozen, cast or moved."""
        params = trained(groups)
        if not self.layout.describes(params):
            layout = Layout(params)
            bounds = bounds_of(self.limits, layout)
            starter = Starter(self.options, layout, bounds, self.team, self.seed)
            self.adopt(starter.successor(self.state, self.layout))
            self.layout, self.bounds = layout, bounds

    def current(self, held: Tensor | None = None) -> State:
        """The state, moved along with any change made to the parameters from outside."""
        held = self.layout.read() if held is None else held
        ours = self.state.consensus
        if self.layout.is_coarse:  # a half-precision parameter holds only our leading digits
            held = torch.where(held == self.layout.rounded(ours), ours, held)
        return self.state.moved_to(confine(held, self.bounds))

    def square_distances(self) -> Tensor:
        """Per coordinate, the particles' mean square distance to the consensus."""
        sums = self._square_distances
        if sums is None:
            sums = self.current().square_distances(self.team.total)
        return sums / self.options.num_particles

    def step(self, closure: Callable[[], Any], groups: Groups) -> None:
        held = self.layout.read()
        state, layout, team, evaluator = self.current(held), self.layout, self.team, self.evaluator
        seed = _seeds.derive(self.seed, "closure", self.steps, team.rank if team.splits_data else 0)
        try:
            with evaluator.replaying(closure, seed, layout.device) as replay:
                losses = self._gather(lambda: evaluator.losses(replay, layout, state.swarm), groups)
                self._check_ranks_see_the_same(replay, state)
                state, outcome = self._advance(state, losses, groups)
                layout.write(state.consensus)
                # Buffers, such as BatchNorm's statistics, learn once a step from the new consensus.
                team.together(lambda: replay.buffers and evaluator.call(replay), layout.device)
                self._commit(state, outcome)
        except BaseException:
            layout.write(held)
            raise

    def tell(self, losses: Any, groups: Groups) -> None:
        def checked() -> Tensor:
            dtype = None if isinstance(losses, Tensor) else torch.float64
            values = torch.as_tensor(losses, dtype=dtype).detach()
            count = len(self.team.share)
            if values.shape not in ((count,), (count, 1)) or values.is_complex():
                raise ValueError(
                    f"tell needs {count} real losses, one for each row of ask(); "
                    f"got shape {tuple(values.shape)} of {values.dtype}"
                )
            return values.flatten()

        state, outcome = self._advance(self.current(), self._gather(checked, groups), groups)
        self._commit(state, outcome)
        self.layout.write(state.consensus)

    def _gather(self, evaluate: Callable[[], Tensor], groups: Groups) -> Tensor:
        fingerprint = 0.0
        if self.team.size > 1:
            fingerprint = float(self.layout.read().double().abs().mean())
            fingerprint += self.mu + sum(float(group["lr"]) for group in groups)
        return self.team.losses(evaluate, self.layout.device, fingerprint)

    def _check_ranks_see_the_same(self, replay: Replay, state: State) -> None:
        """On steps 1, 2, 4, 8 and so on, all ranks score one point and compare."""
        if self.evaluator.uses_ddp and self.team.group is None:
            raise RuntimeError(
                "DistributedDataParallel shares gradients, and SCBO has none, so the ranks would "
                'drift apart; pass process_group=torch.distributed.group.WORLD and shard="data"'
            )
        if not self.team.splits_swarm or self.steps & (self.steps + 1):
            return

        def twice() -> Tensor:
            self.layout.write(state.consensus)
            scores = [self.evaluator.call(replay).double().clone() for _ in range(2)]
            return torch.stack(scores).to(self.layout.device)

        first, again = self.team.gather(self.team.together(twice, self.layout.device)).unbind(1)
        repeatable = torch.equal(first, again)  # else the closure's own noise hides the answer
        if repeatable and not torch.allclose(first, first[0], rtol=1e-4, atol=0):
            raise RuntimeError(
                f"the ranks give different losses for the same parameters ({first.tolist()}), so "
                "their particles cannot be compared; give every rank the same batch, or pass "
                'shard="data" to average over the ranks\' batches'
            )

    def _advance(self, state: State, scored: Tensor, groups: Groups) -> tuple[State, Outcome]:
        losses = to_host(scored)
        ranking = Ranking.of(losses)
        if not ranking.finite.any():
            raise FloatingPointError(
                "no particle has a finite loss, so the step was undone. Look for NaN or infinity "
                "in the batch and the parameters; if the swarm leaves the loss's domain or has "
                "diverged, set bounds, or lower init_spread or sigma"
            )
        self._note_tie(bool((losses == losses[0]).all()))
        if self.options.beta is None:
            weights = ranking.weights()
        else:
            weights = to_host(consensus.weights(torch.from_numpy(losses), self.options.beta))
        with _full_precision(self.layout.device):
            if isinstance(state, Pairs):
                state = self._move_pairs(state, weights, ranking, groups)
            else:
                state = self._move_cloud(state.swarm, weights)
        return state, Outcome(losses[ranking.finite], weights[ranking.finite])

    def _move_pairs(
        self, pairs: Pairs, weights: np.ndarray, ranking: Ranking, groups: Groups
    ) -> Pairs:
        owners = [group for group in groups for _ in trained([group])]
        return update.step(
            pairs,
            weights,
            ranking,
            **self._dynamics(),
            lrs=[group["lr"] for group in owners],
            momenta=[group["momentum"] for group in owners],
            sizes=self.layout.sizes,
            number=self.steps,
        )

    def _move_cloud(self, swarm: Swarm, weights: np.ndarray) -> State:
        mine = self.team.mine(torch.from_numpy(weights)).to(swarm.origin)
        cloud = paper.step(swarm, mine, noise=self.options.noise, **self._dynamics())
        if has_values(swarm.origin) and not cloud.consensus.isfinite().all():
            raise FloatingPointError(
                "the swarm has diverged, so the step was undone; set bounds or lower sigma"
            )
        if self.options.method == "paper":
            return cloud
        return self.starter().pairs_after(swarm, cloud.consensus)

    def _dynamics(self) -> dict[str, Any]:
        """What both methods' steps take: this step's normal numbers, λ, σ and h."""
        o, point = self.options, self.state.consensus
        if o.noise == "shared":
            generator = _seeds.generator(point.device, self.seed, "noise", self.steps)
            normal = torch.empty_like(point).normal_(generator=generator)
        else:
            normal = _seeds.rows(point, self.team.share, self.seed, "noise", self.steps)
        return {
            "normal": normal,
            "lam": o.lam,
            "sigma": o.sigma,
            "dt": o.dt,
            "total": self.team.total,
        }

    def _note_tie(self, tied: bool) -> None:
        self.tied_steps = self.tied_steps + 1 if tied else 0
        lasting = self.tied_steps == _TIED_STEPS <= self.steps and self.options.method != "paper"
        if lasting or (tied and self.steps == 0):
            warnings.warn(
                "SCBO got the same loss for every particle: either the loss is flat here, or it "
                "ignores the parameters. Compute it inside the closure, from the parameters that "
                "the optimizer was given.",
                stacklevel=2,
            )

    def _commit(self, state: State, outcome: Outcome) -> None:
        self.adopt(state)
        self.outcome, self.steps = outcome, self.steps + 1


def trained(groups: Groups) -> list[Tensor]:
    """The parameters in the swarm. A tied one counts once."""
    params = {id(p): p for group in groups for p in group["params"]}
    return [p for p in params.values() if p.requires_grad and p.numel()]


def _full_precision(device: torch.device) -> contextlib.AbstractContextManager[Any]:
    if torch._C._is_any_autocast_enabled() and device.type != "meta":
        return torch.autocast(device.type, enabled=False)
    return contextlib.nullcontext()
