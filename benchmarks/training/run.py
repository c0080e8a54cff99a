"""Tune each method on one seed, then measure it on five others."""

import math
from typing import Any

from ..report import store, stored
from .methods import METHODS, Setting, curve
from .tasks import make

TUNING_SEED = 100
SEEDS = range(5)


def tune(task_name: str, method: str) -> Setting:
    """The best setting of the method's grid, then with smoothing if that is better still."""
    task, grid = make(task_name, TUNING_SEED), METHODS[method][1]
    if len(grid) == 1:
        return grid[0]

    def cost(setting: Setting) -> float:
        score = sum(curve(task_name, method, TUNING_SEED, setting)[-5:])
        return math.inf if math.isnan(score) else -score if task.maximize else score

    costs = [cost(setting) for setting in grid]
    best = grid[costs.index(min(costs))]
    smoothed = {**best, "smooth": True}
    return smoothed if task.smoothed and cost(smoothed) < min(costs) else best


def load(method: str) -> dict[str, Any]:
    return stored(f"training/{method}")


def measure(task_name: str, method: str) -> None:
    setting = tune(task_name, method)
    curves = [curve(task_name, method, seed, setting) for seed in SEEDS]
    results = {**load(method), task_name: {"setting": setting, "curves": curves}}
    store(f"training/{method}", results)
