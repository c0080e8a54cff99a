"""Calls the closure, to trace it and to score particles. Every rank goes through it alike."""

import dataclasses
import functools
from collections.abc import Callable, Collection
from typing import Any, TypeVar

import torch
from torch import Tensor

from ..._common import precision, seeds
from ..._common.caller import warn
from ..._common.host import has_values, to_host
from ..._evaluation import audit, loop
from ..._evaluation.closure import Replay
from ..._evaluation.evaluator import Evaluator
from ..._evaluation.probe import Probe, watch
from ..._evaluation.samples.trace import Trace
from ..._particles.layout import Layout
from ..._particles.team import Team, check_same
from .perturbations import Perturbations

T = TypeVar("T")
_TIPPED = 0.05  # the share of discontinuous losses that rounding may change


class NotFinite(Exception):
    """The traced loss is not finite on some rank."""


@dataclasses.dataclass
class Scoring:
    evaluator: Evaluator
    replay: Replay
    layout: Layout
    team: Team
    fingerprint: float
    underivable: Collection[Any]

    def trace(self, point: Tensor) -> tuple[Trace, Tensor]:
        """How the closure uses the parameters at `point`, and what it returns."""
        trace, returned = self.guarded(lambda: self._traced(point))
        if not trace.is_finite:
            self.on_any_rank(False, is_finite=False)
        return trace, returned

    def _traced(self, point: Tensor) -> tuple[Trace, Tensor]:
        """A closure that clamps the parameters in place is traced where that leaves them."""
        trace, probe = self._watched(point)
        if trace.moves_weights:
            again = self._watched(self.layout.read())
            if again[0].moves_weights:
                trace.opaque = True
            else:
                trace, probe = again
        is_due = not self.replay.number or self.replay.is_audited
        if is_due and trace.is_finite and has_values(point):
            self._compare_with_plain_model(probe, trace.point)
        return trace, probe.loss

    def _watched(self, point: Tensor) -> tuple[Trace, Probe]:
        trace = Trace(self.layout, point, self.replay, self.underivable)
        self.layout.write(point)
        probe = watch(self.replay, self.layout, trace)
        trace.has_compiled_code = self.replay.traits.has_compiled_code
        trace.finish(probe.loss)
        return trace, probe

    def losses(self, shifted: Perturbations) -> Tensor:
        """The (particle, sample) losses of the whole swarm."""
        team, device, traced = self.team, self.layout.device, shifted.credit.losses.traced
        if not team.splits_swarm:
            found = team.together(lambda: self._scored(shifted, 0, 1), device)
            return torch.cat([*found.values()]) if found else traced[None][:0]
        # A last row for each rank shows whether they all have the same batch.
        shape = shifted.count + team.size, len(traced)
        table = torch.zeros(shape, dtype=torch.float64, device=device)
        table[shifted.count + team.rank] = traced
        score = functools.partial(self._scored, shifted, team.rank, team.size)
        for span, losses in team.guarded(score, device, table.numel()).items():
            table[span.start : span.stop] = losses
        table, traces = team.add_up(table).split([shifted.count, team.size])
        check_same(traces.mean(1), self.replay.traits.eps)
        return table

    def _scored(self, shifted: Perturbations, rank: int, ranks: int) -> dict[range, Tensor]:
        trace, found = shifted.credit.trace, {}
        # A closure may change its weights on one step only, and that should not end vectorising.
        score = loop.losses if trace.moves_weights else self.evaluator.losses
        for batch in shifted.batches(rank, ranks):
            self.layout.write(trace.point)
            losses = score(self.replay, batch).to(shifted.credit.losses.traced.device)
            found[batch.span] = losses.expand(batch.count, shifted.credit.samples)
        return found

    def _compare_with_plain_model(self, watched: Probe, point: Tensor) -> None:
        """Every other call runs under a mode, and that can send torch down another path."""

        def plain() -> Tensor:
            self.layout.write(point)
            return self.replay.attempt()

        first = plain()
        tolerance = precision.tolerance(self.replay.traits.eps)
        differ = audit.moved(to_host(watched.loss), to_host(first), tolerance)
        if differ.mean() > _TIPPED and audit.repeats(plain(), first, self.replay):
            warn(
                'SCBO trains on other losses than the plain model gives: method="samplewise" must '
                "watch the closure, and torch then leaves its inference-only paths, as for padded "
                "tokens in a TransformerEncoder. Call model.train(), or mask those outputs."
            )

    def guarded(self, action: Callable[[], T]) -> T:
        """If it raises, the other ranks learn of it from their next `on_any_rank`."""
        return self.team.guarded(action, self.layout.device)

    def on_any_rank(self, holds: bool, structure: object = None, is_finite: bool = True) -> bool:
        """The ranks also check here that they all have one `structure`, and finite losses."""
        code = seeds.derive(0, repr(structure)) % 2**20 if self.team.size > 1 else 0
        holding, diverged, mean, mean_square = self.team.tally(
            [holds, not is_finite, code, code**2], self.layout.device, self.fingerprint
        )
        if diverged:
            raise NotFinite
        if mean_square - mean**2 > 0.1 / self.team.size:
            raise RuntimeError(
                'method="samplewise" needs every rank\'s closure to use the same parameters in the '
                "same way in each step; do not let a rank skip a layer or a penalty. Give every "
                'rank the same batch too, unless shard="data"'
            )
        return holding > 0
