"""A linear model predicts the costs that a solver then acts on. The data and peers are PyEPO's."""

import dataclasses
import functools
import itertools
from collections.abc import Callable
from statistics import median
from typing import Any

import numpy as np
import pyepo
import torch
import torch.nn.functional as F
from torch import Tensor, nn

from torch_scbo import BlackBox, BlackBoxLoss

from ..report import table
from .training import SEEDS, TUNING_SEED, Criterion, train

SAMPLES, FEATURES, NOISE, BATCH, STEPS = 1000, 5, 0.5, 32, 600
SIDE, ITEMS, CAPACITY = 5, 16, 20
CALLS = 21  # of the solver for a sample in a step, as BlackBoxLoss makes by default
RATES, SIGMAS, LAMBDAS = (0.003, 0.01, 0.03, 0.1), (0.25, 1.0), (0.1, 1.0, 10.0)


class Solver(pyepo.model.opt.optModel):
    """It finds the cheapest of all feasible decisions, so it needs no licence."""

    def __init__(self, decisions: np.ndarray) -> None:
        self.decisions = decisions.astype(np.float32)
        super().__init__()

    def best(self, costs: np.ndarray) -> np.ndarray:
        return self.decisions[(costs @ self.decisions.T).argmin(-1)]

    def cost(self, predicted: np.ndarray, true: np.ndarray, *unused: Any) -> np.ndarray:
        return (self.best(predicted) * true).sum(-1)

    def _getModel(self) -> tuple[None, range]:
        return None, range(self.decisions.shape[1])

    def setObj(self, c: Any) -> None:
        self._costs = np.asarray(c, np.float32)

    def solve(self) -> tuple[np.ndarray, float]:
        decision = self.best(self._costs)
        return decision, float(decision @ self._costs)


@dataclasses.dataclass
class Problem:
    solver: Solver
    features: np.ndarray
    costs: np.ndarray


def _shortest_path(degree: int, seed: int) -> Problem:
    row = 2 * SIDE - 1  # PyEPO lists a row's arcs to the right, and then those that go down
    paths = []
    for downs in itertools.combinations(range(row - 1), SIDE - 1):
        path, i, j = np.zeros(2 * SIDE * (SIDE - 1)), 0, 0
        for move in range(row - 1):
            down = move in downs
            path[i * row + j + down * (SIDE - 1)] = 1
            i, j = i + down, j + (not down)
        paths.append(path)
    data = pyepo.data.shortestpath.genData(2 * SAMPLES, FEATURES, (SIDE, SIDE), degree, NOISE, seed)
    return Problem(Solver(np.stack(paths)), *data)


def _knapsack(degree: int, seed: int) -> Problem:
    """Its costs are the values, and a decision is minus the choice of items."""
    weights, *data = pyepo.data.knapsack.genData(
        2 * SAMPLES, FEATURES, ITEMS, 2, degree, NOISE, seed
    )
    subsets = np.array(list(itertools.product((0, 1), repeat=ITEMS)))
    return Problem(Solver(-subsets[(subsets @ weights.T <= CAPACITY).all(1)]), *data)


def _fenchel_young(solver: Solver, sigma: float) -> Criterion:
    loss = pyepo.func.perturbedFenchelYoung(solver, CALLS, sigma)
    return lambda predicted, true, decision, value: loss(predicted, decision)


def _after(layer: Callable[[Tensor], Tensor]) -> Criterion:
    """The true cost of the decision that a layer makes."""
    return lambda predicted, true, *unused: (layer(predicted) * true).sum(1).mean()


PROBLEMS = {"shortest path": _shortest_path, "knapsack": _knapsack}
METHODS: dict[str, list[Callable[[Solver], Criterion]]] = {
    "BlackBoxLoss": [lambda solver: BlackBoxLoss(solver.cost, numpy=True)],
    "SPO+": [pyepo.func.SPOPlus],
    "perturbed": [
        lambda solver, s=s: _after(pyepo.func.perturbedOpt(solver, CALLS, s)) for s in SIGMAS
    ],
    "Fenchel-Young": [functools.partial(_fenchel_young, sigma=sigma) for sigma in SIGMAS],
    "least squares": [lambda solver: lambda predicted, true, *unused: F.mse_loss(predicted, true)],
}
LAYERS: dict[str, list[Callable[[Solver], Criterion]]] = {
    "BlackBox": [lambda solver: _after(BlackBox(solver.best, numpy=True))],
    "PyEPO's black box": [
        lambda solver, step=step: _after(pyepo.func.blackboxOpt(solver, step)) for step in LAMBDAS
    ],
    "I-MLE": [
        lambda solver, both=both: _after(pyepo.func.implicitMLE(solver, CALLS // 2, *both))
        for both in itertools.product(SIGMAS, LAMBDAS)
    ],
}


def _regret(problem: Problem, criterion: Callable[[Solver], Criterion], lr: float) -> float:
    """On the held-out half, in % of the optimal values."""
    solver, costs = problem.solver, problem.costs.astype(np.float32)
    optimal = solver.cost(costs, costs)
    arrays = problem.features, costs, solver.best(costs), optimal[:, None]
    data: list[Tensor] = [torch.tensor(array, dtype=torch.float32) for array in arrays]
    torch.manual_seed(0)
    model = nn.Linear(FEATURES, costs.shape[1])
    batches = [[part[rows] for part in data] for rows in torch.randint(SAMPLES, (STEPS, BATCH))]
    train(model, criterion(solver), batches, STEPS, lr)
    regrets = solver.cost(model(data[0]).detach().numpy(), costs) - optimal
    return 100 * regrets[SAMPLES:].sum() / abs(optimal[SAMPLES:]).sum()


def _tuned(make: Callable[[int], Problem], method: str) -> float:
    def regret(setting: tuple[Callable[[Solver], Criterion], float]) -> float:
        return sum(_regret(make(TUNING_SEED + seed), *setting) for seed in SEEDS)

    best = min(itertools.product((METHODS | LAYERS)[method], RATES), key=regret)
    return median(_regret(make(seed), *best) for seed in SEEDS)


def run() -> str:
    rows = []
    for name, degree in itertools.product(PROBLEMS, (4, 6)):
        make = functools.cache(functools.partial(PROBLEMS[name], degree))
        rows.append([f"{name}, degree {degree}", *(f"{_tuned(make, m):.2f}" for m in METHODS)])
    return table(
        ["", *METHODS], [*rows, ["solver calls a sample and step", CALLS, 1, CALLS, CALLS, 0]]
    )


def as_layers() -> str:
    rows = []
    for degree in (4, 6):
        make = functools.cache(functools.partial(_shortest_path, degree))
        rows.append(
            [f"shortest path, degree {degree}", *(f"{_tuned(make, m):.2f}" for m in LAYERS)]
        )
    calls = ["solver calls a sample and step", CALLS, 2, 2 * (CALLS // 2)]
    return table(["", *LAYERS], [*rows, calls])
