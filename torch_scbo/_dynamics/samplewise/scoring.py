"""Everything in a step that calls the closure. Every rank goes through it alike."""

import dataclasses
import functools
from collections.abc import Callable
from typing import TypeVar

import numpy as np
import torch
from torch import Tensor

from ..._common import seeds
from ..._common.caller import warn
from ..._common.host import equal, has_values, to_host
from ..._evaluation import audit
from ..._evaluation.closure import Replay
from ..._evaluation.evaluator import Evaluator
from ..._evaluation.probe import Probe, watch
from ..._evaluation.samples.credit import Credit, Exclusions, assign_credit
from ..._evaluation.samples.independence import IndependenceTest
from ..._evaluation.samples.trace import Trace
from ..._particles.layout import Layout
from ..._particles.team import Team
from .descent import Descent
from .perturbations import Perturbations, spreads_for_tests

T = TypeVar("T")
_TIPPED = 0.05  # the share of discontinuous losses that rounding may change


@dataclasses.dataclass
class Scoring:
    evaluator: Evaluator
    replay: Replay
    layout: Layout
    team: Team
    fingerprint: float

    def trace(self, point: Tensor) -> tuple[Trace, Tensor] | None:
        """How the closure uses the parameters at `point`, and its losses, if all are finite."""
        layout, trace = self.layout, Trace(self.layout, point)
        layout.write(point)
        probe = self._together(lambda: watch(self.replay, layout, trace))
        losses = probe.loss
        if not has_values(point):
            return trace, losses
        trace.opaque |= not all(map(equal, trace.values, layout.params))
        if self.team.most([int(not losses.isfinite().all())], layout.device) == [1]:
            return None
        if self.team.splits_swarm:
            self.team.check_same_losses(lambda: losses, layout.device)
        if not self.replay.number or self.replay.is_audited:
            self._together(lambda: self._compare_with_plain_model(probe, point))
        return trace, losses

    def credit(
        self,
        trace: Trace,
        losses: Tensor,
        descent: Descent,
        wrong_point: Tensor,
        generator: torch.Generator,
        tested: set[object],
    ) -> Credit:
        """A credit that has passed its test. What is not in `tested` yet is tested thoroughly."""

        def tried(credit: Credit) -> Exclusions:
            spreads = spreads_for_tests(credit, descent.spreads)
            test = IndependenceTest(
                credit, losses, self.replay.call, spreads, wrong_point, generator
            )
            claims = {(k, rows.arrangement) for k in credit.layers for *_, rows in credit.calls(k)}
            if not test.passes(thorough=not claims <= tested):
                return test.exclusions()
            tested.update(claims if len(losses) > 1 else ())
            return credit.exclusions

        exclusions = descent.exclusions
        while True:
            credit = assign_credit(trace, len(losses), exclusions)
            self._check_ranks_agree(
                [*trace.layers], [*credit.layers], credit.in_weight_space, len(credit.penalties)
            )
            if not has_values(losses):
                return credit
            exclusions = self._of_any_rank(self._together(functools.partial(tried, credit)), trace)
            if exclusions == credit.exclusions:
                return credit

    def _of_any_rank(self, mine: Exclusions, trace: Trace) -> Exclusions:
        firsts = [mine.arrangements.get(key, 0) for key in trace.layers]
        flags = [int(index in mine.hidden) for index in range(len(self.layout.params))]
        most = self.team.most(firsts + flags, self.layout.device)
        found = {key: first for key, first in zip(trace.layers, most, strict=False) if first}
        hidden = frozenset(index for index, flag in enumerate(most[len(firsts) :]) if flag)
        return Exclusions({**mine.arrangements, **found}, hidden)

    def losses(self, shifted: Perturbations) -> np.ndarray:
        """The (particle, sample) losses of the whole swarm."""
        team, table = self.team, np.zeros((shifted.count, shifted.credit.samples))

        def fill() -> None:
            rank, ranks = (team.rank, team.size) if team.splits_swarm else (0, 1)
            for batch in shifted.batches(rank, ranks):
                table[batch.span] = to_host(self.evaluator.losses(self.replay, batch))

        self._together(fill)
        if team.splits_swarm:
            return to_host(team.total(torch.from_numpy(table).to(self.layout.device)))
        return table

    def _compare_with_plain_model(self, watched: Probe, point: Tensor) -> None:
        """Every other call runs under a mode, and that can send torch down another path."""

        def plain() -> Tensor:
            self.layout.write(point)
            return self.replay.attempt()

        first = plain()
        differ = audit.moved(to_host(watched.loss), to_host(first), audit.tolerance(watched))
        if differ.mean() > _TIPPED and audit.repeats(plain(), first):
            warn(
                'SCBO trains on other losses than the plain model gives: method="samplewise" must '
                "watch the closure, and torch then leaves its inference-only paths, as for padded "
                "tokens in a TransformerEncoder. Call model.train(), or mask those outputs."
            )

    def _check_ranks_agree(self, *structure: object) -> None:
        device = self.layout.device
        if self.team.size > 1 and not self.team.agree(seeds.derive(0, repr(structure)), device):
            raise RuntimeError(
                'method="samplewise" needs every rank\'s closure to use the same parameters in the '
                "same way in each step; do not let a rank skip a layer or a penalty"
            )

    def _together(self, action: Callable[[], T]) -> T:
        return self.team.together(action, self.layout.device, self.fingerprint)
