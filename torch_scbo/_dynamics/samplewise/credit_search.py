"""Finds a credit that passes its independence test. Every rank goes through it alike."""

import dataclasses
import functools

import torch

from ..._common.host import has_values
from ..._evaluation.samples import jumps, losses
from ..._evaluation.samples.credit import Credit, Exclusions, assign_credit
from ..._evaluation.samples.independence import Findings, IndependenceTest
from ..._evaluation.samples.trace import Trace
from ..scales import tensor_sizes
from .advice import Advisor
from .perturbations import spreads_for_tests
from .scorer import Scorer
from .spread import Spreads

_STEPS_BETWEEN_RETRIES = 4
_STEPS_BETWEEN_TESTS = 7  # a prime, so that a closure with a period cannot dodge them
_NOISY = (
    'the closure gives other losses on each call, so method="samplewise" cannot tell what a shift '
    "did. Fetch the batch outside it, and reset any state or generator of your own at its start; "
    "the global generators are replayed for you. For noise that cannot be replayed, put its step "
    "in a BlackBox under Adam, or use the default method on a small model"
)
_BRANCH = (
    "SCBO sees that the closure branches on a mean or a sum over the samples. If the loss jumps "
    'there, method="samplewise" ignores the jump: use a hinge such as relu(mean - limit) instead. '
    "If the branch only logs or checks, move it out of the closure."
)


@dataclasses.dataclass(frozen=True)
class Trust:
    """What earlier independence tests have shown."""

    passed: frozenset[int] = frozenset()  # claims and outlines
    has_failed: bool = False

    def is_due(self, credit: Credit, number: int) -> bool:
        """Rows that have mixed once may do so on any batch."""
        is_trusted = not self.has_failed and {*credit.claims, credit.outline} <= self.passed
        return not is_trusted or number < _STEPS_BETWEEN_TESTS or not number % _STEPS_BETWEEN_TESTS


@dataclasses.dataclass
class CreditSearch:
    scorer: Scorer
    trace: Trace
    spreads: Spreads
    generator: torch.Generator
    trust: Trust
    advisor: Advisor
    _findings: Findings = dataclasses.field(default_factory=Findings, init=False)

    def run(self, old: Exclusions) -> Credit:
        if not has_values(self.trace.returned):
            return self._assigned(old)
        credit = self._settled(old)
        if credit.lost and credit.exclusions != old and credit.losses.is_scalar:
            return self._best_reading(credit)
        if credit.lost and self.scorer.replay.number % _STEPS_BETWEEN_RETRIES == 0:
            return self._retried(credit)
        return credit

    def _settled(self, exclusions: Exclusions) -> Credit:
        while True:
            credit = self._assigned(exclusions)
            mine = self.scorer.guarded(functools.partial(self._tried, credit))
            if not self._on_any_rank(mine != exclusions, credit):
                return credit
            exclusions = self._of_any_rank(mine, credit)

    def _best_reading(self, best: Credit) -> Credit:
        """Rows may only seem to mix, if a scalar's samples were sought along the wrong axis."""
        seen = {best.losses.signature}
        for reading in range(len(losses.READINGS)):
            signature = self._read(reading).signature
            if best.lost and self.scorer.on_any_rank(signature not in seen):
                other = self._settled(Exclusions(reading=reading))
                best = min(best, other, key=lambda credit: credit.uncredited_size)
            seen.add(signature)
        return best

    def _retried(self, credit: Credit) -> Credit:
        """Rows may have mixed for a while only, as while a quantiser calibrates."""
        hopeful = self._assigned(credit.exclusions.without(credit.lost))
        passes = self.scorer.guarded(lambda: self._test(hopeful).passes(thorough=True))
        return credit if self._on_any_rank(not passes, hopeful) else hopeful

    def _assigned(self, exclusions: Exclusions) -> Credit:
        return assign_credit(self.trace, self._read(exclusions.reading), exclusions)

    def _on_any_rank(self, holds: bool, credit: Credit) -> bool:
        samples = credit.samples * self.scorer.team.splits_swarm
        structure = [*credit.sites], [*credit.in_weight_space], len(credit.penalties), samples
        return self.scorer.on_any_rank(holds, structure)

    def _read(self, reading: int) -> losses.SampleLosses:
        return self.scorer.guarded(lambda: losses.read(self.trace, reading))

    def _test(self, credit: Credit) -> IndependenceTest:
        replay, spreads = self.scorer.replay, spreads_for_tests(credit, self.spreads)
        sizes = tensor_sizes(self.trace.layout, self.trace.point)
        return IndependenceTest(credit, replay, spreads, sizes, self.generator, self._findings)

    def _tried(self, credit: Credit) -> Exclusions:
        trust = self.trust
        if not trust.is_due(credit, self.scorer.replay.number):
            return credit.exclusions
        if credit.outline not in trust.passed and jumps.check(self.trace):
            self.advisor.say("branch", _BRANCH)
        test = self._test(credit)
        passes = test.passes(thorough=not credit.claims <= trust.passed)
        if passes and credit.samples > 1:
            self.trust = Trust(trust.passed | credit.claims | {credit.outline}, trust.has_failed)
        elif not passes:
            self.trust = Trust(trust.passed, has_failed=True)
        exclusions = credit.exclusions if passes else test.exclusions()
        if test.is_noisy():
            if not self.scorer.replay.number:
                raise RuntimeError(_NOISY)
            self.advisor.say("noise", f"SCBO may train poorly: {_NOISY}")
        return exclusions

    def _of_any_rank(self, mine: Exclusions, credit: Credit) -> Exclusions:
        layout = self.trace.layout
        firsts = [mine.arrangements.get(key, 0) for key in credit.sites]
        flags = [int(index in mine.hidden) for index in range(len(layout.params))]
        most = self.scorer.team.most(firsts + flags, layout.device)
        found = {key: first for key, first in zip(credit.sites, most, strict=False) if first}
        hidden = frozenset(index for index, flag in enumerate(most[len(firsts) :]) if flag)
        return Exclusions({**mine.arrangements, **found}, hidden, mine.reading)
