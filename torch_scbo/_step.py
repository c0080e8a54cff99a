"""One optimization run: parameters → swarm → losses → consensus → swarm → parameters."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ._closures import probe
from ._closures.evaluator import Evaluator
from ._closures.replay import Closure, Replay
from ._common import seeds
from ._common.host import autocast_as_now, full_precision
from ._common.seeds import Generators
from ._methods import METHODS
from ._methods.base import Method, MethodState, Options, Outcome, Start, Step, maximizes, setting
from ._particles.bounds import bounds_of, limits_of
from ._particles.layout import Groups, Layout, confine, trained
from ._particles.team import Team


class Run:
    """Holds a method's state, and commits a step whole or not at all.

    The user's autocast reaches the closure alone.
    """

    def __init__(
        self,
        layout: Layout,
        options: Options,
        team: Team,
        evaluator: Evaluator,
        start: Start,
        *,
        mu: float,
        seed: int,
        bounds: Any = None,
    ) -> None:
        self.team, self.evaluator, self.mu, self.steps = team, evaluator, mu, 0
        self.limits = limits_of(bounds, layout)
        self.outcome: Outcome | None = None
        method = METHODS[options.method](
            options, layout, bounds_of(self.limits, layout), team, seed
        )
        with full_precision(layout.device):
            self.adopt(method, method.first(start))

    @property
    def layout(self) -> Layout:
        return self.method.layout

    def adopt(self, method: Method[Any], state: MethodState) -> None:
        # Found now, while all ranks are here, so that one rank alone may ask for the spread.
        shared = method.square_spreads(state) if self.team.splits_swarm else None
        self.method, self.state, self._square_spreads = method, state, shared

    def refit(self, groups: Groups) -> None:
        """Follow parameters that were added, frozen, unfrozen, cast or moved."""
        params = trained(groups)
        if not self.layout.describes(params):
            layout = Layout(params)
            bounds = bounds_of(self.limits, layout)
            method = dataclasses.replace(self.method, layout=layout, bounds=bounds)
            with full_precision(layout.device):
                self.adopt(method, method.successor(self.state, self.layout))

    def current(self, held: Tensor | None = None) -> MethodState:
        """The state, moved along with any change made to the parameters from outside."""
        held = self.layout.read() if held is None else held
        ours = self.state.consensus
        if self.layout.is_coarse:  # a half-precision parameter holds only our leading digits
            held = torch.where(held == self.layout.rounded(ours), ours, held)
        return self.state.moved_to(confine(held, self.method.bounds))

    def particles(self) -> Tensor:
        with full_precision(self.layout.device):
            return self.method.particles(self.current())

    def square_spreads(self) -> Sequence[Tensor]:
        with full_precision(self.layout.device):
            return self._square_spreads or self.method.square_spreads(self.current())

    def step(self, closure: Closure, groups: Groups) -> None:
        method, layout, team, evaluator = self.method, self.layout, self.team, self.evaluator
        held = layout.read()
        self.state = self.current(held)  # which frees the copies in the old one
        seed = seeds.derive(method.seed, "closure", self.steps, team.rank * team.splits_data)
        generators, traits = Generators(seed, layout.device), evaluator.traits
        read, autocast = method.reader(), autocast_as_now(layout.device)
        replay = Replay(closure, read, traits, generators, self.steps, evaluator.catch, autocast)
        try:
            with full_precision(layout.device), replay:
                now = self._now(groups)
                if closure.reports_first:
                    probe.watch(replay, layout)
                try:
                    state, outcome = method.step(self.state, evaluator, replay, now)
                except Exception as error:
                    layout.write(held)
                    probe.advise(error, replay, layout)
                    raise
                team.check_ddp(traits.uses_ddp)
                layout.write(state.consensus)
                team.together(replay.finish, layout.device)
                self._commit(state, outcome)
        except BaseException:
            layout.write(held)
            raise

    def tell(self, losses: Any, groups: Groups) -> None:
        with full_precision(self.layout.device):
            self._commit(*self.method.tell(self.current(), losses, self._now(groups)))
        self.layout.write(self.state.consensus)

    def _now(self, groups: Groups) -> Step:
        owners = [group for group in groups for _ in trained([group])]
        names = "lr", "momentum", "weight_decay"
        lrs, momenta, decays = ([setting(group, name) for group in owners] for name in names)
        return Step(self.steps, self.mu, lrs, momenta, decays, -1 if maximizes(groups) else 1)

    def _commit(self, state: MethodState, outcome: Outcome) -> None:
        self.adopt(self.method, state)
        self.outcome, self.steps = outcome, self.steps + 1
