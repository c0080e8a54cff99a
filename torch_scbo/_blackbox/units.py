"""A call as two tables, its inputs and its outputs, with a row for each unit.

A unit is what `fun` treats on its own: an element, a token, a row of a weight or a sample. All
units are shifted in the same call, and each is credited with the change in its own outputs.
"""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._closures.batching import leaves
from .._closures.chunk import METADATA
from .._common import private, seeds
from .._common.modes import FunctionMode
from .._common.seeds import RandomState, started_from
from .call import Call, Parts, joined, parts
from .spread import Spread
from .state import Axes

_CHUNK = 2**21  # elements of the largest tensor in one vectorised call
_FAINT = 1e-3  # of the change in the shifted units, as an adaptive solver's shared steps leave
_ABOVE_NOISE = 3.0
_TRIALS = 3  # that must all show a coupling, where there is noise
_DRAW_COUNTS = 8  # that must all be equal to show that `fun` always draws as many numbers


class Upstream(NamedTuple):
    """The gradients that arrive at a box."""

    gradients: Mapping[int, Tensor]  # by the output's place
    peak: float  # the largest size among them, which may be infinite or NaN


class Division(NamedTuple):
    """Which axes hold the units."""

    units: int = 1
    axes: Axes = ()  # of the inputs
    output_axes: Sequence[Axes] = ()  # of each output, where they are not the leading ones

    @classmethod
    def along(cls, axes: Axes, inputs: Parts, outputs: Parts) -> "Division | None":
        """None unless the shapes allow it. Only a test can tell whether the axes match in truth."""
        if any(axis >= part.ndim for axis in axes for part in inputs):
            return None
        sizes, *others = ([part.shape[axis] for axis in axes] for part in inputs)
        if any(other != sizes for other in others):
            return None
        if (count := math.prod(sizes)) == 1:
            return cls(1, axes)
        if any(output.numel() % count for output in outputs):
            return None
        return cls(count, axes, [_matching(out.shape, axes, inputs[0].shape) for out in outputs])

    @classmethod
    def leading(cls, batch_dims: int, inputs: Parts, outputs: Parts) -> "Division":
        """An output may have those axes flattened."""
        found = cls.along(tuple(range(batch_dims)), inputs, outputs)
        counts = (itertools.accumulate(out.shape, int.__mul__, initial=1) for out in outputs)
        if found is None or not all(found.units in own for own in counts):
            shapes = ([tuple(part.shape) for part in side] for side in (inputs, outputs))
            raise ValueError(
                f"batch_dims={batch_dims} needs so many leading axes that the input and the result "
                "of fun have in common, but their shapes are {} and {}".format(*shapes)
            )
        return cls(found.units, found.axes)


def _matching(shape: Sequence[int], axes: Axes, of_input: Sequence[int]) -> Axes:
    """The axes of an output that have the sizes of the input's `axes`, or else none."""
    if len(shape) == len(of_input) and all(shape[axis] == of_input[axis] for axis in axes):
        return axes
    found: list[int] = []
    for axis in axes:
        found += [i for i, size in enumerate(shape) if size == of_input[axis] and i not in found][
            :1
        ]
    return tuple(found) if len(found) == len(axes) else ()


def _moved(tensor: Tensor, axes: Axes, *, back: bool = False) -> Tensor:
    """With those axes first, or with the first ones moved `back` to those places."""
    if axes == (first := tuple(range(len(axes)))):
        return tensor
    return tensor.movedim(first, axes) if back else tensor.movedim(axes, first)


