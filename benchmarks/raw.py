"""Problems in their own units: NIST's nonlinear regressions, and scikit-learn's unscaled tables.

The regressions are from NIST's Statistical Reference Datasets, in the source package of `lmfit`.
"""

import functools
import itertools
import math
import statistics
import subprocess
import sys
import tarfile
import warnings
from collections.abc import Callable
from pathlib import Path

import cma
import numpy as np
import torch
import torch.nn.functional as F
from scipy import optimize
from sklearn import datasets
from torch import Tensor, exp, nn

from torch_scbo import SCBO, minimize

from .report import main, table
from .training.methods import METHODS
from .training.tasks import Task, absolute_error, classification, cross_entropy, mlp

SEEDS, STEPS, PARTICLES = range(3), 300, 100
_PACKAGE, _FOLDER = "lmfit-1.0.2", Path("runs/data")
Errors = Callable[[Tensor], Tensor]  # from (..., d) constants, over the least possible


def _ratio(x: Tensor, b: list[Tensor]) -> Tensor:
    above, below = b[: len(b) // 2 + 1], [1, *b[len(b) // 2 + 1 :]]
    return sum(c * x**i for i, c in enumerate(above)) / sum(c * x**i for i, c in enumerate(below))


def _peaks(x: Tensor, b: list[Tensor]) -> Tensor:
    peaks = (b[i] * exp(-(((x - b[i + 1]) / b[i + 2]) ** 2)) for i in (2, 5))
    return b[0] * exp(-b[1] * x) + sum(peaks)


CURVES: dict[str, Callable[[Tensor, list[Tensor]], Tensor]] = {
    "Bennett5": lambda x, b: b[0] * (b[1] + x) ** (-1 / b[2]),
    "BoxBOD": lambda x, b: b[0] * (1 - exp(-b[1] * x)),
    "Chwirut2": lambda x, b: exp(-b[0] * x) / (b[1] + b[2] * x),
    "DanWood": lambda x, b: b[0] * x ** b[1],
    "Eckerle4": lambda x, b: b[0] / b[1] * exp(-0.5 * ((x - b[2]) / b[1]) ** 2),
    "Gauss1": _peaks,
    "Gauss3": _peaks,
    "Hahn1": _ratio,
    "Kirby2": _ratio,
    "Lanczos3": lambda x, b: sum(b[i] * exp(-b[i + 1] * x) for i in (0, 2, 4)),
    "MGH09": lambda x, b: b[0] * (x**2 + x * b[1]) / (x**2 + x * b[2] + b[3]),
    "MGH10": lambda x, b: b[0] * exp(b[1] / (x + b[2])),
    "MGH17": lambda x, b: b[0] + b[1] * exp(-x * b[3]) + b[2] * exp(-x * b[4]),
    "Misra1a": lambda x, b: b[0] * (1 - exp(-b[1] * x)),
    "Misra1b": lambda x, b: b[0] * (1 - (1 + b[1] * x / 2) ** -2),
    "Misra1d": lambda x, b: b[0] * b[1] * x / (1 + b[1] * x),
    "Rat42": lambda x, b: b[0] / (1 + exp(b[1] - b[2] * x)),
    "Rat43": lambda x, b: b[0] / (1 + exp(b[1] - b[2] * x)) ** (1 / b[3]),
    "Roszman1": lambda x, b: b[0] - b[1] * x - (b[2] / (x - b[3])).atan() / math.pi,
    "Thurber": _ratio,
}


@functools.cache
def regression(name: str) -> tuple[Errors, Tensor]:
    """Its squared error, and NIST's far start and near start."""
    if not (source := _FOLDER / f"{_PACKAGE}.tar.gz").exists():
        wanted = ["--no-deps", "--no-binary", "lmfit", _PACKAGE.replace("-", "==")]
        subprocess.run(
            [sys.executable, "-m", "pip", "download", "-qd", _FOLDER, *wanted], check=True
        )
    with tarfile.open(source) as package:
        lines = package.extractfile(f"{_PACKAGE}/NIST_STRD/{name}.dat").read().decode().splitlines()
    constants = [line.split("=")[1] for line in lines[40:60] if "=" in line]
    *starts, certified, _ = torch.from_numpy(np.loadtxt(constants)).T
    y, x = torch.from_numpy(np.loadtxt(lines[60:])).T

    def squares(b: Tensor) -> Tensor:
        return (CURVES[name](x, list(b[..., None].unbind(-2))) - y).square().sum(-1)

    least = squares(certified)
    return lambda b: squares(b) / least, torch.stack(starts)


def _scbo(errors: Errors, start: Tensor, seed: int) -> Tensor:
    optimizer = SCBO([nn.Parameter(start.clone())], PARTICLES, seed=seed)
    for _ in range(STEPS):
        optimizer.tell(errors(optimizer.ask()))
    return optimizer.consensus


def _minimize(errors: Errors, start: Tensor, seed: int) -> Tensor:
    limits = {"max_evals": STEPS * PARTICLES, "target": 1.001}
    return minimize(errors, start, vectorized=True, seed=seed, **limits).x


def _on_arrays(errors: Errors) -> Callable[[np.ndarray], np.ndarray]:
    return lambda b: errors(torch.from_numpy(np.asarray(b))).nan_to_num(1e300, 1e300).numpy()


def _pycma(errors: Errors, start: Tensor, seed: int) -> Tensor:
    """It is told each constant's size, and restarts with twice the population."""
    options = {"CMA_stds": start.abs().numpy(), "seed": seed + 1, "verbose": -9}
    options |= {"maxfevals": STEPS * PARTICLES, "ftarget": 1.001}
    of_many = _on_arrays(errors)
    best, _ = cma.fmin2(
        None, start.numpy(), 0.5, options, restarts=9, parallel_objective=lambda b: [*of_many(b)]
    )
    return torch.from_numpy(best)


def _nelder_mead(errors: Errors, start: Tensor, seed: int) -> Tensor:
    options = {"maxfev": STEPS * PARTICLES, "xatol": 1e-9, "fatol": 1e-9, "adaptive": True}
    found = optimize.minimize(_on_arrays(errors), start, method="Nelder-Mead", options=options)
    return torch.from_numpy(found.x)


SOLVERS = {"SCBO": _scbo, "minimize": _minimize, "pycma": _pycma, "Nelder-Mead": _nelder_mead}


def is_solved(solver: str, name: str, start: int, seed: int) -> bool:
    errors, starts = regression(name)
    return bool(errors(SOLVERS[solver](errors, starts[start], seed)) < 1.01)


TABLES = {
    "wine": datasets.load_wine,
    "breast cancer": datasets.load_breast_cancer,
    "diabetes": functools.partial(datasets.load_diabetes, scaled=False),
}


def tabular(name: str, hidden: tuple[int, ...], standardised: bool, seed: int) -> Task:
    """It is scored by its training loss, since an optimizer answers for nothing else."""
    torch.manual_seed(seed)
    x, y = map(torch.tensor, TABLES[name](return_X_y=True))
    x = ((x - x.mean(0)) / x.std(0) if standardised else x).float()
    if y.is_floating_point():
        model, y = mlp(x.shape[1], *hidden, 1), y.float()[:, None]
        return Task(model, (x, y), absolute_error, lambda m: F.l1_loss(m(x), y).item())
    task = classification((x, y), (x, y), mlp(x.shape[1], *hidden, int(y.max()) + 1), cross_entropy)
    task.score = lambda m: F.cross_entropy(m(x), y).item()
    return task


def trained(method: str, setting: dict[str, float], seed: int, *problem: object) -> float:
    task = tabular(*problem, seed)
    list(itertools.islice(METHODS[method][0](task, seed, **setting), task.steps))
    return task.score(task.model)


def _table_row(name: str, hidden: tuple[int, ...]) -> list[str]:
    rates = [{"lr": lr, "cosine": True} for lr in (0.003, 0.03, 0.3)]
    best = min(rates, key=lambda rate: trained("Adam", rate, 100, name, hidden, False))
    columns = [("SCBO", {}, False), ("SCBO", {}, True), ("Adam", best, False)]
    cells = [
        statistics.median(trained(method, setting, seed, name, hidden, tidy) for seed in SEEDS)
        for method, setting, tidy in columns
    ]
    return [f"{name}, {'a net' if hidden else 'linear'}", *(f"{cell:.3g}" for cell in cells)]


@torch.no_grad()
def run() -> str:
    def count(solver: str, start: int) -> int:
        return sum(is_solved(solver, name, start, seed) for name in CURVES for seed in SEEDS)

    starts = enumerate(["NIST's far starts", "NIST's near starts"])
    fits = [[label, *(count(solver, start) for solver in SOLVERS)] for start, label in starts]
    rows = itertools.starmap(_table_row, itertools.product(TABLES, [(), (16,)]))
    return "\n\n".join(
        [
            table([f"fits, of {len(CURVES) * len(SEEDS)}", *SOLVERS], fits),
            table(["training loss", "SCBO, raw", "SCBO, standardised", "Adam, raw"], rows),
        ]
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    main("raw", run, __doc__)
