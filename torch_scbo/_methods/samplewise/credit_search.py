"""Finds outputs whose samples are independent: shift some samples, and see which losses move."""

import dataclasses
import functools
from collections.abc import Callable, Collection, Iterator, Mapping

import numpy as np
import torch
from torch import Tensor

from ..._closures.evaluator import moved
from ..._closures.replay import Failed, Replay
from ..._common import host
from ..._common.host import all_to_host, to_host
from ..consensus import tensor_sizes
from . import backward
from .credit import READINGS, Credit, Exclusions, SampleLosses, assign_credit, sample_losses
from .perturbations import Spreads, spreads_for_tests
from .scorer import Scorer
from .shifts import Shift, Shifted, Shifter
from .tape import Key, LayerKey
from .tracer import Trace

_ROUNDING, _BEYOND_NOISE = 16, 8  # factors of the losses' precision, and of their noise
_LOUD = 0.05  # of what a test's shifts do, which is about what the narrowest spread does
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


@dataclasses.dataclass
class Findings:
    """Of one step's earlier tests."""

    mixes: dict[object, bool] = dataclasses.field(default_factory=dict)  # a layer's rows
    # Differences between two equal calls, once one was repeated.
    largest_noise: float | None = None
    usual_noise: float = 0.0  # which a tenth of the losses exceed


