"""What the scores of one call's particles say of `fun`."""

import dataclasses
import math
from typing import NamedTuple, Self

import numpy as np

from .scales import Scales, Votes

NARROW = 2.0**-10  # the radius of a particle that repeats the first, to see the slope close by
FULL_BATCH = 32  # units. Fewer say less, and count as part of a call.
_BEND = 0.2  # of a unit's slope, from which it counts as wholly rough
# A unit is continuous if the slope close by is within these factors of the slope further out.
_FLATTEST, _STEEPEST = 0.01, 30.0
_SATURATED = 0.35  # of the particles. Half of them cross a jump that lies close by.
_NOISE = 0.1  # of the particles' changes
_JUMP = 10.0  # times what the slopes account for
_DOUBLED, _MOST_SCORES, _FEWEST = 1.5, 0.7, 8  # a factor, a share of the scores, and their number


class Evidence(NamedTuple):
    weight: float
    failing: float  # the share of the scores that are not finite
    responding: float = 0.0  # the share of the units whose score changed
    changing: float = 0.0  # the share of the scores that did
    is_saturated: bool = False  # whether the units that respond do so to most particles they can
    is_continuous: bool = False  # at most of the units that respond
    has_jumps: bool = False  # beside the slopes
    roughness: float = 0.0  # how far they are from linear, from 0 to 1
    overshoot: float = 0.0  # the share of all change that both sides of a pair have in common
    noise: float = 0.0  # the narrow particle's changes over the others'
    is_shared: bool = False  # whether all units have one input, as when a threshold is expanded

    @property
    def is_noisy(self) -> bool:
        """Whether noise hides what the function is like."""
        return self.noise > _NOISE

    @classmethod
    def of(cls, table: np.ndarray) -> "Evidence":
        """From (particle, unit) scores: each pair's plus and minus, and then the narrow one's."""
        is_finite = np.isfinite(table)
        weight, failing = min(1, table.shape[1] / FULL_BATCH), 1 - float(is_finite[:-1].mean())
        table = np.where(is_finite, table, 0)
        if not (responds := table[:-1].any(0)).any():
            return cls(weight, failing)
        noise = abs(table[-1]).mean() / abs(table[:-1]).mean()
        changing, table = (table[:-1] != 0).mean(), table[:, responds]
        plus, minus, narrow = table[:-1:2], table[1::2], abs(table[-1])
        even, odd = abs(plus + minus).mean(0) / 2, abs(plus - minus).mean(0) / 2
        slopes, first = narrow / NARROW, abs(plus[0] - minus[0]) / 2
        steepness, jumps = slopes / (even + odd), first[first > _JUMP * slopes.clip(slopes.mean())]
        bend = (even - 2 * narrow).clip(min=0)  # less what noise alone would give
        with np.errstate(divide="ignore", invalid="ignore"):
            roughness = np.fmin(bend / (_BEND * odd), 1)
        return cls(
            weight,
            failing,
            float(responds.mean()),
            float(changing),
            bool(changing / responds.mean() > _SATURATED + 1 / (len(table) - 1)),
            bool(((steepness > _FLATTEST) & (steepness < _STEEPEST)).mean() > 0.5),
            bool(jumps.sum() > first.sum() / _JUMP),
            float(np.average(roughness, weights=even + odd)),
            float(even.sum() / (even + odd).sum()),
            float(noise),
        )


def is_fine(scores: np.ndarray, of_double_shifts: np.ndarray, *, and_smooth: bool) -> bool:
    """Whether most particles cross several jumps, and if asked, whether those add up to a slope."""
    with np.errstate(divide="ignore", invalid="ignore"):
        growth = (of_double_shifts / scores)[scores != 0]
    passes = (growth > _DOUBLED if and_smooth else abs(growth - 1) > 1e-3).sum()
    changed = (scores != 0) | (of_double_shifts != 0)
    return bool(passes >= max(_MOST_SCORES * changed.sum(), min(_FEWEST, scores.size)))


