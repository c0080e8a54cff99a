"""A call as two tables, its inputs and its outputs, with a row for each unit.

A unit is what `fun` treats on its own: an element, a token, a row of a weight or a sample. All
units are shifted in the same call, and each is credited with the change in its own outputs.
"""

import functools
import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .call import Call
from .function import Parts


class Upstream(NamedTuple):
    """The gradients that arrive at a box."""

    gradients: Mapping[int, Tensor]  # by the output's place
    peak: float  # the largest size among them, which may be infinite or NaN


class Units:
    """The inputs at the places `shifted` are shifted. Scoring does not read the device."""

    def __init__(self, call: Call, shifted: Sequence[int], upstream: Upstream, count: int) -> None:
        self.call, self.shifted, self.upstream, self.count = call, shifted, upstream, count
        self.parts = [call.inputs[place] for place in shifted]
        dtypes = (part.dtype for part in self.parts)
        self.dtype = functools.reduce(torch.promote_types, dtypes, torch.float32)
        self.x = self.table(self.parts).to(self.dtype)
        self.masked: Tensor | None = None  # the outputs that count for nothing, as masked logits
        # Scores are divided by this, so that a scaled loss cannot make them overflow.
        self._divisor = 2.0 ** max(0, math.frexp(upstream.peak)[1] - 1)

    @property
    def width(self) -> int:
        return self.x.shape[1]

    @functools.cached_property
    def y(self) -> Tensor:
        """In the outputs' own precision if that is finer, as NumPy's is, and the device allows."""
        outputs = [self.call.results[place] for place in self.upstream.gradients]
        dtypes = (output.dtype for output in outputs if self.x.is_cpu)
        dtype = functools.reduce(torch.promote_types, dtypes, self.dtype)
        return self.table([output.to(dtype).to(self.x.device) for output in outputs])

    @functools.cached_property
    def weights(self) -> Tensor:
        """Of the outputs in a score. They are the upstream gradients, where those are finite."""
        if not math.isfinite(self.upstream.peak):
            return self._upstream_table.nan_to_num(0, 0, 0)
        return self._upstream_table / self._divisor

    @functools.cached_property
    def _upstream_table(self) -> Tensor:
        return self.table(
            [g.to(self.y.device).to(self.y.dtype) for g in self.upstream.gradients.values()]
        )

    def table(self, tensors: Sequence[Tensor]) -> Tensor:
        rows = [tensor.reshape(self.count, -1) for tensor in tensors]
        return rows[0] if len(rows) == 1 else torch.cat(rows, 1)

    def columns(self, table: Tensor) -> Sequence[Tensor]:
        """Those of each shifted input."""
        if len(self.parts) == 1:
            return [table]
        return table.split([part.numel() // self.count for part in self.parts], 1)

    def split(self, table: Tensor) -> list[Tensor]:
        """The inverse of `table`, for the shifted inputs."""
        by_input = zip(self.columns(table), self.parts, strict=True)
        return [own.contiguous().view(part.shape).to(part.dtype) for own, part in by_input]

    def gradients(self, of_scores: Tensor) -> list[Tensor]:
        """Of the inputs. A unit whose upstream gradient is not finite gets NaN, as in autograd."""
        if not math.isfinite(self.upstream.peak):
            return self.split(of_scores + (0 * self._upstream_table).sum(1, keepdim=True))
        return self.split(of_scores.mul_(self._divisor))

    def differences(self, point: Tensor) -> Tensor | None:
        """From the exact outputs, to those of one particle. None if it fails."""
        return self.run(lambda _: point.clone(), 1, self._differences)[0]

    def scores(self, directions: Tensor, steps: Tensor) -> Tensor:
        """⟨upstream, change⟩ as a (particle, unit) table, for x + direction · steps.

        A failure is NaN.
        """

        def point(index: int) -> Tensor:
            return torch.addcmul(self.x, directions[index], steps)

        return self._stacked(self.run(point, len(directions), self.score))

    def effect(self, directions: Tensor, steps: Tensor) -> float:
        """The mean size of the terms of such scores. Unlike a score, it cannot cancel by chance."""
        points = (torch.addcmul(self.x, direction, steps) for direction in directions)
        changes = [change for change in map(self.differences, points) if change is not None]
        return float(sum((c * self.weights).nan_to_num_(0, 0, 0).abs_().mean() for c in changes))

    def retried(self, scores: Tensor, directions: Tensor, steps: Tensor) -> Tensor:
        """A unit on the edge of the domain of `fun` would always fail, so it gets a second try."""
        failed = (~scores.sum(1).isfinite() & ~scores.isnan().all(1)).nonzero().flatten().tolist()
        points = (torch.addcmul(self.x, directions[index], steps) for index in failed)
        if again := self.call.repeat(self._confined(points), self.score):
            scores[failed] = scores[failed].where(scores[failed].isfinite(), self._stacked(again))
        return scores

    def score(self, results: Parts) -> Tensor:
        terms = self._differences(results).mul_(self.weights)
        return (terms.view(-1) if terms.shape[1] == 1 else terms.sum(1)).to(self.dtype)

    def inputs_at(self, point: Tensor) -> list[Tensor]:
        new = dict(zip(self.shifted, self.split(point), strict=True))
        return [new[i] if i in new else old.clone() for i, old in enumerate(self.call.inputs)]

    def run(
        self, point: Callable[[int], Tensor], count: int, read: Callable[[Parts], Tensor]
    ) -> list[Tensor | None]:
        """One unit that makes `fun` raise spoils a particle for all, so that gets a second try."""
        found = self.call.repeat(map(self.inputs_at, map(point, range(count))), read)
        if failed := [index for index, row in enumerate(found) if row is None]:
            again = self.call.repeat(self._confined(map(point, failed)), read)
            for index, row in zip(failed, again, strict=True):
                found[index] = row
        return found

    def _confined(self, points: Iterable[Tensor]) -> Iterator[list[Tensor]]:
        """To the range of the inputs, which `fun` has accepted."""
        ranges = [part.aminmax() for part in self.parts]
        for inputs in map(self.inputs_at, points):
            for place, (low, high) in zip(self.shifted, ranges, strict=True):
                inputs[place].clamp_(low, high)
            yield inputs

    def _stacked(self, rows: Sequence[Tensor | None]) -> Tensor:
        failure = self.x.new_full((self.count,), math.nan)
        return torch.stack([failure if row is None else row for row in rows])

    def _differences(self, results: Parts) -> Tensor:
        if len(results) != len(exact := self.call.results):
            raise ValueError(f"fun gave {len(exact)} results, but {len(results)} for a particle")
        y = self.table([self._checked(results[i], exact[i]) for i in self.upstream.gradients])
        y = y - self.y
        return y if self.masked is None else y.masked_fill_(self.masked | y.isinf(), 0)

    def _checked(self, result: Tensor, exact: Tensor) -> Tensor:
        if result.shape != exact.shape:
            if result.numel() != 1 or (exact.numel() != 1 and result.isfinite()):
                raise ValueError(
                    f"fun gave shape {tuple(result.shape)} for a particle, and "
                    f"{tuple(exact.shape)} before; keep the shape, with NaN for whatever fails"
                )
            result = result.reshape(()).expand(exact.shape)
        return result.to(self.y.dtype).to(self.x.device)


def unit_count(inputs: Sequence[Tensor], outputs: Sequence[Tensor], depth: int) -> int | None:
    """How many units the first `depth` axes of the inputs hold, if the shapes allow that."""
    leading = inputs[0].shape[:depth]
    if any(part.ndim < depth or part.shape[:depth] != leading for part in inputs):
        return None
    count = math.prod(leading)
    fits = (count in itertools.accumulate(out.shape, int.__mul__, initial=1) for out in outputs)
    return count if all(fits) else None
