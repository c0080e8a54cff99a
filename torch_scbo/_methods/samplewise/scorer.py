"""Calls the closure, to trace it and to score particles. Every rank goes through it alike."""

import dataclasses
import functools
from collections.abc import Callable, Collection
from typing import TypeVar

import torch
from torch import Tensor

from ..._closures import evaluator
from ..._closures.evaluator import Evaluator
from ..._closures.replay import Replay
from ..._common import host, seeds
from ..._common.checks import warn
from ..._common.host import to_host
from ..._particles.layout import Layout
from ..._particles.team import Team, check_same
from .credit import Credit
from .perturbations import Perturbations
from .tracer import Trace, traced

T = TypeVar("T")


class NotFinite(Exception):
    """The traced loss is not finite on some rank."""


@dataclasses.dataclass
class Scorer:
    evaluator: Evaluator
    replay: Replay
    layout: Layout
    team: Team
    fingerprint: float

    def trace(self, point: Tensor, underivable: Collection[str]) -> Trace:
        trace = self.guarded(lambda: self._traced(point, underivable))
        if not trace.is_finite:
            self.on_any_rank(False, is_finite=False)
        return trace

    def _traced(self, point: Tensor, underivable: Collection[str]) -> Trace:
        """A closure that clamps the parameters in place is traced where that leaves them."""
        trace = traced(self.replay, self.layout, point, underivable)
        if trace.moves_weights:
            again = traced(self.replay, self.layout, self.layout.read(), underivable)
            trace = trace if again.moves_weights else again
        is_due = not self.replay.number or self.replay.is_audited
        if is_due and trace.is_finite:
            self._compare_with_plain_model(trace)
        return trace

    def losses(self, credit: Credit, shifted: Perturbations) -> Tensor:
        """The (particle, sample) losses of the whole swarm."""
        team, device, unshifted = self.team, self.layout.device, credit.losses.traced
        if not team.splits_swarm:
            found = team.together(lambda: self._scored(credit, shifted, 0, 1), device)
            return torch.cat([*found.values()]) if found else unshifted[None][:0]
        # A last row for each rank shows whether they all have the same batch.
        count = shifted.particle_count
        table = torch.zeros(count + team.size, len(unshifted), dtype=torch.float64, device=device)
        table[count + team.rank] = unshifted
        score = functools.partial(self._scored, credit, shifted, team.rank, team.size)
        for span, losses in team.guarded(score, device, table.numel()).items():
            table[span.start : span.stop] = losses
        table, traces = team.add_up(table).split([count, team.size])
        check_same(traces.mean(1), self.replay.traits.eps)
        return table

    def _scored(
        self, credit: Credit, shifted: Perturbations, rank: int, ranks: int
    ) -> dict[range, Tensor]:
        found = {}
        # A closure may change its weights on one step only, and that should not end vectorising.
        score = evaluator.looped_losses if credit.trace.moves_weights else self.evaluator.losses
        for batch in shifted.batches(credit, rank, ranks):
            self.layout.write(credit.trace.point)
            losses = score(self.replay, batch).to(credit.losses.traced.device)
            found[batch.span] = losses.expand(batch.count, credit.samples)
        return found

    def _compare_with_plain_model(self, trace: Trace) -> None:
        """Every other call runs under a mode, and that can send torch down another path."""

        def plain() -> Tensor:
            self.layout.write(trace.point)
            return self.replay.attempt()

        first = plain()
        # Faint noise can seem to repeat, and rounding may change a few discontinuous losses.
        tolerance = max(host.rounding_tolerance(self.replay.traits.eps), 1e-3)
        differ = evaluator.moved(to_host(trace.returned), to_host(first), tolerance)
        if differ.mean() > 0.05 and evaluator.repeats(plain(), first, self.replay):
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
