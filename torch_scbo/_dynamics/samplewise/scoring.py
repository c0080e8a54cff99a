"""Everything in a step that calls the closure. Every rank goes through it alike."""

import dataclasses
import functools
from collections.abc import Callable, Mapping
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
from ..._evaluation.samples.credit import Credit, Findings
from ..._evaluation.samples.survey import Key, Survey
from ..._evaluation.samples.trial import Trial
from ..._particles.layout import Layout
from ..._particles.team import Team
from .swarm import Swarm

T = TypeVar("T")
_TIPPED = 0.05  # the share of discontinuous losses that rounding may change


@dataclasses.dataclass
class Scoring:
    evaluator: Evaluator
    replay: Replay
    layout: Layout
    team: Team
    fingerprint: float

    def survey(self, centre: Tensor) -> tuple[Survey, Tensor] | None:
        """How the closure uses the parameters at `centre`, and its losses, if all are finite."""
        layout, survey = self.layout, Survey(self.layout, centre)
        layout.write(centre)
        probe = self._together(lambda: watch(self.replay, layout, survey))
        losses = probe.loss
        if not has_values(centre):
            return survey, losses
        survey.opaque |= not all(map(equal, survey.values, layout.params))
        if self.team.most([int(not losses.isfinite().all())], layout.device) == [1]:
            return None
        if self.team.splits_swarm:
            self.team.check_same_losses(lambda: losses, layout.device)
        if not self.replay.number or self.replay.is_audited:
            self._together(lambda: self._compare_with_plain_model(probe, centre))
        return survey, losses

    def credit(
        self,
        survey: Survey,
        losses: Tensor,
        findings: Findings,
        spreads: Callable[[Credit], Mapping[Key, float]],
        decoy: Tensor,
        generator: torch.Generator,
        tested: set[object],
    ) -> Credit:
        """A credit that has passed its trial. What is not in `tested` yet is tested thoroughly."""

        def tried(credit: Credit) -> Findings:
            trial = Trial(credit, losses, self.replay.call, spreads(credit), decoy, generator)
            claims = {(k, rows.arrangement) for k in credit.layers for *_, rows in credit.calls(k)}
            if not trial.passes(thorough=not claims <= tested):
                return trial.findings()
            tested.update(claims if len(losses) > 1 else ())
            return credit.findings

        keys = [*survey.layers, *(Key("weights", i) for i in range(len(self.layout.params)))]
        while True:
            credit = Credit(survey, len(losses), findings)
            self._check_ranks_agree(
                keys, [*credit.layers], credit.in_weight_space, len(credit.penalties)
            )
            if not has_values(losses):
                return credit
            mine = self._together(functools.partial(tried, credit))
            found = self.team.most([mine.get(key, 0) for key in keys], self.layout.device)
            if found == [findings.get(key, 0) for key in keys]:
                return credit
            findings = {**findings, **{k: n for k, n in zip(keys, found, strict=True) if n}}

    def losses(self, swarm: Swarm) -> np.ndarray:
        """The (particle, sample) losses of the whole swarm."""
        team, table = self.team, np.zeros((swarm.count, swarm.credit.samples))

        def fill() -> None:
            for batch in swarm.batches(*(team.rank, team.size) if team.splits_swarm else (0, 1)):
                table[batch.span] = to_host(self.evaluator.losses(self.replay, batch))

        self._together(fill)
        if team.splits_swarm:
            return to_host(team.total(torch.from_numpy(table).to(self.layout.device)))
        return table

    def _compare_with_plain_model(self, watched: Probe, centre: Tensor) -> None:
        """Every other call runs under a mode, and that can send torch down another path."""

        def plain() -> Tensor:
            self.layout.write(centre)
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
