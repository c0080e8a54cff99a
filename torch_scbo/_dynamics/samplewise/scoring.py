"""Calls the closure, to trace it and to score particles. Every rank goes through it alike."""

import dataclasses
from collections.abc import Callable, Collection, Mapping
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from ..._common import seeds
from ..._common.caller import warn
from ..._common.host import equal, has_values, to_host
from ..._evaluation import audit, loop
from ..._evaluation.closure import Replay
from ..._evaluation.evaluator import Evaluator
from ..._evaluation.probe import Probe, watch
from ..._evaluation.samples.keys import Key
from ..._evaluation.samples.reach import Reach
from ..._evaluation.samples.trace import Trace
from ..._particles.layout import Layout
from ..._particles.team import Team
from .perturbations import Perturbations

T = TypeVar("T")
_TIPPED = 0.05  # the share of discontinuous losses that rounding may change


@dataclasses.dataclass
class Scoring:
    evaluator: Evaluator
    replay: Replay
    layout: Layout
    team: Team
    fingerprint: float
    underivable: Collection[Any]

    def trace(self, point: Tensor, widest: Mapping[Key, float]) -> tuple[Trace, Tensor] | None:
        """How the closure uses the parameters at `point`, and what it returns, if that is finite.

        A closure that clamps them in place is traced where that leaves them.
        """
        layout = self.layout
        trace, probe = self._watched(point, widest)
        if not has_values(point):
            return trace, probe.loss
        if self.on_any_rank(_moves_weights(trace)):
            again = self._watched(layout.read(), widest)
            if self.on_any_rank(_moves_weights(again[0])):
                trace.opaque = trace.moves_weights = True
            else:
                trace, probe = again
        returned = probe.loss
        if self.on_any_rank(not returned.isfinite().all()):
            return None
        if self.team.splits_swarm:
            self.team.check_same_losses(lambda: returned, layout.device)
        if not self.replay.number or self.replay.is_audited:
            self.together(lambda: self._compare_with_plain_model(probe, trace.point))
        return trace, returned

    def _watched(self, point: Tensor, widest: Mapping[Key, float]) -> tuple[Trace, Probe]:
        trace = Trace(self.layout, point, self.replay, self.underivable, Reach(widest))
        self.layout.write(point)
        probe = self.together(lambda: watch(self.replay, self.layout, trace))
        trace.has_compiled_code = self.replay.traits.has_compiled_code
        return trace, probe

    def losses(self, shifted: Perturbations) -> np.ndarray:
        """The (particle, sample) losses of the whole swarm."""
        team, table = self.team, np.zeros((shifted.count, shifted.credit.samples))
        trace = shifted.credit.trace
        # A closure may change its weights on one step only, and that should not end vectorising.
        score = loop.losses if trace.moves_weights else self.evaluator.losses

        def fill() -> None:
            rank, ranks = (team.rank, team.size) if team.splits_swarm else (0, 1)
            for batch in shifted.batches(rank, ranks):
                self.layout.write(trace.point)
                table[batch.span] = to_host(score(self.replay, batch))

        self.together(fill)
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

    def check_ranks_agree(self, structure: object) -> None:
        device = self.layout.device
        if self.team.size > 1 and not self.team.agree(seeds.derive(0, repr(structure)), device):
            raise RuntimeError(
                'method="samplewise" needs every rank\'s closure to use the same parameters in the '
                "same way in each step; do not let a rank skip a layer or a penalty"
            )

    def on_any_rank(self, holds: bool) -> bool:
        return self.team.most([int(holds)], self.layout.device) == [1]

    def together(self, action: Callable[[], T]) -> T:
        return self.team.together(action, self.layout.device, self.fingerprint)


def _moves_weights(trace: Trace) -> bool:
    return trace.moves_weights or not all(map(equal, trace.values, trace.layout.params))
