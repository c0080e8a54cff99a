"""The parameters as one flat vector, and swarms of such vectors."""

import abc
import contextlib
import functools
import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

Groups = Sequence[dict[str, Any]]
Bounds = tuple[Tensor, Tensor]
_DTYPES = (torch.float16, torch.bfloat16, torch.float32, torch.float64)


class Layout:
    """The parameters being trained, in order, and the columns that each takes in the swarm."""

    def __init__(self, params: Sequence[Tensor]) -> None:
        _check(params)
        self.params = list(params)
        self.index = {id(p): i for i, p in enumerate(params)}
        self.traits = [(p.shape, p.dtype, p.device) for p in params]
        self.sizes = [p.numel() for p in params]
        ends = list(itertools.accumulate(self.sizes))
        self.columns = [slice(end - size, end) for size, end in zip(self.sizes, ends, strict=True)]
        self.dim = ends[-1]
        self.device = params[0].device
        wide = any(p.dtype == torch.float64 for p in params)
        self.dtype = torch.float64 if wide else torch.float32
        self.is_coarse = any(p.dtype != self.dtype for p in params)

    def describes(self, params: Sequence[Tensor]) -> bool:
        return len(params) == len(self.params) and all(
            p is mine and (p.shape, p.dtype, p.device) == traits
            for p, mine, traits in zip(params, self.params, self.traits, strict=True)
        )

    def kept_from(self, old: "Layout") -> dict[int, int]:
        """The old index and the new one of each parameter whose state can be carried over."""
        before = {p: i for i, p in enumerate(old.params)}
        return {
            before[p]: i
            for i, p in enumerate(self.params)
            if p in before and old.sizes[before[p]] == self.sizes[i]
        }

    def memory_test(self) -> Callable[[Tensor], bool]:
        """Tells whether a tensor lies in the memory that the parameters have now."""
        storages = {p.untyped_storage() for p in self.params}
        return lambda t: (
            t.untyped_storage() in storages and any(_overlap(t, p) for p in self.params)
        )

    def read(self) -> Tensor:
        point = torch.cat([p.data.flatten() for p in self.params])
        return point.to(self.dtype) if self.is_coarse else point

    def write(self, point: Tensor) -> None:
        with torch.no_grad() if torch.is_grad_enabled() else contextlib.nullcontext():
            for p, part in zip(self.params, point.split_with_sizes(self.sizes), strict=True):
                p.copy_(part if p.ndim == 1 else part.view_as(p))
        torch.clear_autocast_cache()  # it holds casts of the values just replaced

    def unflatten(self, points: Tensor) -> list[Tensor]:
        """What the parameters hold after `write`, for each of some points."""
        parts = zip(self.params, points.split_with_sizes(self.sizes, -1), strict=True)
        return [part.reshape(points.shape[:-1] + p.shape).to(p.dtype) for p, part in parts]

    def rounded(self, point: Tensor) -> Tensor:
        """What `read` gives after `write(point)`."""
        return torch.cat([part.flatten().to(self.dtype) for part in self.unflatten(point)])


def trained(groups: Groups) -> list[Tensor]:
    """The parameters that a step moves. A tied one counts once."""
    params = {id(p): p for group in groups for p in group["params"]}
    return [p for p in params.values() if p.requires_grad and p.numel()]


def _overlap(a: Tensor, b: Tensor) -> bool:
    """Whether the memory spans of two strided tensors meet."""

    def span(t: Tensor) -> tuple[int, int]:
        last = sum((size - 1) * step for size, step in zip(t.shape, t.stride(), strict=True))
        first = int(t.storage_offset())
        return first * t.element_size(), (first + last + 1) * t.element_size()

    if a.untyped_storage() is not b.untyped_storage() or not (a.numel() and b.numel()):
        return False
    (a_start, a_end), (b_start, b_end) = span(a), span(b)
    return a_start < b_end and b_start < a_end


def check_parameter(p: Tensor) -> None:
    if torch.nn.parameter.is_lazy(p):
        raise ValueError("a lazy parameter has no shape yet: run one forward pass before SCBO")
    if p.is_meta:
        raise ValueError("a parameter on the meta device has no values: load them before SCBO")
    if p.layout != torch.strided:
        raise TypeError("SCBO cannot train sparse parameters; convert them with .to_dense()")
    if p.is_complex():
        raise TypeError(
            "SCBO cannot train complex parameters; store them with torch.view_as_real "
            "and use torch.view_as_complex in the forward pass"
        )
    if p.dtype not in _DTYPES:
        raise TypeError(
            f"SCBO cannot train {p.dtype} parameters; keep a floating-point parameter and "
            "round it in the forward pass, or leave this one out"
        )


