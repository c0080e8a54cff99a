"""`minimize` on COCO's 24 BBOB functions and on the paper's five, beside other global searches."""

import argparse
import contextlib
import warnings
from collections.abc import Callable, Sequence
from unittest import mock

import cma
import cocoex
import numpy as np
import torch
from scipy.optimize import differential_evolution
from tqdm import tqdm

import torch_scbo
from torch_scbo import problems

from .paper.runs import succeeded
from .report import publish, store, stored, table

TARGETS = np.logspace(2, -8, 51)
EVALS_PER_DIM = 2000
INSTANCES = range(1, 6)  # the defaults were tuned on instances 11 to 14
GROUPS = {
    "separable": range(1, 6),
    "mild": range(6, 10),
    "ill-conditioned": range(10, 15),
    "multimodal": range(15, 20),
    "weak structure": range(20, 25),
}
Fun = Callable[[np.ndarray], float]


class Done(Exception):
    pass


def scbo(fun: Fun, dim: int, seed: int) -> None:
    budget = EVALS_PER_DIM * dim
    torch_scbo.minimize(fun, bounds=[(-5, 5)] * dim, max_evals=budget, numpy=True, seed=seed)


def scbo_without_axes(fun: Fun, dim: int, seed: int) -> None:
    with mock.patch("torch_scbo._minimize.search.sweep", return_value=False):
        scbo(fun, dim, seed)


def pycma(fun: Fun, dim: int, seed: int) -> None:
    rng = np.random.default_rng(seed)
    options = {"verbose": -9, "seed": seed}
    cma.fmin2(fun, lambda: rng.uniform(-4, 4, dim), 2.0, options, restarts=20)


def scipy_de(fun: Fun, dim: int, seed: int) -> None:
    differential_evolution(fun, [(-5, 5)] * dim, maxiter=10**6, tol=0, rng=seed)


SOLVERS = {
    "minimize": scbo,
    "minimize, no axis search": scbo_without_axes,
    "pycma, restarts": pycma,
    "SciPy differential evolution": scipy_de,
}


def targets_reached(solver: str, function: int, dim: int, instance: int) -> float:
    problem = cocoex.BareProblem("bbob", function, dim, instance)
    optimum, best, used = problem.best_value(), np.inf, 0

    def fun(x: np.ndarray) -> float:
        nonlocal best, used
        value = problem(x)
        best, used = min(best, value - optimum), used + 1
        if used == EVALS_PER_DIM * dim or best <= TARGETS[-1]:
            raise Done
        return value

    with contextlib.suppress(Done), warnings.catch_warnings(action="ignore"):
        SOLVERS[solver](fun, dim, 100 * instance + function)
    return float((best <= TARGETS).mean())


def shares(solver: str, dim: int, instances: Sequence[int] = INSTANCES) -> list[float]:
    """For each function, the share of the targets reached."""
    return [
        float(np.mean([targets_reached(solver, function, dim, i) for i in instances]))
        for function in tqdm(range(1, 25), f"{solver}, d = {dim}", leave=False, disable=None)
    ]


def shifted_successes(problem: problems.Problem, runs: int = 100) -> int:
    """Runs that meet the paper's rule within 24,000 evaluations. Each stops once it does."""
    generator, successes = torch.Generator().manual_seed(0), 0
    for seed in range(runs):
        shifted = problem.shifted(6 * torch.rand(2, generator=generator) - 3)
        result = torch_scbo.minimize(
            shifted,
            bounds=[(-5, 5)] * 2,
            max_evals=24_000,
            vectorized=True,
            seed=seed,
            callback=lambda so_far: succeeded(problem, so_far.fun),
        )
        successes += succeeded(problem, float(shifted(result.x)))
    return successes


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--solvers", nargs="*", default=list(SOLVERS), choices=SOLVERS)
    parser.add_argument("--update-docs", action="store_true")
    args = parser.parse_args()
    torch.set_num_threads(1)
    results, dims = stored("bbob"), ("5", "10", "20")
    for solver in args.solvers:
        results[solver] = {dim: np.round(shares(solver, int(dim)), 4).tolist() for dim in dims}
        store("bbob", results)

    rows = [
        [solver]
        + [f"{np.mean(by_dim[dim]):.3f}" for dim in dims]
        + [f"{np.mean([by_dim['10'][f - 1] for f in group]):.2f}" for group in GROUPS.values()]
        for solver, by_dim in results.items()
    ]
    header = ["", *(f"d = {dim}" for dim in dims), *GROUPS]
    publish("bbob", table(header, rows), update_docs=args.update_docs)
    five = [problems.f1, problems.f2, problems.f3, problems.f4, problems.f5]
    counts = ["successes in 100", *map(shifted_successes, five)]
    publish("shifted", table(["", *(f.name for f in five)], [counts]), update_docs=args.update_docs)


if __name__ == "__main__":
    main()
