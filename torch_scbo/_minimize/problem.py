"""A problem as the user states it: the variables, the function and the constraints."""

import contextlib
import dataclasses
import inspect
import itertools
import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._common import checks, seeds
from .._common.checks import warn
from .._common.modes import scope, within
from .._common.workers import Workers
from .._particles.bounds import Bounds, inward, search_box

_REACH = 2.5  # how far an open side is first searched, in sizes of the point or in its units


class Space:
    """The search moves the free variables alone, as float64 `places`."""

    def __init__(self, bounds: Any, x0: Any, integrality: Any, dtype: torch.dtype) -> None:
        checks.choice("dtype", dtype, (torch.float64, torch.float32))
        start = None if x0 is None else _vector(x0)
        low, high = search_box(bounds, None if start is None else len(start))
        if start is None and not (high - low).isfinite().all():
            raise ValueError("without x0 the bounds must be finite; pass x0, or close every side")
        if start is not None:
            _check_inside(start, (low, high), x0)
        self.dtype, self._integers = dtype, _mask(integrality, len(low))
        low, high = (side.double() for side in inward((low, high), dtype))
        low, high = (
            low.where(~self._integers, low.ceil()),
            high.where(~self._integers, high.floor()),
        )
        if (low > high).any():
            index = int((low > high).nonzero()[0])
            raise ValueError(f"no whole number lies within the bounds of variable {index}")
        self._limits, self._free = (low, high), low < high
        self.integers = self._integers[self._free]
        self.length, self.dim = len(low), len(self.integers)  # of a point, and of a place
        # The first and the last whole number own as wide a stretch as the others.
        self.bounds = low[self._free] - self.integers / 2, high[self._free] + self.integers / 2
        self.start = None if start is None else start.clamp(low, high)[self._free]
        self.middle = (self.bounds[0] + self.bounds[1]) / 2 if self.start is None else self.start
        self.units = torch.ones_like(self.middle)  # until a search finds smaller ones

    def points(self, places: Tensor) -> Tensor:
        """What the user's functions are given."""
        points = self._limits[0].repeat(len(places), 1)
        points[:, self._free] = places.where(~self.integers, places.round() + 0.0)  # not −0
        return points.clamp_(*self._limits).to(self.dtype)

    def places(self, points: Tensor) -> Tensor:
        return points[..., self._free].double()

    def region(self, around: Tensor) -> Bounds:
        """The bounds, with open sides closed at a fair distance from a place."""
        (low, high), reach = self.bounds, _REACH * around.abs().maximum(self.units)
        return low.where(low.isfinite(), around - reach), high.where(
            high.isfinite(), around + reach
        )

    def outwards(self, place: Tensor) -> Iterator[np.ndarray]:
        """The points whose whole numbers lie in ever larger boxes around a place's own."""
        (point,), (low, high) = self.points(place[None]).numpy(), (s.numpy() for s in self._limits)
        for reach in (2**power * self._integers.numpy() for power in range(53)):
            first, last = np.maximum(low, point - reach), np.minimum(high, point + reach)
            sides = [
                np.arange(a, b + 0.5, dtype=point.dtype) for a, b in zip(first, last, strict=True)
            ]
            yield from (np.array(values) + 0 for values in itertools.product(*sides))
            if ((first == low) & (last == high))[self._integers.numpy()].all():
                return

    def description(self) -> dict[str, Any]:
        return {
            "bounds": [side.tolist() for side in self._limits],
            "x0": None if self.start is None else self.start.tolist(),
            "integrality": self._integers.tolist(),
            "dtype": str(self.dtype),
        }


def _vector(x0: Any) -> Tensor:
    start = torch.as_tensor(x0, dtype=torch.float64, device="cpu").detach()
    if start.ndim != 1 or not len(start):
        raise ValueError(f"x0 must have shape (d,), got {tuple(start.shape)}")
    if not start.isfinite().all():
        raise ValueError(f"x0 must be finite, got {x0!r}")
    return start


def _check_inside(start: Tensor, bounds: Bounds, x0: Any) -> None:
    """A point on a wall may miss it by the rounding of either."""
    coarse = isinstance(x0, Tensor) and x0.is_floating_point() and x0.itemsize < 4
    rounding = torch.finfo(x0.dtype if coarse else torch.float32).eps
    if not torch.allclose(start, start.clamp(*bounds), rtol=rounding, atol=0):
        raise ValueError("x0 lies outside the bounds; move it inside, or widen them")


