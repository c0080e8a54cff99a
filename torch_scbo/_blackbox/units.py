"""A call as two tables, its inputs and its outputs, with a row for each unit.

A unit is what `fun` treats on its own: an element, a token, a row of a weight or a sample. All
units are shifted in the same call, and each is credited with the change in its own outputs.
"""

import functools
import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence

import torch
from torch import Tensor

from .._common.host import has_values
from .call import Call
from .function import Parts, parts


class Units:
    """The inputs at the places `shifted` are shifted. `upstream` has the outputs' gradients."""

    def __init__(
        self, call: Call, shifted: Sequence[int], upstream: Mapping[int, Tensor], count: int
    ) -> None:
        self.call, self.shifted, self.upstream, self.count = call, shifted, upstream, count
        self.parts = [call.inputs[place] for place in shifted]
        dtypes = (part.dtype for part in self.parts)
        self.dtype = functools.reduce(torch.promote_types, dtypes, torch.float32)
        self.x = self.table(self.parts).to(self.dtype)
        self._exact = parts(call.result)

    @property
    def width(self) -> int:
        return self.x.shape[1]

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

    def differences(self, point: Tensor) -> Tensor | None:
        """From the exact outputs, to those of one particle. None if it fails."""
        return self._run(lambda _: point.clone(), 1, self._differences)[0]

    def scores(self, directions: Tensor, steps: Tensor) -> Tensor:
        """⟨upstream, change⟩ as a (particle, unit) table, for x + direction · steps.

        A failure is NaN.
        """

        def point(index: int) -> Tensor:
            return torch.addcmul(self.x, directions[index], steps)

        table = self._stacked(self._run(point, len(directions), self._score))
        if has_values(table) and not (is_finite := table.sum(1).isfinite()).all():
            failed = (~is_finite & ~table.isnan().all(1)).nonzero().flatten().tolist()
            if again := self.call.repeat(self._confined(map(point, failed)), self._score):
                table[failed] = table[failed].where(table[failed].isfinite(), self._stacked(again))
        return table

    def heeded(self, table: Tensor) -> Tensor:
        """Less the columns of the units that no gradient reaches, as masked ones."""
        return table if self._is_heeded.all() else table[:, self._is_heeded]

    @functools.cached_property
    def _is_heeded(self) -> Tensor:
        return self._gradient.any(1)

    def _stacked(self, rows: Sequence[Tensor | None]) -> Tensor:
        return torch.stack([self._failure if row is None else row for row in rows])

    def inputs_at(self, point: Tensor) -> list[Tensor]:
        new = dict(zip(self.shifted, self.split(point), strict=True))
        return [new[i] if i in new else old.clone() for i, old in enumerate(self.call.inputs)]

    def _run(
        self,
        point: Callable[[int], Tensor],
        count: int,
        read: Callable[[Parts], Tensor],
    ) -> list[Tensor | None]:
        """One unit that leaves the domain of `fun` spoils a particle for all the others.

        So it gets a second try, within the range of the inputs, which `fun` has accepted. `scores`
        does the same for a unit that gives NaN, since one on the domain's edge always would.
        """
        found = self.call.repeat(map(self.inputs_at, map(point, range(count))), read)
        if failed := [index for index, row in enumerate(found) if row is None]:
            again = self.call.repeat(self._confined(map(point, failed)), read)
            for index, row in zip(failed, again, strict=True):
                found[index] = row
        return found

    def _confined(self, points: Iterable[Tensor]) -> Iterator[list[Tensor]]:
        ranges = [part.aminmax() for part in self.parts]
        for inputs in map(self.inputs_at, points):
            for place, (low, high) in zip(self.shifted, ranges, strict=True):
                inputs[place].clamp_(low, high)
            yield inputs

    @functools.cached_property
    def _y(self) -> Tensor:
        """In the outputs' own precision if that is finer, as NumPy's is, and the device allows."""
        outputs = [self._exact[place] for place in self.upstream]
        dtypes = (output.dtype for output in outputs if self.x.is_cpu)
        dtype = functools.reduce(torch.promote_types, dtypes, self.dtype)
        return self.table([output.to(dtype).to(self.x.device) for output in outputs])

    @functools.cached_property
    def _gradient(self) -> Tensor:
        return self.table([g.to(self.x.device) for g in self.upstream.values()]).to(self._y.dtype)

    @functools.cached_property
    def _masked(self) -> Tensor | None:
        """The outputs that are not finite, as masked logits are. They count for nothing."""
        is_finite = not has_values(self._y) or math.isfinite(self._y.sum())
        return None if is_finite else ~self._y.isfinite()

    @functools.cached_property
    def _failure(self) -> Tensor:
        return self.x.new_full((self.count,), math.nan)

    def _differences(self, results: Parts) -> Tensor:
        if len(results) != len(self._exact):
            raise ValueError(
                f"fun gave {len(self._exact)} results, but {len(results)} for a particle"
            )
        y = self.table([self._checked(results[i], self._exact[i]) for i in self.upstream]) - self._y
        return y if self._masked is None else y.masked_fill_(self._masked | y.isinf(), 0)

    def _score(self, results: Parts) -> Tensor:
        terms = self._differences(results).mul_(self._gradient)
        return (terms.view(-1) if terms.shape[1] == 1 else terms.sum(1)).to(self.dtype)

    def _checked(self, result: Tensor, exact: Tensor) -> Tensor:
        if result.shape != exact.shape:
            if result.numel() != 1 or (exact.numel() != 1 and result.isfinite()):
                raise ValueError(
                    f"fun gave shape {tuple(result.shape)} for a particle, and "
                    f"{tuple(exact.shape)} before; keep the shape, with NaN for whatever fails"
                )
            result = result.reshape(()).expand(exact.shape)
        return result.to(self._y.dtype).to(self.x.device)


def unit_count(inputs: Sequence[Tensor], outputs: Sequence[Tensor], depth: int) -> int | None:
    """How many units the first `depth` axes of the inputs hold, if the shapes allow that."""
    leading = inputs[0].shape[:depth]
    if any(part.ndim < depth or part.shape[:depth] != leading for part in inputs):
        return None
    count = math.prod(leading)
    fits = (count in itertools.accumulate(out.shape, int.__mul__, initial=1) for out in outputs)
    return count if all(fits) else None