# How far the particles shift: wide enough to find jumps, and too narrow to move the optimum.
#
# Where `fun` is continuous, the spread is as wide as it can be while the units stay nearly linear,
# and wider if jumps lie among the slopes. Where `fun` is flat between its jumps, no spread is
# harmless. There it moves little, and the inputs grow out of it, as logits grow out of a softmax. A
# spread that followed them would make them grow without end. Fine steps, as of 8-bit pixels, need
# no
# wide spread, which could leave the range where `fun` means anything.

_RATE = 0.1  # the largest change of the logarithm in a call
_MOST = 0.5  # the same, for evidence that stands for many calls
_ANNEALING_DELAY = 100  # calls
_SHARES = 1e-9, 1e12  # of the input's scale, between which the spread stays

_FAILING = 0.25  # the share of the particles that may leave the function's domain
_ROUGHNESS = 0.15  # that a continuous function is held to, times the annealing
_FEW = 0.05  # of the units. If fewer respond, the spread is too narrow.
_DENSE = 0.8  # of the particles. If more cross a jump, the spread need not grow.
_OVERSHOOT = 0.9  # a single jump gives 0.5; this much shows that pairs pass a whole feature

_LOST = 2.0  # calls with no response, after which the spread is searched for anew
LONG_SILENCE = 40.0  # the same, after which a box warns
_FIRST_TRY = 0.1  # of the input's scale
_LOWEST_RUNG = 8  # halvings below that
_TOO_ROUGH = 0.5

# A layer's spread on jumps holds still between these shares of responding units, and of the scale.
_RESPONDING, _LAYER_SHARES, _SLOWLY = (0.2, 0.9), (0.1, 3.0), 0.05
# A loss's seeks a share of responding units, but stays above a share of the scale. Both anneal.
_FIRST_RESPONDING, _FIRST_SHARE, _LOSS_PACE = 0.7, 2.0, 0.2