class Units:
    """The inputs at the places `shifted` are shifted. Scoring does not read the device."""

    def __init__(
        self, call: Call, shifted: Sequence[int], upstream: Upstream, division: Division
    ) -> None:
        self.call, self.shifted, self.upstream, self.division = call, shifted, upstream, division
        self.count = division.units
        self._axes = division.axes if self.count > 1 else ()
        self.parts = [_moved(call.inputs[place], self._axes) for place in shifted]
        self._widths = [part.numel() // self.count for part in self.parts]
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
        return self._output_table([output.to(self.x.device, dtype) for output in outputs])

    @functools.cached_property
    def weights(self) -> Tensor:
        """Of the outputs in a score. They are the upstream gradients, where those are finite."""
        if not math.isfinite(self.upstream.peak):
            return self._upstream_table.nan_to_num(0, 0, 0)
        return self._upstream_table / self._divisor

    @functools.cached_property
    def _upstream_table(self) -> Tensor:
        return self._output_table([g.to(self.y) for g in self.upstream.gradients.values()])

    def _output_table(self, outputs: Sequence[Tensor]) -> Tensor:
        return self.table([*map(_moved, outputs, self.division.output_axes)] or outputs)

    def table(self, tensors: Sequence[Tensor]) -> Tensor:
        """Of tensors whose units lead."""
        rows = [tensor.reshape(self.count, -1) for tensor in tensors]
        return rows[0] if len(rows) == 1 else torch.cat(rows, 1)

    def split(self, table: Tensor) -> list[Tensor]:
        """From a table to tensors like the shifted inputs."""
        by_input = zip(
            table.split(self._widths, 1) if self._widths[1:] else [table], self.parts, strict=True
        )
        moved = (own.reshape(part.shape).to(part.dtype) for own, part in by_input)
        return [_moved(part, self._axes, back=True).contiguous() for part in moved]

    def gradients(self, of_scores: Tensor) -> list[Tensor]:
        """Of the inputs. A unit whose upstream gradient is not finite gets NaN, as in autograd."""
        if not math.isfinite(self.upstream.peak):
            return self.split(of_scores + (0 * self._upstream_table).sum(1, keepdim=True))
        return self.split(of_scores.mul_(self._divisor))

    def of_gradient(self, gradient: Tensor) -> Tensor:
        """The inverse of `gradients`, for a lone input."""
        return self.table([_moved(gradient, self._axes)]) / self._divisor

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
        checked = [self._checked(results[i], exact[i]) for i in self.upstream.gradients]
        y = self._output_table(checked) - self.y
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


class Watch(FunctionMode):
    """What the torch calls inside `fun` show."""

    def __init__(self) -> None:
        super().__init__()
        self.largest = 0  # the elements of a result
        self.reads_trainable = False

    def intercept(self, func: Any, args: Sequence[Any], kwargs: dict[str, Any]) -> Any:
        result = func(*args, **kwargs)
        if func not in METADATA and func is not Tensor.detach:
            self.largest = max([self.largest, *(part.numel() for part in leaves([result]))])
            self.reads_trainable |= any(t.requires_grad for t in leaves([*args, *kwargs.values()]))
        return result


class InTurn(Units):
    """The samples of a loss that couples them. A particle takes a call for each, in turn."""

    def __init__(self, units: Units) -> None:
        samples = Division(len(units.parts[0]), (0,))
        super().__init__(units.call, units.shifted, units.upstream, samples)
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
        self._is_faithful &= (found[0] - exact).abs().max() <= 1e-5 * exact.abs().max()
        return found.where(self._is_faithful, math.nan)


def _chunk_of(call: Call) -> int:
    with Watch() as watch:
        call.repeat([[part.clone() for part in call.inputs]], len)
    return math.ceil(_CHUNK / max(1, watch.largest))


class _Trial(NamedTuple):
    point: Tensor
    changes: Tensor  # of the outputs
    failed: Tensor
    leaks: Tensor  # whether the outputs of the spared units changed
    leak: Tensor  # by how much


class IndependenceTest:
    """Shifts most of the units, and watches the results of the rest.

    A test that sees no change proves nothing, so it shifts widely unless `fun` then fails.
    """

    def __init__(self, units: Units, steps: Tensor, spread: Spread, seed: int) -> None:
        self._units, self._steps, self._seed = units, steps, seed
        self._wide = max(spread.size, spread.scale)
        self._narrow = min(spread.size, spread.scale / 10) / 4
        self._first = self._trial(0, self._wide)

    @property
    def is_suspect(self) -> Tensor:
        """Unless this holds, there is no coupling. The caller may read it when it likes."""
        return self._first.failed | self._first.leaks

    def finds_coupling(self) -> bool:
        later = (self._trial(number, self._wide) for number in range(1, _TRIALS))
        for number, trial in enumerate(itertools.chain([self._first], later)):
            if trial.failed:
                trial = self._trial(number, self._narrow)
            if not trial.leaks:
                return False
            if not (noise := self._noise(trial)):
                return not self._is_reshuffled_noise(float(trial.leak))
            if trial.leak < _ABOVE_NOISE * noise:
                return False
        return True

    def _point(self, number: int, size: float) -> tuple[Tensor, Tensor]:
        """Also which units it spares."""
        units = self._units
        source = seeds.generator(units.x.device, self._seed, "test", units.count, number)
        draws = self._steps.new_empty(units.count).uniform_(generator=source)
        spared = draws > (draws.min() + 3 * draws.max()) / 4
        # Shifts with a mean of 0 would nearly cancel in a mean over the batch, and hide it.
        shifts = torch.empty_like(self._steps).uniform_(-2, 4, generator=source)
        return units.x.add(
            shifts.mul_(self._steps.abs().mul_(~spared[:, None])), alpha=size
        ), spared

    def _trial(self, number: int, size: float) -> _Trial:
        units, (point, spared) = self._units, self._point(number, size)
        if (changes := units.differences(point)) is None:
            changes = torch.full_like(units.y, torch.nan)
        failed, sizes = changes.isnan().all(), changes.nan_to_num_(0, 0, 0).abs()
        leak = (sizes * spared[:, None]).sum(0)
        leaks = (leak > _FAINT * sizes.sum(0)).any()
        return _Trial(point, changes, failed, leaks, leak.mean() / spared.sum())

    def _noise(self, trial: _Trial) -> float:
        """How much the two calls that were compared change when they are repeated."""
        again, exact = (self._units.differences(x) for x in (trial.point, self._units.x))
        return max(_mean_size(exact), 0 if again is None else _mean_size(again - trial.changes))

    def _is_reshuffled_noise(self, leak: float) -> bool:
        """A sampler such as Poisson's draws more numbers or fewer as its input changes.

        The later units then get other numbers, and change about as much as under another seed.
        """
        units, call = self._units, self._units.call
        if not any(drawn := call.task.random_state):
            return False
        exact = self._generators_after(units.x)
        points = (self._point(number, self._wide)[0] for number in range(_DRAW_COUNTS))
        if all(self._generators_after(point) == exact for point in points):
            return False
        with started_from(seeds.derive(self._seed, "other numbers"), units.x.device) as seeded:
            state = RandomState._make(own and new for own, new in zip(drawn, seeded, strict=True))
        call = dataclasses.replace(call, task=call.task._replace(random_state=state))
        other = Units(call, units.shifted, units.upstream, units.division)
        return leak < _ABOVE_NOISE * _mean_size(other.differences(units.x))

    def _generators_after(self, point: Tensor) -> RandomState | None:
        inputs, device = self._units.inputs_at(point.clone()), point.device
        return self._units.call.repeat([inputs], lambda _: RandomState.now(device), here=True)[0]


def _mean_size(changes: Tensor | None) -> float:
    return 0.0 if changes is None else float(changes.nan_to_num(0, 0, 0).abs().mean())
