"""What the evaluator scores, and its simplest form: a swarm of points in weight space."""

import dataclasses
from collections.abc import Sequence
from typing import Any, Protocol

import torch
import torch.nn.functional as F
from torch import Tensor
from torch.overrides import TorchFunctionMode

from .._host import autocasts
from .._layout import Layout
from .._swarm import Swarm
from . import batching
from .rules import mirrored_linear
from .vectorised import Allowance, Chunk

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

    def alone(self, index: int) -> TorchFunctionMode | None:
        """Write a particle into the parameters, and give the mode that completes it, if any."""

    def together(self, start: int, stop: int, allowance: Allowance) -> Chunk: ...


@dataclasses.dataclass(frozen=True)
class Points:
    layout: Layout
    swarm: Swarm
    obstacle = None

    @property
    def count(self) -> int:
        return self.swarm.count

    @property
    def dim(self) -> int:
        return self.layout.dim

    def alone(self, index: int) -> None:
        self.layout.write(self.swarm.points(index, index + 1)[0])

    def together(self, start: int, stop: int, allowance: Allowance) -> Chunk:
        return _PointChunk(self, start, stop, allowance)


class _PointChunk(Chunk):
    def __init__(self, points: Points, start: int, stop: int, allowance: Allowance) -> None:
        super().__init__(points.layout, start, stop, allowance)
        self.swarm = points.swarm
        # A small swarm is built at once, and a large one by parameter, where it is needed at all.
        small = (stop - start) * points.dim < _SMALL
        self._points = self.swarm.points(start, stop) if small else None

    def _flat_values(self, index: int) -> Tensor:
        columns = self.layout.columns[index]
        if self._points is None:
            return self.swarm.points(self.start, self.stop, columns)
        return self._points[:, columns]

    def _call(self, func: Any, args: Sequence[Any], kwargs: dict[str, Any]) -> Any:
        if func is F.linear and not kwargs and batching.level() == 1 and self._can_mirror(*args):
            return self._mirrored_linear(*args)
        return super()._call(func, args, kwargs)

    def _can_mirror(self, x: Tensor, weight: Tensor, bias: Tensor | None = None) -> bool:
        return (
            self.swarm.mirrored
            and self._points is None
            and self.swarm.bounds is None
            and id(x) not in self.layout.index
            and not batching.is_batched(x)
            and x.layout == torch.strided
            and weight.ndim == 2
            and all(
                id(p) in self.layout.index and p.dtype == x.dtype == self.layout.dtype
                for p in (weight, bias)
                if p is not None
            )
            and not autocasts(self.layout.device)
        )

    def _mirrored_linear(self, x: Tensor, weight: Tensor, bias: Tensor | None = None) -> Tensor:
        def halves(p: Tensor) -> tuple[Tensor, Tensor]:
            self.swaps += 1
            columns, swarm = self.layout.columns[self.layout.index[id(p)]], self.swarm
            offsets = swarm.offsets[self.start // 2 : (self.stop + 1) // 2, columns]
            return swarm.origin[columns], offsets * swarm.scale[columns]

        self._inspect(x)
        pairs = mirrored_linear(x, halves(weight), None if bias is None else halves(bias))
        return batching.wrap(pairs.narrow(0, self.start % 2, self.stop - self.start))
