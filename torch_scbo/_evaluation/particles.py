"""What the evaluator scores, and its simplest form: a swarm of points in weight space."""

import dataclasses
from collections.abc import Sequence
from typing import Any, Protocol

import torch
import torch.nn.functional as F
from torch import Tensor

from .._common.host import autocasts
from .._common.modes import FunctionMode
from .._particles.layout import Layout
from .._particles.mirrored import Mirrored, Part
from .._particles.positions import Positions
from . import batching
from .chunk import Chunk, Envelope
from .rules import pairs

_SMALL = 2**16  # elements, below which the count of operations matters more than their size


class Particles(Protocol):
    @property
    def layout(self) -> Layout: ...

    @property
    def count(self) -> int: ...

    @property
    def dim(self) -> int:
        """How many weights each particle has of its own."""

    @property
    def obstacle(self) -> str | None:
        """Why they must be scored one by one, where that is known beforehand."""

    @property
    def borders(self) -> Sequence[int]:
        """The particles at which a new chunk should start, however small the last."""

    def alone(self, index: int) -> FunctionMode | None:
        """Write a particle into the parameters, and give the mode that completes it, if any."""

    def together(self, start: int, stop: int, envelope: Envelope) -> Chunk: ...


@dataclasses.dataclass(frozen=True)
class Points:
    layout: Layout
    swarm: Positions
    obstacle = None
    borders = ()

    @property
    def count(self) -> int:
        return self.swarm.count

    @property
    def dim(self) -> int:
        return self.layout.dim

    def alone(self, index: int) -> None:
        self.layout.write(self.swarm.points(index, index + 1)[0])

    def together(self, start: int, stop: int, envelope: Envelope) -> Chunk:
        if isinstance(self.swarm, Mirrored) and self.swarm.bounds is None:
            return _PairChunk(self.layout, self.swarm, start, stop, envelope)
        return _PointChunk(self, start, stop, envelope)


class _PointChunk(Chunk):
    def __init__(self, points: Points, start: int, stop: int, envelope: Envelope) -> None:
        super().__init__(points.layout, start, stop, envelope)
        self.swarm = points.swarm
        # A small swarm is built at once, and a large one by parameter, where it is needed at all.
        small = (stop - start) * points.dim < _SMALL
        self._points = self.swarm.points(start, stop) if small else None

    def _flat_values(self, index: int) -> Tensor:
        columns = self.layout.columns[index]
        if self._points is None:
            return self.swarm.points(self.start, self.stop, columns)
        return self._points[:, columns]


class _PairChunk(Chunk):
    """Spares linear layers and embeddings the building of each particle's weights."""

    def __init__(
        self, layout: Layout, swarm: Mirrored, start: int, stop: int, envelope: Envelope
    ) -> None:
        super().__init__(layout, start, stop, envelope)
        self.swarm = swarm
        small = (stop - start) * swarm.form.numbers < 4 * _SMALL
        self._sides = swarm.form.split(swarm.numbers(start, stop)) if small else None

    def _numbers(self, side: slice) -> Tensor:
        if self._sides is None:
            return self.swarm.numbers(self.start, self.stop, side)
        return self._sides[side.start]

    def _flat_values(self, index: int) -> Tensor:
        return self.swarm.values(self.swarm.form.parts[index], self._numbers)

    def _call(self, func: Any, args: Sequence[Any], kwargs: dict[str, Any]) -> Any:
        result = NotImplemented
        if func is F.linear and batching.level() == 1:
            result = self._linear(*args, **kwargs)
        elif func is F.embedding and batching.level() == 1:
            result = self._embedding(*args, **kwargs)
        return super()._call(func, args, kwargs) if result is NotImplemented else result

    def _linear(self, input: Tensor, weight: Tensor, bias: Tensor | None = None) -> Any:
        part = self._matrix(weight)
        if part is None or (part.right is None and self._sides is not None):
            return NotImplemented
        alike = all(t is None or t.dtype == self.layout.dtype for t in (input, weight, bias))
        if not (alike and input.layout == torch.strided and not input.is_nested and input.numel()):
            return NotImplemented
        if autocasts(self.layout.device) or (bias is not None and bias.shape != weight.shape[:1]):
            return NotImplemented
        input = self._swap(input)
        if part.right is not None:
            return pairs.rank_one_linear(input, self._rank_one(part), self._swap(bias))
        if batching.is_batched(input) or not (bias is None or id(bias) in self.layout.index):
            return NotImplemented
        halves = None if bias is None else self._halves(bias)
        output = pairs.mirrored_linear(input, self._halves(weight), halves)
        return batching.wrap(output.narrow(0, self.start % 2, self.stop - self.start))

    def _embedding(self, input: Tensor, weight: Tensor, **options: Any) -> Any:
        part = self._matrix(weight)
        usual = options.get("max_norm") is None and weight.dtype == self.layout.dtype
        if not (usual and part and part.right) or batching.is_batched(input) or input.is_nested:
            return NotImplemented
        return pairs.rank_one_embedding(self._swap(input), self._rank_one(part))

    def _matrix(self, weight: Tensor) -> Part | None:
        index = self.layout.index.get(id(weight))
        return None if index is None or weight.ndim != 2 else self.swarm.form.parts[index]

    def _halves(self, p: Tensor) -> pairs.Halves:
        self.swaps += 1
        columns, left, _ = self.swarm.form.parts[self.layout.index[id(p)]]
        return self.swarm.origin[columns], self.swarm.factor(left, self.start, self.stop)

    def _rank_one(self, part: Part) -> pairs.RankOne:
        assert part.right is not None
        self.swaps += 1
        lefts, rights = self._numbers(part.left), self._numbers(part.right)
        return self.swarm.origin[part.columns].view(lefts.shape[1], -1), lefts, rights
