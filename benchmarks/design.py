"""`minimize` under constraints and with whole numbers, beside SciPy and pycma; and its workers."""

import argparse
import contextlib
import statistics
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import cma
import cocoex
import numpy as np
import torch
from scipy.optimize import NonlinearConstraint, differential_evolution
from scipy.optimize import minimize as local_search

from torch_scbo import minimize

from .bbob import EVALS_PER_DIM, GROUPS, INSTANCES, TARGETS, Done, Fun
from .cec import PROBLEMS, Problem
from .report import publish, store, stored, table

BUDGET, SEEDS = 50_000, range(10)
Box = list[tuple[float, float]]


def _scbo(fun: Fun, g: Callable, box: Box, seed: int) -> None:
    limits = NonlinearConstraint(g, -np.inf, 0)
    minimize(fun, bounds=box, constraints=limits, max_evals=BUDGET, numpy=True, seed=seed)


def _evolution(fun: Fun, g: Callable, box: Box, seed: int) -> None:
    limits = NonlinearConstraint(g, -np.inf, 0)
    differential_evolution(fun, box, constraints=limits, maxiter=10**6, tol=0, rng=seed)


def _slsqp(fun: Fun, g: Callable, box: Box, seed: int) -> None:
    """From one random point after another, and just inside, since it ends on either side."""
    limits = {"type": "ineq", "fun": lambda x: -1e-6 - np.array(g(x))}
    random = np.random.default_rng(seed)
    while True:
        start = random.uniform(*np.transpose(box))
        local_search(fun, start, method="SLSQP", bounds=box, constraints=limits)


def _pycma(fun: Fun, g: Callable, box: Box, seed: int) -> None:
    """Its augmented Lagrangian, restarted with a doubled population."""
    (low, high), random = np.transpose(box).astype(float), np.random.default_rng(seed)
    for restart in range(20):
        options = {"bounds": [low, high], "CMA_stds": high - low, "verbose": -9}
        options |= {"seed": 100 * seed + restart + 1, "popsize_factor": 2**restart}
        start, quiet = random.uniform(low, high), {"logging": 0}
        cma.fmin_con2(fun, start, 0.2, g, kwargs_confit=quiet, options=options)


CONSTRAINED = {
    "minimize": _scbo,
    "SciPy differential evolution": _evolution,
    "SciPy SLSQP, restarts": _slsqp,
    "pycma, restarts": _pycma,
}


def points_to_solve(solver: Callable, problem: Problem, seed: int) -> float:
    """How many points it tries, with either function, until one is feasible and within 0.1%."""
    (low, high), seen, solved = np.transpose(problem.bounds), set(), False

    def watched(function: Callable) -> Callable:
        def call(x: np.ndarray) -> Any:
            nonlocal solved
            seen.add(x.tobytes())
            close = problem.fun(x) <= problem.optimum + 1e-3 * abs(problem.optimum)
            solved = close and max(*problem.constraints(x), *(low - x), *(x - high)) <= 0
            if solved or len(seen) == BUDGET:
                raise Done
            return function(x)

        return call

    with contextlib.suppress(Done), warnings.catch_warnings(action="ignore"):
        solver(watched(problem.fun), watched(problem.constraints), problem.bounds, seed)
    return len(seen) if solved else float("inf")


def constrained(solver: str) -> list[str]:
    def cell(problem: Problem) -> str:
        counts = [points_to_solve(CONSTRAINED[solver], problem, seed) for seed in SEEDS]
        solved = [count for count in counts if count <= BUDGET]
        return f"{len(solved)} ({statistics.median(solved):,.0f})" if solved else "0"

    return [cell(problem) for problem in PROBLEMS.values()]


def _mixed_scbo(fun: Fun, box: np.ndarray, whole: np.ndarray, seed: int) -> None:
    budget = EVALS_PER_DIM * len(box)
    minimize(fun, bounds=box, integrality=whole, max_evals=budget, numpy=True, seed=seed)


def _mixed_evolution(fun: Fun, box: np.ndarray, whole: np.ndarray, seed: int) -> None:
    for restart in range(100):  # it ends once its whole population agrees
        random = np.random.default_rng([seed, restart])
        differential_evolution(fun, box, integrality=whole, maxiter=10**6, tol=0, rng=random)


