"""Train every task with every method. Those left out keep their stored results."""

import argparse
import itertools
from typing import Any

import numpy as np
import torch
from tqdm import tqdm

from ..report import publish, store, stored, table
from .methods import METHODS, Setting, final_return
from .tasks import TASKS, Robot, make

SWUNG_UP = -400  # a return of Pendulum that no policy reaches by spinning or by hanging


def measure(name: str, method: str) -> None:
    is_robot = TASKS[name][0] is Robot
    tuning_seeds, seeds = range(100, 101 if is_robot else 102), range(5)
    if name == "Pendulum-v1":  # a run either swings up or fails, so it takes more of them to tell
        tuning_seeds, seeds = range(100, 106), range(15)

    def total(setting: Setting) -> float:
        return sum(final_return(name, method, seed, setting) for seed in tuning_seeds)

    setting, *others = grid = METHODS[method][2 if is_robot else 1]
    setting = max(grid, key=total) if others else setting
    returns = [final_return(name, method, seed, setting) for seed in seeds]
    results = stored("control")
    results.setdefault(name, {})[method] = {"setting": setting, "returns": returns}
    store("control", results)


def scores() -> str:
    def cell(result: dict[str, Any] | None) -> str:
        if result is None:
            return "not run"
        least, median, most = np.percentile(result["returns"], [0, 50, 100])
        return f"{median:,.0f} ({least:,.0f} to {most:,.0f})".replace("-", "−")

    results, rows = stored("control"), []
    for name in TASKS:
        task = make(name, 0)
        episodes = task.steps * task.particles * task.episodes
        rows.append([name, f"{episodes:,}", *(cell(results[name].get(m)) for m in METHODS)])
    runs = (results["Pendulum-v1"][method]["returns"] for method in METHODS)
    counts = [f"{sum(r > SWUNG_UP for r in returns)} of {len(returns)}" for returns in runs]
    rows.insert(1, ["its runs that swing up", "", *counts])
    return table(["", "episodes", *METHODS], rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--methods", nargs="*", default=list(METHODS), choices=METHODS)
    parser.add_argument("--tasks", nargs="*", default=list(TASKS), choices=TASKS)
    parser.add_argument("--update-docs", action="store_true")
    args = parser.parse_args()
    torch.set_num_threads(1)
    for method, name in tqdm(list(itertools.product(args.methods, args.tasks))):
        measure(name, method)
    publish("control", scores(), update_docs=args.update_docs)
