"""What the scores of one call's particles say of `fun`."""

from typing import NamedTuple

import numpy as np

NARROW = 2.0**-10  # the radius of a particle that repeats the first, to see the slope close by
FULL_BATCH = 32  # units. Fewer say less, and count as part of a call.
_BEND = 0.2  # of a unit's slope, from which it counts as wholly rough
# A unit is continuous if the slope close by is within these factors of the slope further out.
_FLATTEST, _STEEPEST = 0.01, 30.0
_SATURATED = 0.35  # of the particles. Half of them cross a jump that lies close by.
_NOISE = 0.1  # of the particles' changes
_JUMP = 10.0  # times what the slopes account for
_DOUBLED, _MOST, _FEWEST = 1.5, 0.7, 8  # a factor, a share of the scores, and their number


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
    return bool(passes >= max(_MOST * changed.sum(), min(_FEWEST, scores.size)))
