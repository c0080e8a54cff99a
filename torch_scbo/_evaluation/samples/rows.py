"""The ways in which a layer's output may hold the samples."""

import math
from typing import NamedTuple

from torch import Tensor

# An axis, and how the samples lie along it: one row each, a run of rows each, or in turns; or
# one row each over all leading axes. They are tried in this order. Checkpoints hold places in
# it, so add to the end only.
_ARRANGEMENTS = (
    *((axis, "single") for axis in range(3)),
    (0, "flattened"),
    *((axis, order) for axis in range(2) for order in ("runs", "turns")),
)
IN_TURNS = _ARRANGEMENTS.index((0, "turns"))


class Rows(NamedTuple):
    """Viewed as `shape`, the output has one sample at each place along `axis`."""

    arrangement: int
    shape: tuple[int, ...]
    axis: int

    def one_sample(self) -> tuple[int, ...]:
        return (*self.shape[: self.axis], 1, *self.shape[self.axis + 1 :])

    def along(self, per_sample: Tensor) -> Tensor:
        """A vector with a value for each sample, ready to broadcast."""
        return per_sample.view(-1, *[1] * (len(self.shape) - self.axis - 1))


def first_fit(shape: tuple[int, ...], samples: int, start: int) -> Rows | None:
    """The first arrangement from `start` on that the sizes allow. Only a test can confirm it."""
    if samples == 1:
        return Rows(start, (1, *shape), 0)
    for number, (axis, order) in list(enumerate(_ARRANGEMENTS))[start:]:
        if order == "flattened":
            for axes in range(2, len(shape) + 1):
                if math.prod(shape[:axes]) == samples:
                    return Rows(number, (samples, *shape[axes:]), 0)
        if axis >= len(shape) or shape[axis] % samples:
            continue
        before, each, after = shape[:axis], shape[axis] // samples, shape[axis + 1 :]
        if each == 1:
            return Rows(number, shape, axis)
        if order == "runs":
            return Rows(number, (*before, samples, each, *after), axis)
        if order == "turns":
            return Rows(number, (*before, each, samples, *after), axis + 1)
    return None