@dataclasses.dataclass(frozen=True)
class Spread:
    """A layer's."""

    size: float = 1.0
    scale: float = 0.0  # of the input, when last seen
    annealing: float = 1.0  # it falls with the number of calls, as the paper's μ does
    silence: float = _LOST  # for how many calls no unit has responded
    votes: Votes = dataclasses.field(default_factory=Votes)

    @property
    def share(self) -> float:
        return self.size / self.scale

    @property
    def is_lost(self) -> bool:
        return self.silence >= _LOST

    @property
    def sharpness(self) -> float:
        """Of the consensus. At 0 the gradient is that of the smoothed function."""
        return 0.0

    @property
    def _least_among_slopes(self) -> float:
        """As a share of the scale, where `fun` is continuous between its jumps."""
        return 0.5

    def lost(self) -> Self:
        return dataclasses.replace(self, silence=_LOST)

    def aged(self, calls: float) -> Self:
        annealing = (self.annealing**-2 + calls / _ANNEALING_DELAY) ** -0.5
        return dataclasses.replace(self, annealing=annealing)

    def beside(self, input: Scales) -> Self:
        """An input that does not vary says little of its scale, so the last one fades slowly."""
        scale = max(input.typical, 0 if input.varies else self.scale * math.exp(-_RATE))
        return dataclasses.replace(self, scale=scale)

    def first_try(self) -> Self:
        return self._sized(_FIRST_TRY * self.scale)

    def rungs(self) -> list[Self]:
        """The spreads at which fine steps might look smooth, the nearest to the first try first."""
        first = self.first_try().size
        powers = range(-_LOWEST_RUNG, math.floor(math.log2(self.for_jumps().size / first)))
        return [self._sized(first * 2**power) for power in sorted(powers, key=abs)]

    def for_jumps(self) -> Self:
        """Where a search starts. Torch's layers suit signals of size 1, but start smaller."""
        if 1 / 32 < self.scale < 2:
            return self._sized(1.0)
        return self._sized(self.scale * (16 if self.scale < 1 else 1))

    def next_try(self, seen: Evidence, is_first: bool, chance: float) -> Self | None:
        """In a search. None if this spread will do.

        The steps up vary by `chance`, in [0, 1), since fixed ones could always miss a narrow dip.
        """
        if seen.failing > _FAILING or (seen.is_continuous and seen.roughness > _TOO_ROUGH):
            return self._sized(self.size / 8)
        if seen.is_continuous:
            return None
        if _is_enough(seen) and not seen.is_saturated:
            return self._sized(self.size / 2) if seen.responding > _FIRST_RESPONDING else None
        if is_first:
            return self.for_jumps()
        if seen.responding < _FEW and not seen.is_saturated:
            return self._sized(self.size * (3 + 3 * chance))
        overshoots = seen.overshoot > _OVERSHOOT and not seen.is_noisy
        return self._sized(self.size / 4) if overshoots else None

    def adapted(self, seen: Evidence, calls: int) -> Self:
        """By evidence that stands for so many `calls`."""
        if not (seen.responding or seen.failing):
            silence = min(self.silence + seen.weight * min(calls, _LOST), LONG_SILENCE)
            return dataclasses.replace(self, silence=silence)
        rate = _RATE * seen.weight * calls
        most = min(rate, _MOST)
        size = self.size * math.exp(min(max(self._growth(seen) * min(rate, 1), -most), most))
        if seen.is_continuous and seen.has_jumps:  # at once, since a narrow spread seldom sees one
            size = max(size, self._least_among_slopes * self.scale)
        return dataclasses.replace(self, silence=0.0).aged(calls * seen.weight)._sized(size)

    def _growth(self, seen: Evidence) -> float:
        """The logarithm of the factor that the spread is short by."""
        room = max(0.0, -math.log(self.share))  # nothing but silence widens it beyond the scale
        if seen.failing > _FAILING:
            return -1.0
        if seen.is_noisy:
            return room
        if seen.is_continuous:
            return min(room, math.log(_ROUGHNESS * self.annealing / (seen.roughness + 1e-3)))
        # Where those that respond are saturated, the others are masked and not out of reach.
        responding = 1.0 if seen.is_saturated else seen.responding
        if responding < _FEW:
            return 1.0
        if seen.overshoot > _OVERSHOOT:
            return -1.0
        is_dense = seen.changing > _DENSE * seen.responding
        if _is_enough(seen) or (is_dense and self.share < _LAYER_SHARES[0]):
            return 0.0
        return self._growth_on_jumps(responding)

    def _growth_on_jumps(self, responding: float) -> float:
        """Inputs may outgrow it wholly, or else be unable to grow, as when they are normalised."""
        if responding < _RESPONDING[0] or self.share < _LAYER_SHARES[0]:
            return 1.0
        return -_SLOWLY * (responding > _RESPONDING[1] and self.share > _LAYER_SHARES[1])

    def _sized(self, size: float) -> Self:
        least, most = (share * self.scale for share in _SHARES)
        return dataclasses.replace(self, size=min(max(size, least), most))


@dataclasses.dataclass(frozen=True)
class LossSpread(Spread):
    """A loss's. It blurs the objective itself, so its bounds anneal."""

    @property
    def sharpness(self) -> float:
        """A sharp β keeps rare classes in reach at first, but it would move the optimum."""
        return max(1.0, 12 * self.annealing**2)

    @property
    def _least_among_slopes(self) -> float:
        return 0.25 * self.annealing**2

    def _growth_on_jumps(self, responding: float) -> float:
        shortfall = max(-1.0, 1 - responding / (_FIRST_RESPONDING * self.annealing))
        is_narrow = self.share < _FIRST_SHARE * self.annealing**2
        return 0.0 if shortfall < 0 and is_narrow else _LOSS_PACE * shortfall


def _is_enough(seen: Evidence) -> bool:
    """An input that all units share cannot outgrow the spread, so a wide one would only blur."""
    return seen.is_shared and seen.responding > 2 * _FEW