def _mask(integrality: Any, dim: int) -> Tensor:
    mask = torch.as_tensor(False if integrality is None else integrality, device="cpu")
    if mask.shape not in ((), (1,), (dim,)) or not ((mask == 0) | (mask == 1)).all():
        raise ValueError(
            f"integrality must be true or false for each of the {dim} variables, or for all at "
            f"once; got {integrality!r}"
        )
    return mask.bool().expand(dim)


# The user's function and constraints as one call, which a worker process can be sent.

# An equality holds within 1e-6, but within this range as a share of its residuals' usual size.
_EQUALITY, _FINEST = 1e-6, 1e-11


@dataclasses.dataclass(frozen=True)
class Constraint:
    """low ≤ matrix · fun(x, *args) ≤ high, from any of SciPy's ways of writing that."""

    low: np.ndarray
    high: np.ndarray
    fun: Callable[..., Any] | None = None
    args: Sequence[Any] = ()
    matrix: Any = None
    guards: Any = False  # SciPy's `keep_feasible`: where it fails, the objective is not called

    def residuals(self, values: Any) -> np.ndarray:
        """For each component of what `fun` gave, how far it lies below `low` and above `high`."""
        if values is None:
            raise TypeError("a constraint's fun returned None; it must return its value")
        values = np.array(values.tolist() if isinstance(values, Tensor) else values)
        if values.dtype == bool:
            raise TypeError(
                "a constraint's fun returned true or false; return a number that tells by how "
                "much, such as limit - x[0] rather than x[0] <= limit"
            )
        values = np.ravel(values if self.matrix is None else self.matrix @ values).astype(float)
        if self.low.size not in (1, values.size):
            raise ValueError(f"a constraint has {self.low.size} limits, but {values.size} values")
        values = values.clip(-1e300, 1e300)
        return np.stack([self.low - values, values - self.high], 1)


def parse(constraints: Any, dim: int) -> list[Constraint]:
    if constraints is None:
        return []
    listed = constraints if isinstance(constraints, list | tuple | set) else [constraints]
    return [_from_dict(c) if isinstance(c, Mapping) else _from_object(c, dim) for c in listed]


def _from_dict(given: Mapping[str, Any]) -> Constraint:
    kind = str(given.get("type")).lower()
    if kind not in ("eq", "ineq") or not callable(given.get("fun")):
        raise ValueError(
            'a constraint\'s dict needs a "fun", and a "type" of "eq" for fun(x) == 0 or "ineq" '
            f"for fun(x) >= 0; got {given!r}"
        )
    high = np.array([0.0 if kind == "eq" else np.inf])
    return Constraint(np.zeros(1), high, given["fun"], _dict_arguments(given))


def _dict_arguments(given: Mapping[str, Any]) -> tuple[Any, ...]:
    """SciPy unpacks any sequence. An array that the function can only take whole stays whole."""
    args = given.get("args", ())
    with contextlib.suppress(TypeError, ValueError):
        if not isinstance(args, str | Mapping):
            inspect.signature(given["fun"]).bind(None, *(unpacked := tuple(args)))
            return unpacked
    return arguments(args)


def _from_object(given: Any, dim: int) -> Constraint:
    if not (hasattr(given, "lb") and hasattr(given, "ub")):
        raise TypeError(
            "a constraint must be SciPy's LinearConstraint, NonlinearConstraint or Bounds, or a "
            f'dict such as {{"type": "ineq", "fun": g}} for g(x) >= 0; got {given!r}'
        )
    low, high = (side.astype(float).ravel() for side in np.broadcast_arrays(given.lb, given.ub))
    if not ((low <= high) & (low < np.inf) & (high > -np.inf)).all():
        raise ValueError(f"a constraint must have lb <= ub, got {low} and {high}")
    matrix = getattr(given, "A", None)
    if matrix is not None and np.shape(matrix)[-1] != dim:
        raise ValueError(f"a LinearConstraint needs {dim} columns, got shape {np.shape(matrix)}")
    guards = getattr(given, "keep_feasible", False)
    if (guards & (low == high)).any():
        warn(
            "SCBO: keep_feasible cannot hold for an equality, so fun is also called where that "
            "fails. Solve the equality for one variable, or widen it into a range."
        )
    guards = guards & (low < high)
    return Constraint(low, high, getattr(given, "fun", None), matrix=matrix, guards=guards)


def arguments(args: Any) -> tuple[Any, ...]:
    return tuple(args) if isinstance(args, tuple | list) else (args,)


def violations(residuals: np.ndarray) -> np.ndarray:
    """From `(..., m, 2)` to `(..., m)`. A constraint that is NaN is violated without limit."""
    worst = residuals.max(-1, initial=0)
    return np.where(np.isnan(worst), np.inf, worst)


