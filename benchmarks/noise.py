"""`minimize(noisy=True)` beside pycma's noise handling, by the true value at the returned point."""

import argparse
import itertools
import warnings
from typing import Any

import cma
import numpy as np
import torch
from cma import bbobbenchmarks
from tqdm import tqdm

from torch_scbo import minimize

from .bbob import EVALS_PER_DIM, TARGETS
from .report import publish, store, stored, table

DIMS, INSTANCES = (5, 10), range(1, 4)  # the defaults were tuned on instances 11 and 12
# COCO's noisy functions have numbers from 101. A few of its exact ones get noise of deviation 1.
GROUPS = {
    "moderate": range(101, 107),
    "Gaussian": range(107, 131, 3),
    "uniform": range(108, 131, 3),
    "Cauchy": range(109, 131, 3),
    "additive": (1, 2, 6, 8, 10, 15),
}


class Noisy:
    def __init__(self, number: int, instance: int) -> None:
        self._function = getattr(bbobbenchmarks, f"F{number}")(instance)
        self._added = float(number < 100)

    def __call__(self, x: np.ndarray) -> Any:
        return self._function.evaluate(x) + self._added * np.random.normal(size=np.shape(x)[:-1])

    def true_gap(self, x: np.ndarray) -> float:
        return self._function._evalfull(x)[1] - self._function.fopt


def scbo(fun: Noisy, dim: int, seed: int) -> tuple[np.ndarray, bool | None]:
    """Also tells whether the reported value is within three standard errors of the true mean."""
    options = {"max_evals": EVALS_PER_DIM * dim, "vectorized": True, "numpy": True, "seed": seed}
    result = minimize(fun, bounds=[(-5, 5)] * dim, noisy=True, **options)
    mean = fun(np.tile(result.x, (50_000, 1))).mean()
    return result.x, bool(abs(result.fun - mean) <= 3 * result.stderr + 1e-12 * abs(mean))


def pycma(fun: Noisy, dim: int, seed: int, swarm: int, repeats: int) -> tuple[np.ndarray, None]:
    random, handler = np.random.default_rng(seed), cma.NoiseHandler(dim, [1, 1, repeats])
    options = {"verbose": -9, "seed": seed, "popsize_factor": swarm}
    options["maxfevals"] = EVALS_PER_DIM * dim
    _, strategy = cma.fmin2(
        None,
        lambda: random.uniform(-4, 4, dim),
        2.0,
        options,
        restarts=20,
        noise_handler=handler,
        parallel_objective=lambda points: list(fun(np.array(points))),
    )
    return strategy.result.xfavorite, None


SOLVERS = {
    "minimize": (scbo, {}),
    "pycma": (pycma, {"swarm": 15, "repeats": 1}),
}


def measure(solver: str, dim: int, instances: range = INSTANCES, **setting: int) -> dict[str, Any]:
    """For each group and run: the share of the targets reached, and if the error was honest."""
    solve, chosen = SOLVERS[solver]
    runs: dict[str, list[tuple[float, bool | None]]] = {group: [] for group in GROUPS}
    for group, instance in itertools.product(GROUPS, instances):
        for number in GROUPS[group]:
            fun, seed = Noisy(number, instance), 1000 * instance + number
            np.random.seed(seed)
            with warnings.catch_warnings(action="ignore"):
                x, is_honest = solve(fun, dim, seed, **chosen | setting)
            runs[group].append((round(np.mean(fun.true_gap(x) <= TARGETS), 3), is_honest))
    return runs


def scores() -> str:
    def row(name: str, runs: dict[str, Any], column: int, form: str) -> list[str]:
        of_coco = [run for group in GROUPS if group != "additive" for run in runs[group]]
        cells = (np.mean([run[column] for run in each]) for each in (of_coco, *runs.values()))
        return [name, *(f"{cell:{form}}" for cell in cells)]

    results, cases = stored("noise"), itertools.product(DIMS, SOLVERS)
    rows = [row(f"{name}, d = {d}", results[name][str(d)], 0, ".3f") for d, name in cases]
    ours = {group: [r for d in results["minimize"].values() for r in d[group]] for group in GROUPS}
    rows.append(row("`fun` within three standard errors", ours, 1, ".0%"))
    return table(["", "all of COCO's", *GROUPS], rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--solvers", nargs="*", default=list(SOLVERS), choices=SOLVERS)
    parser.add_argument("--update-docs", action="store_true")
    args = parser.parse_args()
    torch.set_num_threads(1)
    for solver in tqdm(args.solvers):
        store("noise", stored("noise") | {solver: {dim: measure(solver, dim) for dim in DIMS}})
    publish("noise", scores(), update_docs=args.update_docs)
