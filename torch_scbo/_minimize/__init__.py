"""Whole runs on a plain function."""

import contextlib
import math
import os
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from tqdm.auto import tqdm

from .._common import checks, seeds
from .._common.modes import unsmoothed
from .journal import Journal
from .objective import Finished, Objective
from .problem import Calls, Functions, Space, arguments, parse
from .search import NoisySearch, Search, choices_for


@dataclass(frozen=True)
class Result:
    """What `minimize` found.

    Attributes:
        x: the best feasible point; with none, the one that misses by the least.
        fun: its exact value; with `noisy=True`, a mean of fresh values there.
        nfev: how many points were scored.
        message: why the search ended.
        success: whether `x` meets the constraints.
        constr_violation: by how much it misses the worst of them.
        minima: a row for each distinct feasible minimum on which a swarm settled, best first.
            Two are distinct if a higher or infeasible point lies between them. A swarm that the
            budget cuts short adds none, so this may be empty, or lack `x`.
        stderr: with `noisy=True`, the standard error of `fun`.

    Examples:
        >>> minimize(lambda x: x.sum(), bounds=[(0, 1)], max_evals=50).nfev
        50
    """

    x: Any
    fun: float
    nfev: int
    message: str
    success: bool = True
    constr_violation: float = 0.0
    minima: Any = None
    stderr: float | None = None


def minimize(
    fun: Callable[..., Any],
    x0: Any = None,
    *,
    bounds: Any = None,
    max_evals: int | None = None,
    max_time: float | None = None,
    args: Any = (),
    constraints: Any = (),
    integrality: Any = None,
    noisy: bool = False,
    catch: Any = (),
    workers: int | Callable[..., Any] = 1,
    checkpoint: str | os.PathLike[str] | None = None,
    vectorized: bool = False,
    seed: int | None = None,
    mu: float | None = None,
    numpy: bool = False,
    dtype: torch.dtype = torch.float64,
    xtol: float = 1e-13,
    ftol: float | None = None,
    target: float | None = None,
    restarts: int | None = None,
    callback: Callable[[Result], object] | None = None,
    progress: bool = False,
) -> Result:
    """Search for the least value of `fun`, with restarted consensus swarms.

    An exception that ends the search, Ctrl-C included, has the result so far as its `result`.

    Args:
        fun: maps a `(d,)` tensor to a number, or `(n, d)` to `(n,)` if `vectorized`.
            A NaN or infinite value counts as the worst.
        x0: where the first swarm starts. It is scored too, so the result is never worse.
        bounds: `(low, high)`, each a number or `(d,)`; a list of pairs; or SciPy's `Bounds`.
            `low == high` fixes a variable. With `x0`, any side may be None or infinite.
        max_evals: the most points to score. Give this, `max_time` or `restarts`.
        max_time: in seconds. It is checked after each point, or each batch if `vectorized`.
        args: further arguments of `fun`, after the point and any μ.
        constraints: SciPy's `LinearConstraint`, `NonlinearConstraint` or dicts. Their functions
            get one point at a time.
        integrality: true for each variable that must be a whole number.
        noisy: `fun` gives another value at each call, and its mean is to be minimised.
        catch: exception types that give one point the worst value, rather than end the search.
            If a `vectorized` call raises one, its points are tried again one by one.
        workers: a number of processes, −1 for one a processor, or a function like `map`.
        checkpoint: a file that records the search, and from which the same call resumes.
        vectorized: give `fun` a batch of points at a time.
        seed: `None` draws one from torch's global generator.
        mu: if given, `fun` is called as `fun(x, mu)` with a μ that shrinks from this value
            along with the swarm. `fun(x, 0)` must be the exact objective.
        numpy: give the functions arrays, and return arrays.
        dtype: of the points given to them.
        xtol: a swarm has settled when its spread is this share of the box.
        ftol: or when its values vary by this much. By default that follows their own scale.
        target: stop at the first feasible value at or below this.
        restarts: how many swarms may start afresh after the first; `None` spends the whole budget.
        callback: gets the result so far after each batch of points, and stops the search by
            returning true or raising `StopIteration`.
        progress: show a progress bar.

    Examples:
        >>> result = minimize(lambda x: (x - 1).abs().sum(), bounds=[(-5, 5)] * 2, max_evals=2000)
        >>> result.x.round(decimals=3).tolist()
        [1.0, 1.0]
    """
    if max_evals is None and max_time is None and restarts is None:
        raise TypeError("minimize needs a limit; pass max_evals, max_time or restarts")
    budget = math.inf if max_evals is None else checks.integer("max_evals", max_evals)
    seconds = math.inf if max_time is None else checks.number("max_time", max_time)
    restarts = None if restarts is None else checks.integer("restarts", restarts, at_least=0)
    mu = None if mu is None else checks.number("mu", mu)
    checks.choice("noisy", noisy, (True, False))
    xtol = checks.number("xtol", xtol)
    ftol = None if ftol is None else checks.number("ftol", ftol)
    space = unsmoothed(Space)(bounds, x0, integrality, dtype)
    rules, catch = parse(constraints, space.length), checks.exception_types("catch", catch)
    problem = Functions(fun, arguments(args), rules, vectorized, numpy, catch)
    calls = Calls(problem, workers, resolved := seeds.resolve(seed))
    choices = {"seed": resolved, **choices_for(space.dim, budget, calls.workers.count)}

    def report() -> None:
        if progress:
            bar.set_postfix(best=search.best.value, refresh=False)
            bar.update(objective.spent - bar.n)
        if callback and not objective.is_replaying and _stops(callback, _result(search, numpy)):
            raise Finished("the callback stopped the search")
        if target is not None and not search.best.excess and search.best.value <= target:
            raise Finished("the target was reached")

    with contextlib.ExitStack() as stack, contextlib.closing(calls.workers), torch.no_grad():
        journal = None
        if checkpoint is not None:
            same = {**space.description(), "mu": mu, "xtol": xtol, "ftol": ftol, "noisy": noisy}
            same |= {} if seed is None else {"seed": choices["seed"]}
            journal = stack.enter_context(contextlib.closing(Journal(checkpoint, same, choices)))
            choices = journal.choices
        bar = stack.enter_context(tqdm(total=max_evals, disable=not progress, unit="eval"))
        limits: dict[str, Any] = {"max_evals": budget, "max_time": seconds, "report": report}
        search: Search
        if noisy:
            objective = Objective(space, calls, journal, mu=mu, noisy=True)
            search = NoisySearch(objective, xtol=xtol, ftol=ftol, **limits, **choices)
        else:
            objective = Objective(space, calls, journal, mu=mu, **limits)
            search = Search(objective, xtol=xtol, ftol=ftol, **choices)
        return _run(search, restarts, numpy)


