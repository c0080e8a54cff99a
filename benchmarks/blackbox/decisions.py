"""A linear model predicts the costs that a solver then acts on. The data and peers are PyEPO's."""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Iterable
from statistics import mean
from typing import Any
from unittest import mock

import numpy as np
import pyepo
import torch
import torch.nn.functional as F
from torch import Tensor, nn

from torch_scbo import BlackBox, BlackBoxLoss

from ..report import store, stored, table
from .training import SEEDS, TUNING_SEED, Criterion, train

SAMPLES, FEATURES, NOISE, BATCH, STEPS = 1000, 5, 0.5, 32, 600
SIDE, ITEMS, CAPACITY = 5, 16, 20
CALLS = 21  # of the solver for a sample in a step, as BlackBoxLoss makes by default
REPORTED_SEEDS = 10
RATES, SIGMAS, LAMBDAS = (0.01, 0.03, 0.1), (0.25, 1.0), (0.1, 1.0, 10.0)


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


Setting = Callable[[Solver], Criterion]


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


def _perturbation_gradient(solver: Solver, sigma: float, two_sides: bool) -> Criterion:
    loss = pyepo.func.perturbationGradient(solver, sigma, two_sides)
    return lambda predicted, true, *unused: loss(predicted, true)


def _layer(kind: Callable[..., Any], *settings: Any) -> Setting:
    return lambda solver: _after(kind(solver, *settings))


PROBLEMS = {"shortest path": _shortest_path, "knapsack": _knapsack}
# For each method: the solver calls for a sample in a step, and the settings that it may choose.
METHODS: dict[str, tuple[int, list[Setting]]] = {
    "`BlackBox`": (18, [lambda solver: _after(BlackBox(solver.best, numpy=True))]),
    "`BlackBoxLoss`": (CALLS, [lambda solver: BlackBoxLoss(solver.cost, numpy=True)]),
    "I-MLE": (
        CALLS - 1,
        [
            _layer(pyepo.func.implicitMLE, CALLS // 2, *both)
            for both in itertools.product(SIGMAS, LAMBDAS)
        ],
    ),
    "adaptive I-MLE": (
        CALLS - 1,
        [_layer(pyepo.func.adaptiveImplicitMLE, CALLS // 2, sigma) for sigma in SIGMAS],
    ),
    "perturbed": (CALLS, [_layer(pyepo.func.perturbedOpt, CALLS, sigma) for sigma in SIGMAS]),
    "PyEPO's black box": (2, [_layer(pyepo.func.blackboxOpt, step) for step in LAMBDAS]),
    "perturbation gradient": (
        2,
        [
            functools.partial(_perturbation_gradient, sigma=sigma, two_sides=two_sides)
            for sigma, two_sides in itertools.product(LAMBDAS, (False, True))
        ],
    ),
    "negative identity": (1, [_layer(pyepo.func.negativeIdentity)]),
    "SPO+": (1, [pyepo.func.SPOPlus]),
    "Fenchel-Young": (CALLS, [functools.partial(_fenchel_young, sigma=sigma) for sigma in SIGMAS]),
    "least squares": (0, [lambda _: lambda predicted, true, *unused: F.mse_loss(predicted, true)]),
}


def _regret(problem: Problem, criterion: Setting, lr: float) -> float:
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
    @functools.cache
    def regret(setting: Setting, lr: float) -> float:
        return sum(_regret(make(TUNING_SEED + seed), setting, lr) for seed in SEEDS)

    best = min(METHODS[method][1], key=lambda setting: regret(setting, RATES[1]))
    lr = min(RATES, key=functools.partial(regret, best))
    return mean(float(_regret(make(seed), best, lr)) for seed in range(REPORTED_SEEDS))


def _solve_all(costs: np.ndarray, solver: Solver, *unused: Any) -> tuple[np.ndarray, np.ndarray]:
    """It stands in for PyEPO's loop over the samples, which takes ten times as long."""
    decisions = solver.best(costs)
    return decisions, (decisions * costs).sum(-1)


@mock.patch("pyepo.func.utils._solve_batch_np", _solve_all)
def run(methods: Iterable[str]) -> str:
    """The results of the other methods are the stored ones."""
    problems = {
        f"{name}, degree {degree}": functools.cache(functools.partial(make, degree))
        for (name, make), degree in itertools.product(PROBLEMS.items(), (4, 6))
    }
    for method in methods:
        regrets = [round(_tuned(make, method), 2) for make in problems.values()]
        store("solvers", stored("solvers") | {method: regrets})
    rows = [
        [method, calls, *(f"{regret:.2f}" for regret in stored("solvers")[method])]
        for method, (calls, _) in METHODS.items()
    ]
    return table(["", "solver calls", *problems], rows)