@dataclasses.dataclass
class IndependenceTest:
    credit: Credit
    replay: Replay
    spreads: Mapping[LayerKey, float]  # how far to shift each layer
    sizes: Tensor  # of each trained tensor's values
    generator: torch.Generator
    findings: Findings

    def passes(self, thorough: bool) -> bool:
        """Whether the samples that are left alone keep their losses, with all layers at once.

        One call tests a random half. A thorough test sets every sample against every other.
        """
        count = self.credit.samples
        order = np.random.default_rng(self.generator.initial_seed()).permutation(count)
        masks = [order < count // 2, *(self._masks() if thorough else ())]
        # Fixed batch statistics round in another way than the trace's did.
        expected = self._unshifted() if self.credit.trace.statistics else self.credit.losses.traced
        leaks = functools.partial(self._leaks, expected)
        return not any(leaks(self.credit.sites, mask, self._unread) for mask in masks)

    def exclusions(self) -> Exclusions:
        """The credit's exclusions, and what testing each layer and tensor on its own adds."""
        expected = self._unshifted()
        self._note_noise(*all_to_host([expected, self._unshifted()]))
        leaks = functools.partial(self._leaks, expected)
        old, nobody = self.credit.exclusions, np.zeros(self.credit.samples, bool)
        arrangements, hidden = dict(old.arrangements), old.hidden
        if leaks((), nobody, self._unread):
            hidden |= {index for index in self._unread if leaks((), nobody, [index])}
        for key, sites in self.credit.sites.items():
            case = self.credit.losses.signature, *((s.output, *s.rows[1:]) for s in sites)
            if case not in self.findings.mixes:
                self.findings.mixes[case] = any(leaks([key], mask, ()) for mask in self._masks())
            if self.findings.mixes[case]:
                arrangements[key] = 1 + min(site.rows.arrangement for site in sites)
        return Exclusions(arrangements, hidden, old.reading)

    def is_noisy(self) -> bool:
        """Whether the noise seen so far is more than rounding, and would drown the shifts."""
        if not self.findings.usual_noise:
            return False
        everybody = np.ones(self.credit.samples, bool)
        shifted = self._losses(self.credit.sites, everybody, self.credit.in_weight_space)
        losses, traced = all_to_host([shifted, self.credit.losses.traced])
        least = max(_LOUD * _gaps(losses, traced).mean(), self._faint * abs(traced).mean())
        return bool(self.findings.usual_noise > least)

    @property
    def _faint(self) -> float:
        return host.rounding_noise(self.replay.traits.eps)

    def _leaks(
        self,
        expected: Tensor,
        layers: Collection[LayerKey],
        mask: np.ndarray,
        spoilt: Collection[int],
    ) -> bool:
        draws = self.generator.get_state()
        losses, unshifted = all_to_host([self._losses(layers, mask, spoilt), expected])

        def exceeds(tolerance: float) -> bool:
            is_noise = _gaps(losses, unshifted, np.inf) <= _BEYOND_NOISE * (
                self.findings.largest_noise or 0
            )
            return bool((moved(losses, unshifted, tolerance) & ~mask & ~is_noise).any())

        eps = max(torch.finfo(t.dtype).eps for t in (expected, self.sizes))
        if not exceeds(_ROUNDING * eps):
            return False
        if self.findings.largest_noise is None or not exceeds(self._faint):
            # It is a coupling if it repeats, and otherwise the closure's noise.
            self.generator.set_state(draws)
            self._note_noise(losses, to_host(self._losses(layers, mask, spoilt)))
        return exceeds(_ROUNDING * eps)

    def _note_noise(self, first: np.ndarray, again: np.ndarray) -> None:
        findings, noise = self.findings, _gaps(first, again)
        findings.largest_noise = max(findings.largest_noise or 0, noise.max())
        findings.usual_noise = max(findings.usual_noise, np.quantile(noise, 0.9))

    def _unshifted(self) -> Tensor:
        return self._losses((), np.zeros(self.credit.samples, bool), ())

    @functools.cached_property
    def _unread(self) -> list[int]:
        everything = range(len(self.credit.layout.params))
        return sorted(set(everything) - set(self.credit.in_weight_space))

    def _masks(self) -> Iterator[np.ndarray]:
        """For any two samples, one of these holds the first and not the second."""
        for bit in range((self.credit.samples - 1).bit_length()):
            mask = np.arange(self.credit.samples) >> bit & 1 == 1
            yield from (mask, ~mask)

    def _losses(
        self,
        layers: Collection[LayerKey],
        mask: np.ndarray,
        spoilt: Collection[int],
        scale: float = 1.0,
    ) -> Tensor:
        """With `layers` shifted for the samples in `mask`, and `spoilt` tensors set wrong.

        A call that leaves the closure's domain is tried again at a smaller `scale`.
        """
        point = self.credit.trace.point
        chosen = torch.from_numpy(mask).to(point)
        one, column = point.new_ones(1, 1), point.new_zeros((), dtype=torch.long)
        outputs: dict[tuple[Key, int], Shift] = {}
        for key in layers:
            for number, site in enumerate(self.credit.sites[key]):
                # Signs could cancel in a sum over the batch, and hide it.
                noise = point.new_empty(site.rows.shape).normal_(generator=self.generator)
                steps = noise.mul_(site.rows.along(chosen * (scale * self.spreads[key])))
                outputs[key, number] = Shift(0, one, column, steps)
        self._spoil(spoilt, scale)
        try:
            shifter = Shifter(Shifted(self.credit, range(1), outputs), range(1), spoilt)
            return self.replay.call(shifter).clone()  # it may be a view of a parameter
        except Failed as failed:
            if scale < 1e-3:
                raise failed.__cause__ or failed from None
            return self._losses(layers, mask, spoilt, scale / 8)

    def _spoil(self, indices: Collection[int], scale: float) -> None:
        """Leave wrong values in parameters that should not be read directly, in case they are."""
        layout = self.credit.layout
        layout.write(self.credit.trace.point)
        for index in indices:
            p, size = layout.params[index], scale * self.sizes[index] / 2
            row = self.sizes.new_empty(p.shape[-1:]).normal_(generator=self.generator)
            p.data.mul_(1 - scale / 4).add_(row * size)


def _gaps(losses: np.ndarray, others: np.ndarray, if_not_finite: float = 0) -> np.ndarray:
    with np.errstate(invalid="ignore"):
        gaps = abs(losses - others)
    return np.where(np.isfinite(gaps), gaps, if_not_finite)


@dataclasses.dataclass(frozen=True)
class TestRecord:
    """What earlier independence tests have shown."""

    passed: frozenset[int] = frozenset()  # claims and outlines
    has_failed: bool = False

    def is_due(self, credit: Credit, number: int) -> bool:
        """Rows that have mixed once may do so on any batch."""
        has_passed = not self.has_failed and {*credit.claims, credit.outline} <= self.passed
        return not has_passed or number < _STEPS_BETWEEN_TESTS or not number % _STEPS_BETWEEN_TESTS


@dataclasses.dataclass
class CreditSearch:
    """Excludes what fails the test, until all that is left passes. Every rank does so alike."""

    scorer: Scorer
    trace: Trace
    spreads: Spreads
    generator: torch.Generator
    record: TestRecord
    warn_once: Callable[[str], None]
    _findings: Findings = dataclasses.field(default_factory=Findings, init=False)

    def run(self, old: Exclusions) -> Credit:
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
        for reading in range(len(READINGS)):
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

    def _read(self, reading: int) -> SampleLosses:
        return self.scorer.guarded(lambda: sample_losses(self.trace, reading))

    def _test(self, credit: Credit) -> IndependenceTest:
        replay, spreads = self.scorer.replay, spreads_for_tests(credit, self.spreads)
        sizes = tensor_sizes(self.trace.layout, self.trace.point)
        return IndependenceTest(credit, replay, spreads, sizes, self.generator, self._findings)

    def _tried(self, credit: Credit) -> Exclusions:
        record = self.record
        if not record.is_due(credit, self.scorer.replay.number):
            return credit.exclusions
        if credit.outline not in record.passed and backward.check_jumps(self.trace):
            self.warn_once(_BRANCH)
        test = self._test(credit)
        passes = test.passes(thorough=not credit.claims <= record.passed)
        if passes and credit.samples > 1:
            self.record = TestRecord(
                record.passed | credit.claims | {credit.outline}, record.has_failed
            )
        elif not passes:
            self.record = TestRecord(record.passed, has_failed=True)
        exclusions = credit.exclusions if passes else test.exclusions()
        if test.is_noisy():
            if not self.scorer.replay.number:
                raise RuntimeError(_NOISY)
            self.warn_once(f"SCBO may train poorly: {_NOISY}")
        return exclusions

    def _of_any_rank(self, mine: Exclusions, credit: Credit) -> Exclusions:
        layout = self.trace.layout
        firsts = [mine.arrangements.get(key, 0) for key in credit.sites]
        flags = [int(index in mine.hidden) for index in range(len(layout.params))]
        most = self.scorer.team.most(firsts + flags, layout.device)
        found = {key: first for key, first in zip(credit.sites, most, strict=False) if first}
        hidden = frozenset(index for index, flag in enumerate(most[len(firsts) :]) if flag)
        return Exclusions({**mine.arrangements, **found}, hidden, mine.reading)