def _stops(callback: Callable[[Result], object], so_far: Result) -> bool:
    try:
        return bool(callback(so_far))
    except StopIteration:
        return True


def _run(search: Search, restarts: int | None, numpy: bool) -> Result:
    objective = search.objective
    try:
        search.run(restarts)
        message = "every swarm has settled within xtol or ftol"
    except Finished as reason:
        message = str(reason)
    except BaseException as error:
        if search.best.excess < math.inf:
            so_far = _result(search, numpy, "the search was interrupted")
            vars(error).setdefault("result", so_far)
            error.add_note(
                f"minimize: the best of {so_far.nfev} points was x = {so_far.x.tolist()}, with fun "
                f"= {so_far.fun!r}. This exception's `result` has it too."
            )
        raise
    if search.best.excess == math.inf:
        raise FloatingPointError(
            f"fun or a constraint was NaN or infinite at all {objective.spent} points tried, or "
            "raised a type in catch, which a run without catch would show; narrow the bounds to "
            "its domain, or pass an x0 inside it"
        )
    objective.confirm_best()
    return _result(search, numpy, message)


@unsmoothed
def _result(search: Search, numpy: bool, message: str = "running") -> Result:
    objective, best = search.objective, search.best
    points = (objective.space.points(p) for p in (best.place[None], search.minima.places()))
    (x,), minima = (part.numpy() if numpy else part for part in points)
    if 0 < best.excess < math.inf:
        message = f"no feasible point was found, and x misses by the least; {message}"
    outcome = not best.excess, best.violation, minima, search.stderr
    return Result(x, best.value, objective.spent, message, *outcome)
