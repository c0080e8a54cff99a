"""Whole runs on a plain function."""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from tqdm.auto import tqdm

from .. import _checks, _seeds
from .._bounds import inward, search_box
from .._smoothing.scope import unsmoothed
from . import axes
from .descent import descend
from .objective import Finished, Objective

_FIRST_SIZE = 0.2  # of the box's width
_SMALL_SHARE = 0.15  # of the budget, for small swarms that try single basins


@dataclass(frozen=True)
class Result:
    """The best point `x`, its exact value `fun`, the evaluations used and why they ended."""

    x: Any
    fun: float
    nfev: int
    message: str


def minimize(
    fun: Callable[..., Any],
    x0: Any = None,
    *,
    bounds: Any,
    max_evals: int,
    vectorized: bool = False,
    seed: int | None = None,
    mu: float | None = None,
    numpy: bool = False,
    dtype: torch.dtype = torch.float64,
    xtol: float = 1e-13,
    ftol: float = 1e-11,
    target: float | None = None,
    restarts: int | None = None,
    callback: Callable[[Result], object] | None = None,
    progress: bool = False,
) -> Result:
    """Search a box for the least value of `fun`, with restarted consensus swarms.

    Args:
        fun: maps a `(d,)` tensor to a number, or `(n, d)` to `(n,)` if `vectorized`.
            A NaN or infinite value counts as the worst.
        x0: where the first swarm starts. It is scored too, so the result is never worse.
        bounds: `(low, high)`, each a number or `(d,)`; or, as in SciPy, a list of pairs.
        max_evals: the most points that `fun` is given, smoothed or not.
        seed: `None` draws one from torch's global generator.
        mu: if given, `fun` is called as `fun(x, mu)` with a μ that shrinks from this value
            along with the swarm. `fun(x, 0)` must be the exact objective.
        numpy: give `fun` arrays, and return `x` as one.
        dtype: of the points given to `fun`.
        xtol, ftol: a swarm ends when its spread, as a share of the box, is below `xtol`, or its
            values vary by less than `ftol`.
        target: stop at the first value at or below this.
        restarts: how many swarms may start afresh after the first; `None` spends the whole budget.
        callback: gets the result so far after each batch of points, and stops the search by
            returning true or raising `StopIteration`.
        progress: show a progress bar.
    """
    start = None if x0 is None else torch.as_tensor(x0, dtype=torch.float64, device="cpu").detach()
    if start is not None and (start.ndim != 1 or not len(start)):
        raise ValueError(f"x0 must have shape (d,), got {tuple(start.shape)}")
    low, high = search_box(bounds, None if start is None else len(start))
    if start is not None and not ((low <= start) & (start <= high)).all():
        raise ValueError("x0 lies outside the bounds; move it inside, or widen them")
    _checks.choice("dtype", dtype, (torch.float64, torch.float32))
    low, high = (side.double() for side in inward((low, high), dtype))
    tolerances = {"xtol": _checks.number("xtol", xtol), "ftol": _checks.number("ftol", ftol)}
    if restarts is not None:
        _checks.integer("restarts", restarts, at_least=0)
    generator = _seeds.generator(low.device, _seeds.resolve(seed), "minimize")

    def result(message: str) -> Result:
        x = objective.best_x.to(dtype, copy=True)
        return Result(x.numpy() if numpy else x, objective.best_value, objective.nfev, message)

    def report(objective: Objective) -> None:
        if progress:
            bar.set_postfix(best=objective.best_value, refresh=False)
            bar.update(objective.nfev - bar.n)
        try:
            if callback is not None and callback(result("running")):
                raise StopIteration
        except StopIteration:
            raise Finished("the callback stopped the search") from None
        if target is not None and objective.best_value <= target:
            raise Finished("the target was reached")

    objective = Objective(
        fun,
        (low, high),
        dtype=dtype,
        max_evals=_checks.integer("max_evals", max_evals),
        vectorized=vectorized,
        numpy=numpy,
        mu=None if mu is None else _checks.number("mu", mu),
        report=report,
    )
    with tqdm(total=max_evals, disable=not progress, unit="eval") as bar, torch.no_grad():
        try:
            _search(objective, start, restarts, generator, **tolerances)
            message = "every swarm has settled within xtol or ftol"
        except Finished as reason:
            message = str(reason)
    if objective.best_value == math.inf:
        raise FloatingPointError(
            f"fun was NaN or infinite at all {objective.nfev} points tried; "
            "narrow the bounds to its domain, or pass an x0 inside it"
        )
    return result(message)


@unsmoothed
def _search(
    objective: Objective,
    start: Tensor | None,
    restarts: int | None,
    generator: torch.Generator,
    *,
    xtol: float,
    ftol: float,
) -> None:
    """One swarm, a search along the axes, then ever larger swarms with small ones between."""
    low, high = objective.bounds
    fewest = 4 + int(3 * math.log(len(low)))
    # A larger swarm sees past more local minima, but the budget must let it settle.
    count = min(3 * fewest, max(fewest, objective.max_evals // (50 * len(low))))

    def anywhere() -> Tensor:
        share = torch.rand(len(low), dtype=torch.float64, generator=generator)
        return low + (high - low) * (0.1 + 0.8 * share)

    def swarm(centre: Tensor, size: float, count: int) -> None:
        descend(objective, centre, size, count, generator, xtol=xtol, ftol=ftol)

    if start is not None:
        objective.exact(start.unsqueeze(0))
    swarm(anywhere() if start is None else start, _FIRST_SIZE, count)
    while restarts != 0 and axes.sweep(objective, generator, ftol):
        swarm(objective.best_x, 1e-3, fewest)
    spent_on_small = 0
    for restart in itertools.count() if restarts is None else range(restarts):
        if restart and spent_on_small < _SMALL_SHARE * objective.nfev:
            spent_on_small -= objective.nfev
            shrink = 0.01 ** float(torch.rand((), generator=generator))
            swarm(anywhere(), _FIRST_SIZE * shrink, fewest)
            spent_on_small += objective.nfev
        else:
            count = min(2 * count, 100 * fewest)
            swarm(anywhere(), _FIRST_SIZE, count)
