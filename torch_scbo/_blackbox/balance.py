"""How far the shifts of a column follow its scale, where that is far from the typical one.

As a rule they follow it wholly, since a column in other units matters as much as the rest. But in
a plain sum of errors a large column then drowns the others. So each side has an exponent between 0
and 1, which falls while the effects of all its columns are out of proportion, and rises after.
"""

from typing import NamedTuple

import numpy as np

_FAR = 10.0  # a factor of scale
_UNEVEN = 4.0  # a factor of effect
_RATE = 0.05


class Balance(NamedTuple):
    small: float = 1.0
    large: float = 1.0

    def factors(self, ratios: np.ndarray) -> np.ndarray:
        """For each column's shifts, from its scale over the typical one."""
        if self == (1, 1) or not is_needed(ratios):
            return ratios
        return ratios ** np.select([ratios < 1 / _FAR, ratios > _FAR], self, 1)

    def adapted(self, ratios: np.ndarray, effects: np.ndarray) -> "Balance":
        """From each column's part in the changes of the scores."""
        small, large = ratios < 1 / _FAR, ratios > _FAR
        if not (usual := effects[~(small | large)].max(initial=0)):
            return self
        sides = (
            (self.small, small.any() and effects[small].max() < usual / _UNEVEN),
            (self.large, large.any() and effects[large].min() > usual * _UNEVEN),
        )
        steps = (old - _RATE if is_uneven else old + _RATE / 5 for old, is_uneven in sides)
        return Balance(*(min(max(step, 0.0), 1.0) for step in steps))


def is_needed(ratios: np.ndarray) -> bool:
    return bool(ratios.min() < 1 / _FAR or ratios.max() > _FAR)