def tolerances(old: np.ndarray | None, residuals: np.ndarray, rounding: float) -> np.ndarray:
    """For each constraint, from the residuals of the first scattered points.

    An inequality has none. It shows itself once its residuals are finite and do not cancel.
    """
    if old is None:
        found = violations(residuals)
        size = np.median(np.where(np.isfinite(found), found, 1), 0)
        old = np.maximum(_EQUALITY * size.clip(max=1), max(_FINEST, 4 * rounding) * size)
    return old * (np.nan_to_num(residuals.sum(-1), nan=0) == 0).all(0)


class Batch(NamedTuple):
    points: np.ndarray
    mu: float | None
    home: int  # the process that asks
    seed: int  # for any other, which would else repeat its siblings' random draws


@dataclasses.dataclass(frozen=True)
class Functions:
    fun: Callable[..., Any]
    args: Sequence[Any]
    constraints: Sequence[Constraint]
    vectorized: bool
    numpy: bool
    catch: tuple[type[Exception], ...]

    @torch.no_grad()  # a worker has its own setting
    def __call__(self, batch: Batch) -> list[np.ndarray]:
        """A row for each point: its value, then the constraints' residuals unless one failed."""
        points, mu = batch.points, batch.mu
        if os.getpid() != batch.home:
            seeds.seed_globals(batch.seed)
        if not self.constraints:
            return list(self._values(points, mu)[:, None])
        residuals, allowed = zip(*map(self._residuals, points), strict=True)
        values = np.full(len(points), np.inf)
        if (chosen := np.array(allowed)).any():
            values[chosen] = self._values(points[chosen], mu)
        return [np.append(value, row) for value, row in zip(values, residuals, strict=True)]

    def _residuals(self, x: np.ndarray) -> tuple[np.ndarray, bool]:
        """And whether `fun` may be called there."""
        parts, allowed = [], True
        for constraint in self.constraints:
            try:
                values = (
                    x if constraint.fun is None else constraint.fun(self._copy(x), *constraint.args)
                )
            except self.catch:
                return np.empty(0), False
            parts.append(constraint.residuals(values))
            allowed &= not ((violations(parts[-1]) > 0) & constraint.guards).any()
        return np.concatenate(parts), allowed

    def _values(self, points: np.ndarray, mu: float | None) -> np.ndarray:
        given = self._copy(points if self.vectorized else points[0])
        try:
            result = self.fun(given, *(() if mu is None else (mu,)), *self.args)
        except self.catch:
            if len(points) == 1:
                return np.array([np.inf])
            return np.concatenate([self._values(point[None], mu) for point in points])
        return _numbers(result, len(points))

    def _copy(self, points: np.ndarray) -> np.ndarray | Tensor:
        """The user's function may write to it."""
        return points.copy() if self.numpy else torch.from_numpy(points).clone()


def _numbers(result: Any, count: int) -> np.ndarray:
    if result is None:
        raise TypeError("fun returned None; it must return the objective's value")
    values = np.array(result.tolist() if isinstance(result, Tensor) else result, dtype=np.float64)
    if values.shape not in ((count,), (count, 1)) and not values.size == count == 1:
        raise ValueError(
            f"fun must return one number for each point, but gave shape {values.shape} for "
            f"{count}; with vectorized=True it maps (n, d) to (n,), else (d,) to a number"
        )
    return values.reshape(count)


class Calls:
    """Divides a batch of points among the workers."""

    def __init__(self, problem: Functions, workers: Any, seed: int) -> None:
        if scope.active is not None and workers != 1:
            raise ValueError(
                "a smoothing block does not reach the workers; move it into fun, or pass workers=1"
            )
        self.problem, self._seed = problem, seed
        self.workers = Workers(within(scope.active, problem) if workers == 1 else problem, workers)

    def evaluate(
        self,
        points: np.ndarray,
        mu: float | None,
        first: int,
        receive: Callable[[list[np.ndarray]], object],
    ) -> None:
        """Hand the rows for `points`, numbered from `first`, to `receive` as they arrive."""
        parts: Any = points[:, None]
        if self.problem.vectorized:
            parts = np.array_split(points, min(len(points), self.workers.count))
        batches = [
            Batch(part, mu, os.getpid(), seeds.derive(self._seed, "fun", number))
            for number, part in enumerate(parts, first)
        ]
        self.workers.run(
            batches, lambda results: receive([row for rows in results for row in rows])
        )
