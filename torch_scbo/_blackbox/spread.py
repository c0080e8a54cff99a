"""How far the particles shift: the scale of the input, and the spread as a share of that."""

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

# How much an input varies. Spreads are shares of that, so they suit inputs of any size.
#
# A column's gradient is divided by its scale, so one that is small by chance would give a spike. A
# column that is far from the typical scale therefore gets its own only if chance is unlikely, and
# if `fun` is as sensitive to it at that scale as to the other columns at theirs.

ROWS = 16  # that a column is judged by, at least, if there are so many
_ENOUGH = 512  # gaps for their median
_FAR = 10.0  # a factor of scale
_FALSE_DISCOVERIES = 0.3  # a lenient rate, since the votes follow
_MASK = -1e4  # the lowest value stands for a mask if it recurs, and is this or less
_SURE = 3  # votes


class Scales(NamedTuple):
    typical: float
    columns: np.ndarray  # one for each element of a row
    visible: np.ndarray  # the least at which a shift survives rounding
    magnitude: float  # the mean size of the values
    varies: bool  # from row to row. If not, the scales are the values' own sizes.


def some_rows(rows: Tensor) -> Tensor:
    pairs = min(len(rows) // 2, max(ROWS // 2, _ENOUGH // rows.shape[1]))
    return torch.cat([rows[:pairs], rows[-pairs:]])


def scales_of(some: np.ndarray, dtype: torch.dtype) -> Scales:
    """From the gaps between `some_rows`."""
    pairs = len(some) // 2
    is_lowest = some == min(np.fmin.reduce(some, None), _MASK)
    some[~np.isfinite(some) | (is_lowest & (is_lowest.sum() > 1))] = np.nan
    gaps, values = _sizes(some[:pairs] - some[pairs : 2 * pairs]), _sizes(some[0])
    varies = bool(gaps.any())
    sizes = gaps if varies else values[None]
    typical = _median(sizes) or 1.0
    counts = np.count_nonzero(sizes, axis=0)
    # A constant among columns that vary is shifted by a share of its value.
    own = np.where(counts, sizes.sum(0) / counts.clip(1), np.minimum(typical, values / _FAR))
    first = sizes[: ROWS // 2]
    is_one_sided = (first > typical).all(0) | ((first > 0) & (first < typical)).all(0)
    is_own = (is_one_sided & (len(first) == ROWS // 2)) | (own > _FAR * typical)
    if (is_small := (own > 0) & (own < typical / _FAR)).any():
        chances = np.where(is_small, np.maximum(own, sizes.max(0)) / typical, 1).clip(max=1)
        is_own |= _discoveries(chances ** counts.clip(1))
    visible = torch.finfo(dtype).eps ** 0.5 * values
    columns, magnitude = np.where(is_own, own, typical), float(_sizes(some).mean())
    return Scales(max(typical, visible.min()), columns, visible, magnitude, varies)


class Votes(NamedTuple):
    """On whether the far columns of each side are in other units. Below 0, they are not."""

    small: float = 0.0
    large: float = 0.0

    def applied(self, ratios: np.ndarray) -> np.ndarray:
        """To the columns' scales over the typical one."""
        small, large = _far(ratios)
        return np.where((small & (self.small < 0)) | (large & (self.large < 0)), 1, ratios)

    def counted(
        self, ratios: np.ndarray, effect: Callable[[np.ndarray], float] | None, is_due: bool
    ) -> "Votes":
        """With one more for each side, where it is unsure or `is_due`.

        `effect` is that of shifting some columns alone. None means that columns do not interact.
        """
        sides, votes = _far(ratios), list(self)
        near = ~(sides[0] | sides[1])
        for index, (side, vote) in enumerate(zip(sides, self, strict=True)):
            if not side.any():
                votes[index] -= 1
            elif is_due or abs(vote) < _SURE:
                is_own = True
                if effect and near.any() and (usual := effect(near) / math.sqrt(near.sum())):
                    # In other units this is about 1, and otherwise about the columns' ratio.
                    share = effect(side) / math.sqrt(side.sum()) / usual
                    small, large = ratios[side].max(), ratios[side].min()
                    is_own = share < large**0.75 if index else share > small**0.75
                votes[index] += 1 if is_own else -1
        return Votes(*(min(max(vote, -_SURE), _SURE) for vote in votes))


def _far(ratios: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return ratios < 1 / _FAR, ratios > _FAR


def _discoveries(chances: np.ndarray) -> np.ndarray:
    """By the procedure of Benjamini and Hochberg."""
    ordered = np.sort(chances)
    limits = _FALSE_DISCOVERIES * np.arange(1, len(chances) + 1) / len(chances)
    return chances <= ordered[ordered <= limits].max(initial=-1)


def _sizes(values: np.ndarray) -> np.ndarray:
    """A masked value tells nothing, as 0 does."""
    return np.fmax(abs(values), 0)


def _median(sizes: np.ndarray) -> float:
    sizes = sizes[sizes > 0]
    some = sizes[:: len(sizes) // _ENOUGH | 1]
    return float(np.partition(some, len(some) // 2)[len(some) // 2]) if len(some) else 0.0


# How far the particles shift: wide enough to find jumps, and too narrow to move the optimum.
#
# Where `fun` is continuous, the spread is as wide as it can be while the units stay nearly linear,
# and wider if jumps lie among the slopes. Where `fun` is flat between its jumps, every spread blurs
# it. There the spread hardly changes, and the inputs outgrow it, as logits outgrow a softmax. One
# that followed them would make them grow without end. Fine steps, as of 8-bit pixels, need no wide
# spread, which could leave the range where `fun` means anything.

NARROW = 2.0**-10  # the radius of a particle that repeats the first, to see the slope close by
FULL_BATCH = 32  # units. Fewer say less, and count as part of a call.
LONG_SILENCE = 40.0  # calls with no response, after which a box warns
_LOST = 2.0  # the same, after which the spread is searched for anew
_RATE = 0.1  # the largest change of its logarithm in a call
_FAILING = 0.25  # the share of the particles that may leave the function's domain
_FEW, _MOST = 0.05, 0.7  # shares of responding units: too few, and what a loss seeks at first
_OVERSHOOT = 0.9  # a single jump gives 0.5; this much shows that pairs pass a whole feature


class Evidence(NamedTuple):
    """What the scores of one call's particles say of `fun`."""

    weight: float  # up to 1, for a full batch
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
        return self.noise > 0.1

    @property
    def is_smooth(self) -> bool:
        return self.is_continuous and not self.has_jumps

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
        steepness = slopes / (even + odd)  # close by, over that further out
        jumps = first[first > 10 * slopes.clip(slopes.mean())]  # far more than slopes explain
        bend = (even - 2 * narrow).clip(min=0)  # less what noise alone would give
        with np.errstate(divide="ignore", invalid="ignore"):
            roughness = np.fmin(bend / (0.2 * odd), 1)
        return cls(
            weight,
            failing,
            float(responds.mean()),
            float(changing),
            # Half of the particles cross a jump that lies close by.
            bool(changing / responds.mean() > 0.35 + 1 / (len(table) - 1)),
            bool(((steepness > 0.01) & (steepness < 30)).mean() > 0.5),
            bool(jumps.sum() > first.sum() / 10),
            float(np.average(roughness, weights=even + odd)),
            float(even.sum() / (even + odd).sum()),
            float(noise),
        )


def is_fine(scores: np.ndarray, of_double_shifts: np.ndarray, *, and_smooth: bool) -> bool:
    """Whether most particles cross several jumps, and if asked, whether those add up to a slope."""
    with np.errstate(divide="ignore", invalid="ignore"):
        growth = (of_double_shifts / scores)[scores != 0]
    passes = (growth > 1.5 if and_smooth else abs(growth - 1) > 1e-3).sum()
    changed = (scores != 0) | (of_double_shifts != 0)
    return bool(passes >= max(0.7 * changed.sum(), min(8, scores.size)))


@dataclasses.dataclass(frozen=True)
class Spread:
    """The perturbation scale of a `BlackBox`."""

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
        annealing = (self.annealing**-2 + calls / 100) ** -0.5
        return dataclasses.replace(self, annealing=annealing)

    def beside(self, input: Scales) -> Self:
        """An input that does not vary says little of its scale, so the last one fades slowly."""
        scale = max(input.typical, 0 if input.varies else self.scale * math.exp(-_RATE))
        return dataclasses.replace(self, scale=scale)

    def first_try(self) -> Self:
        return self._sized(0.1 * self.scale)

    def candidates(self) -> list[Self]:
        """The spreads at which fine steps might look smooth, the nearest to the first try first."""
        first = self.first_try().size
        powers = range(-8, math.floor(math.log2(self.for_jumps().size / first)))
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
        if seen.failing > _FAILING or (seen.is_continuous and seen.roughness > 0.5):
            return self._sized(self.size / 8)
        if seen.is_continuous:
            return None
        if _is_enough(seen) and not seen.is_saturated:
            return self._sized(self.size / 2) if seen.responding > _MOST else None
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
        most = min(rate, 0.5)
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
            return min(room, math.log(0.15 * self.annealing / (seen.roughness + 1e-3)))
        # Where those that respond are saturated, the others are masked and not out of reach.
        responding = 1.0 if seen.is_saturated else seen.responding
        if responding < _FEW:
            return 1.0
        if seen.overshoot > _OVERSHOOT:
            return -1.0
        is_dense = seen.changing > 0.8 * seen.responding  # as fine steps are
        if _is_enough(seen) or (is_dense and self.share < 0.1):
            return 0.0
        return self._growth_on_jumps(responding)

    def _growth_on_jumps(self, responding: float) -> float:
        """None, unless the inputs have outgrown it, or cannot grow, as when they are normalised."""
        if self.share < 0.1:
            return 1.0
        if responding < 0.2:
            return math.log(0.2 / responding)
        return -0.05 * (responding > 0.9 and self.share > 3)

    def _sized(self, size: float) -> Self:
        return dataclasses.replace(self, size=min(max(size, 1e-9 * self.scale), 1e12 * self.scale))


@dataclasses.dataclass(frozen=True)
class LossSpread(Spread):
    """That of a `BlackBoxLoss`. It blurs the objective itself, so its bounds anneal."""

    @property
    def sharpness(self) -> float:
        """A sharp β keeps rare classes in reach at first, but it would move the optimum."""
        return max(1.0, 12 * self.annealing**2)

    @property
    def _least_among_slopes(self) -> float:
        return 0.25 * self.annealing**2

    def _growth_on_jumps(self, responding: float) -> float:
        """It seeks a share of responding units, but stays above a share of the scale."""
        shortfall = max(-1.0, 1 - responding / (_MOST * self.annealing))
        return 0.0 if shortfall < 0 and self.share < 2 * self.annealing**2 else 0.2 * shortfall


def _is_enough(seen: Evidence) -> bool:
    """An input that all units share cannot outgrow the spread, so a wide one would only blur."""
    return seen.is_shared and seen.responding > 2 * _FEW
