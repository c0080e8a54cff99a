"""Test accuracy and seconds on Fashion-MNIST, from scratch and from a trained net."""

import dataclasses
import itertools
import statistics
import time
from collections.abc import Callable, Iterable, Sequence
from typing import Any

from ..report import store, stored, table
from ..training.methods import METHODS, Setting
from ..training.run import TUNING_SEED
from ..training.tasks import Task, error_count
from . import rival
from .tasks import TASKS, make

SEEDS = range(3)
CONTENDERS = ("samplewise", "Adam", "polystep", "SCBO")  # polystep needs the first one's time


def train(task: Task, method: str, seed: int, setting: Setting) -> tuple[float, float]:
    """The final score, and the seconds of training."""
    start = time.perf_counter()
    for _ in itertools.islice(METHODS[method][0](task, seed, **setting), task.steps):
        pass
    seconds = time.perf_counter() - start
    return task.score(task.model), seconds


def measure(
    name: str, method: str, make: Callable[[str, int], Task] = make, suite: str = "fashion"
) -> None:
    setting: Setting = {}
    if method == "polystep":
        budget = statistics.median(stored("fashion")[name]["samplewise"]["seconds"])
        runs = [rival.train(make(name, seed), seed, budget) for seed in SEEDS]
    else:
        setting, *others = grid = METHODS[method][1]
        if others:
            setting = max(
                grid, key=lambda s: train(make(name, TUNING_SEED), method, TUNING_SEED, s)
            )
        runs = [train(make(name, seed), method, seed, setting) for seed in SEEDS]
    scores, seconds = ([round(value, 2) for value in column] for column in zip(*runs, strict=True))
    results = stored(suite)
    results.setdefault(name, {})[method] = {
        "setting": setting,
        "scores": scores,
        "seconds": seconds,
    }
    store(suite, results)


def scores(
    names: Iterable[str] = TASKS, methods: Sequence[str] = CONTENDERS, suite: str = "fashion"
) -> str:
    def cell(result: dict[str, Any] | None) -> str:
        if result is None:
            return "not run"
        score, seconds = (statistics.median(result[column]) for column in ("scores", "seconds"))
        return f"{score:.1f} ({seconds:.0f} s)"

    results = stored(suite)
    rows = [[name, *(cell(results.get(name, {}).get(m)) for m in methods)] for name in names]
    return table(["", *("default method" if m == "SCBO" else m for m in methods)], rows)


def fine_tuning() -> str:
    """Nets that Adam has trained go on for 1,000 steps on the error count."""
    rows = []
    for name, seed in itertools.product(("784-128-10", "5,000 steps"), SEEDS):
        task = make(name, seed)
        start, _ = train(task, "Adam", seed, stored("fashion")[name]["Adam"]["setting"])
        task = dataclasses.replace(task, loss=error_count)
        steps = METHODS["samplewise"][0](task, len(SEEDS) + seed, method="samplewise")
        steps = itertools.islice(steps, 1000)
        curve = [task.score(task.model) for n, _ in enumerate(steps, 1) if n <= 20 or n % 10 == 0]
        rows.append(
            [f"{task.steps:,}", seed, *(f"{s:.2f}" for s in (start, min(curve), curve[-1]))]
        )
    return table(["Adam's steps", "seed", "start", "lowest", "end"], rows)