def _check(params: Sequence[Tensor]) -> None:
    if not params:
        raise ValueError(
            "SCBO has nothing to train: every parameter is frozen or empty. "
            "Call requires_grad_() on those it should move, or wrap them in nn.Parameter"
        )
    devices = {str(p.device) for p in params}
    if len(devices) > 1:
        raise ValueError(
            f"SCBO keeps its swarm on one device, but the parameters are on {sorted(devices)}; "
            "move the model to one, or use one optimizer for each"
        )
    by_storage: dict[object, list[Tensor]] = {}
    for p in params:
        check_parameter(p)
        neighbours = by_storage.setdefault(p.untyped_storage(), [])
        if any(_overlap(p, other) for other in neighbours):
            raise ValueError(
                "two parameters share memory; tie them by using one Parameter in both places, "
                "as in b.weight = a.weight"
            )
        neighbours.append(p)


# Where the particles are. Nothing here changes in place, so a step that fails leaves no trace.

ALL = slice(None)
_BLOCK = 2**20  # elements that a pass over the swarm builds at a time


def confine(point: Tensor, bounds: Bounds | None) -> Tensor:
    return point if bounds is None else point.clamp(*bounds)


class Positions(abc.ABC):
    """Particles that are built on demand, and clamped to the bounds."""

    origin: Tensor
    count: int
    bounds: Bounds | None

    @abc.abstractmethod
    def _free_points(self, start: int, stop: int, columns: slice) -> Tensor: ...

    def points(self, start: int = 0, stop: int | None = None, columns: slice = ALL) -> Tensor:
        """Build particles `start` to `stop`, or only the `columns` of one tensor."""
        stop = self.count if stop is None else min(stop, self.count)
        points = self._free_points(start, stop, columns)
        if self.bounds is None:
            return points
        return points.clamp_(self.bounds[0][columns], self.bounds[1][columns])

    def square_distances(self, point: Tensor) -> Tensor:
        """Σᵢ (xⁱ − point)², per coordinate."""
        total = torch.zeros_like(point)
        for block in self._blocks(ALL):
            total += block.sub_(point.unsqueeze(-2)).square_().sum(-2)
        return total

    def square_norms(self, columns: slice) -> Tensor:
        """Of one tensor, for each particle."""
        return torch.cat([block.square_().sum(-1) for block in self._blocks(columns)], -1)

    def _blocks(self, columns: slice) -> Iterator[Tensor]:
        size = max(2, _BLOCK // self.origin[..., columns].numel() // 2 * 2)
        return (self.points(start, start + size, columns) for start in range(0, self.count, size))


@dataclass(frozen=True)
class Swarm(Positions):
    """Particle i is `origin + scale * offsets[i]`. Leading batch dimensions are allowed.

    Shared noise multiplies all offsets by one vector, so a step replaces `origin` and `scale`
    and never writes the large tensor.
    """

    origin: Tensor  # (..., d)
    scale: Tensor  # (..., d)
    offsets: Tensor  # (..., count, d)
    count: int
    bounds: Bounds | None = None

    @classmethod
    def of(cls, particles: Tensor, bounds: Bounds | None = None) -> "Swarm":
        zero = particles.new_zeros(particles.shape[:-2] + particles.shape[-1:])
        return cls(zero, zero + 1, particles, particles.shape[-2], bounds)

    def _free_points(self, start: int, stop: int, columns: slice) -> Tensor:
        origin, scale = self.origin[..., None, columns], self.scale[..., None, columns]
        return torch.addcmul(origin, scale, self.offsets[..., start:stop, columns])


class Part(NamedTuple):
    """Where one tensor lies."""

    columns: slice  # among the d coordinates
    left: slice  # among an offset's numbers: one for each row of a matrix, or for each element
    right: slice | None  # after all of those: one for each column of a matrix


@dataclass(frozen=True)
class Factoring:
    """Which numbers make up an offset. That of a large matrix is an outer product u vᵀ."""

    sizes: tuple[int, ...]  # of the tensors
    widths: tuple[int, ...]  # of those that are treated as matrices; 0 for the others

    @functools.cached_property
    def heights(self) -> list[int]:
        return [size // (width or 1) for size, width in zip(self.sizes, self.widths, strict=True)]

    @functools.cached_property
    def parts(self) -> list[Part]:
        rights = _slices(self.widths, sum(self.heights))
        return [
            Part(columns, left, right if right.start < right.stop else None)
            for columns, left, right in zip(
                _slices(self.sizes), _slices(self.heights), rights, strict=True
            )
        ]

    @functools.cached_property
    def matrices(self) -> list[Part]:
        return [part for part in self.parts if part.right]

    @functools.cached_property
    def starting_at(self) -> dict[int, Part]:
        return {part.columns.start: part for part in self.parts}

    @functools.cached_property
    def numbers(self) -> int:
        return sum(self.heights) + sum(self.widths)

    def firsts(self, point: Tensor) -> Tensor:
        """Of d values, one for each number on the left: a matrix gives its first column."""
        if not self.matrices:
            return point
        parts = zip(self.parts, self.widths, strict=True)
        return torch.cat([point[p.columns][:: width or 1] for p, width in parts])


@dataclass(frozen=True)
class Mirrored(Positions):
    """Particles 2k and 2k + 1 are `origin` ± an offset, which `scale * offsets[k]` describes."""

    origin: Tensor
    scale: Tensor
    offsets: Tensor
    factoring: Factoring
    count: int
    bounds: Bounds | None
    has_centre: bool = False  # whether the last particle is the origin itself

    def with_centre(self) -> "Mirrored":
        return replace(self, count=self.count + 1, has_centre=True)

    def numbers(self, start: int, stop: int, side: slice = ALL) -> Tensor:
        """For each particle: a tensor's own values, but a matrix's u and v."""
        centres, has_centre = self._centres[side], self.has_centre and stop == self.count
        offsets = self.offsets[pair_rows(range(start, stop - has_centre)), None, side]
        rows = centres.new_empty(2 * len(offsets) + 1, len(centres))
        pairs = rows[:-1].view(len(offsets), 2, len(centres))
        torch.addcmul(centres, offsets, self._both_scales[:, side], out=pairs)
        first = start % 2  # a chunk may start or end in the middle of a pair
        rows = rows[first : first + stop - start]
        if has_centre:
            rows[-1] = centres
        return rows

    def values(self, part: Part, numbers: Callable[[slice], Tensor]) -> Tensor:
        """A tensor's values, from some particles' `numbers`."""
        left = numbers(part.left)
        if part.right is None:
            return left
        centre = self.origin[part.columns].view(left.shape[1], -1)
        return torch.addcmul(centre, left[:, :, None], numbers(part.right)[:, None]).flatten(1)

    def square_norms(self, columns: slice) -> Tensor:
        part = self.factoring.starting_at[columns.start]
        if part.right is None:
            return super().square_norms(columns)
        left, right = (self.offsets[:, side] * self.scale[side] for side in (part.left, part.right))
        centre = self.origin[columns]
        common = centre.dot(centre) + left.square().sum(1) * right.square().sum(1)
        cross = 2 * ((left @ centre.view(left.shape[1], -1)) * right).sum(1)
        return torch.stack([common + cross, common - cross], 1).flatten()[: self.count]

    @functools.cached_property
    def _both_scales(self) -> Tensor:
        """Of a pair's two sides. The second has −u, and the same v."""
        scales = torch.stack([self.scale, self.scale])
        scales[1, : sum(self.factoring.heights)].neg_()
        return scales

    @functools.cached_property
    def _centres(self) -> Tensor:
        if not self.factoring.matrices:
            return self.origin
        centres = torch.zeros_like(self.scale)
        for columns, left, right in self.factoring.parts:
            if right is None:
                centres[left] = self.origin[columns]
        return centres

    def _free_points(self, start: int, stop: int, columns: slice) -> Tensor:
        if columns != ALL:
            part = self.factoring.starting_at[columns.start]
            return self.values(part, functools.partial(self.numbers, start, stop))
        numbers = self.numbers(start, stop)
        if not self.factoring.matrices:
            return numbers
        return torch.cat(
            [self.values(p, lambda side: numbers[:, side]) for p in self.factoring.parts], 1
        )


def pair_rows(particles: range) -> slice:
    """The pairs that hold them."""
    return slice(particles.start // 2, (particles.stop + 1) // 2)


def _slices(lengths: Sequence[int], start: int = 0) -> list[slice]:
    return [
        slice(*ends) for ends in itertools.pairwise(itertools.accumulate(lengths, initial=start))
    ]
