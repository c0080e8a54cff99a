"""Samples that take turns at being shifted, for a loss in which they are not independent."""

import math

import torch
from torch import Tensor

from .._common import private
from .call import Call
from .function import joined, parts
from .units import Units
from .watch import Watch

_CHUNK = 2**21  # elements of the largest tensor in one vectorised call
_ROUNDING = 1e-5  # of the largest loss, by which another kernel may differ


class InTurn(Units):
    """Each is credited with the change of the whole loss, so a particle takes a call for each."""

    def __init__(self, units: Units) -> None:
        super().__init__(units.call, units.shifted, units.upstream, len(units.parts[0]))
        self._whole, call = units, self.call
        self._is_faithful = self.x.new_ones((), dtype=torch.bool)
        self._chunk = 0 if call.function.numpy or call.workers.are_elsewhere else _chunk_of(call)

    def scores(self, directions: Tensor, steps: Tensor) -> Tensor:
        shifts = (directions[:, None] * steps).flatten(0, 1)
        samples = torch.arange(len(shifts), device=shifts.device) % self.count
        found = self._vectorised(shifts, samples) if self._chunk else None
        if found is None:
            found = self._looped(shifts)
        return found.view(len(directions), self.count)

    def effect(self, directions: Tensor, steps: Tensor) -> float:
        return float(self.scores(directions, steps).nan_to_num_(0, 0, 0).abs_().mean())

    def retried(self, scores: Tensor, directions: Tensor, steps: Tensor) -> Tensor:
        """In a loop, if vmap gave another loss for the unshifted samples."""
        if not self._chunk or self._is_faithful:
            return scores
        self._chunk = 0
        return self.scores(directions, steps)

    def centred(self, gradient: Tensor, shift: Tensor) -> Tensor:
        """Less its mean over the samples, if the loss ignores a `shift` that they all share.

        A ranking does. Noise in that mean would carry all scores away together.
        """
        common = self._whole.table(self.split(shift.repeat(self.count, 1)))
        changes = self._whole.scores(common.new_tensor([[1.0], [-1.0]]), common)
        return gradient - gradient.mean(0) * (changes == 0).all()

    @property
    def is_looped(self) -> bool:
        return not self._chunk

    def _looped(self, shifts: Tensor) -> Tensor:
        def point(index: int) -> Tensor:
            shifted = self.x.clone()
            shifted[index % self.count] += shifts[index]
            return shifted

        found = self.run(point, len(shifts), self._whole.score)
        return torch.cat([self.x.new_full((1,), math.nan) if s is None else s for s in found])

    def _vectorised(self, shifts: Tensor, samples: Tensor) -> Tensor | None:
        found = []
        for own, rows in zip(shifts.split(self._chunk), samples.split(self._chunk), strict=True):
            points = self.x.repeat(1 + len(own), 1, 1)  # the first stays unshifted
            points[1 + torch.arange(len(own), device=rows.device), rows] += own
            if (losses := self._losses(points)) is None:
                self._chunk = 0
                return None
            found.append((losses[1:] - losses[0]) @ self._whole.weights[0])
        return torch.cat(found).to(self.dtype)

    def _losses(self, points: Tensor) -> Tensor | None:
        """None unless vmap takes `fun`. NaN unless it gives the exact ones for the first point."""
        call, exact = self.call, self._whole.y[0]

        def losses(point: Tensor) -> Tensor:
            result = call.function(
                call.task._replace(input=joined(self.inputs_at(point), call.task.input))
            )
            return parts(result)[0].flatten()  # type: ignore[arg-type]

        private.warn_of_slow_operators(False)
        try:
            with call.borrowing():
                found = torch.vmap(losses, randomness="same")(points).to(exact)
        except Exception:  # the loop will raise it again, if it is not vmap's own
            return None
        finally:
            private.warn_of_slow_operators(True)
        call.tally.append(len(points))
        self._is_faithful &= (found[0] - exact).abs().max() <= _ROUNDING * exact.abs().max()
        return found.where(self._is_faithful, math.nan)


def _chunk_of(call: Call) -> int:
    with Watch() as watch:
        call.repeat([[part.clone() for part in call.inputs]], len)
    return math.ceil(_CHUNK / max(1, watch.largest))
