"""SciPy's ways of writing a constraint, read without SciPy, and what it takes to meet one."""

import contextlib
import dataclasses
import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from torch import Tensor

from .._common.checks import warn

# An equality holds within 1e-6, but within this range as a share of its residuals' usual size.
_EQUALITY, _FINEST = 1e-6, 1e-11


@dataclasses.dataclass(frozen=True)
class Constraint:
    """low ≤ matrix · fun(x, *args) ≤ high, where either may be left out."""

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