def _mixed_pycma(fun: Fun, box: np.ndarray, whole: np.ndarray, seed: int) -> None:
    (low, high), random = box.T, np.random.default_rng(seed)
    options = {"bounds": [low, high], "CMA_stds": high - low + whole, "verbose": -9, "seed": seed}
    options["integer_variables"] = np.flatnonzero(whole).tolist()
    cma.fmin2(fun, lambda: random.uniform(low, high), 0.2, options, restarts=20)


MIXED = {
    "minimize": _mixed_scbo,
    "SciPy differential evolution": _mixed_evolution,
    "pycma, restarts": _mixed_pycma,
}


def _mixed_problems(instances: range) -> Iterator[tuple[Any, float]]:
    """With their least values, for which COCO can only write the minimiser to a file."""
    options = f"instances:{instances[0]}-{instances[-1]}", "dimensions:10"
    suites = (cocoex.Suite("bbob-mixint", *options) for _ in range(2))
    for problem, twin in zip(*suites, strict=True):
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            twin._best_parameter("print")
            least = twin(np.loadtxt("._bbob_problem_best_parameter.txt"))
        yield problem, least


def targets_reached(solver: Callable, problem: Any, least: float) -> float:
    def fun(x: np.ndarray) -> float:
        value = problem(x)
        spent = problem.evaluations == EVALS_PER_DIM * problem.dimension
        if spent or value - least <= TARGETS[-1]:
            raise Done
        return value

    box = np.stack([problem.lower_bounds, problem.upper_bounds], 1)
    whole = np.arange(problem.dimension) < problem.number_of_integer_variables
    with contextlib.suppress(Done), warnings.catch_warnings(action="ignore"):
        solver(fun, box, whole, 100 * problem.id_instance + problem.id_function)
    return float((problem.best_observed_fvalue1 - least <= TARGETS).mean())


def mixed(solver: str, instances: range = INSTANCES) -> list[str]:
    shares: dict[int, list[float]] = {}
    for problem, least in _mixed_problems(instances):
        share = targets_reached(MIXED[solver], problem, least)
        shares.setdefault(problem.id_function, []).append(share)
    groups = [shares, *GROUPS.values()]
    return [f"{np.mean([shares[function] for function in group]):.3f}" for group in groups]


def _slow_sphere(x: np.ndarray) -> float:
    """About 20 ms of Python."""
    return float(x @ x) + 0 * sum(n * n for n in range(500_000))


def workers() -> str:
    def seconds(count: int) -> float:
        start = time.perf_counter()
        minimize(_slow_sphere, bounds=[(-5, 5)] * 5, max_evals=400, numpy=True, workers=count)
        return time.perf_counter() - start

    one, two = np.median([[seconds(1), seconds(2)] for _ in range(3)], 0)
    return (
        f"400 evaluations of pure Python take {one:.1f} s with one worker and {two:.1f} s with "
        f"two, which is {one / two:.2f} times as fast."
    )


def main() -> None:
    parts = {
        "constrained": (constrained, CONSTRAINED, PROBLEMS),
        "mixed-integer": (mixed, MIXED, ["all", *GROUPS]),
    }
    parser = argparse.ArgumentParser(description=__doc__)
    names = [*parts, "workers"]
    parser.add_argument("--parts", nargs="+", default=names, choices=names)
    parser.add_argument("--solvers", nargs="*", default=list(CONSTRAINED), choices=CONSTRAINED)
    parser.add_argument("--update-docs", action="store_true")
    args = parser.parse_args()
    torch.set_num_threads(1)
    results = stored("design")
    for part in args.parts:
        if part == "workers":
            publish(part, workers(), update_docs=args.update_docs)
            continue
        measure, solvers, columns = parts[part]
        cells = results.setdefault(part, {})
        cells |= {solver: measure(solver) for solver in solvers if solver in args.solvers}
        store("design", results)
        rows = [[solver, *cells[solver]] for solver in solvers if solver in cells]
        publish(part, table(["", *columns], rows), update_docs=args.update_docs)


if __name__ == "__main__":
    main()
