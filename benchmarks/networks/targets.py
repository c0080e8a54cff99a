"""Seconds of training until a Fashion-MNIST net reaches an accuracy, beside tuned Adam."""

import dataclasses
import itertools
import math
import statistics
import time
from collections.abc import Callable
from typing import Any

import torch
from torch import nn

from ..report import main, table
from ..training.methods import METHODS, SCORE_EVERY
from ..training.run import TUNING_SEED
from ..training.tasks import mlp
from .fashion import SEEDS
from .tasks import cnn, fashion

NETS: dict[str, tuple[Callable[[], nn.Module], int]] = {
    "784-96-10": (lambda: mlp(784, 96, 10), 86),
    "CNN": (cnn, 84),
}
RATES, HORIZONS = (0.003, 0.01, 0.03), (300, 500, 700, 1000)  # of the cosine decay
MOST_STEPS = 2000


def reached(
    name: str, method: str, seed: int, steps: int, /, **setting: Any
) -> tuple[float, float]:
    """The steps and the seconds, which leave out the scoring."""
    build, target = NETS[name]
    torch.manual_seed(seed)
    task = dataclasses.replace(fashion(build()), steps=steps)
    training, spent = METHODS[method][0](task, seed, **setting), 0.0
    for step in range(SCORE_EVERY, steps + 1, SCORE_EVERY):
        start = time.perf_counter()
        list(itertools.islice(training, SCORE_EVERY))
        spent += time.perf_counter() - start
        if task.score(task.model) >= target:
            return step, spent
    return math.inf, math.inf


def with_adam(name: str, seed: int, rate: float, horizon: int) -> tuple[float, float]:
    return reached(name, "Adam", seed, horizon, lr=rate, cosine=True)


def row(name: str) -> list[str]:
    def slowest(setting: tuple[float, int]) -> float:
        """Of two seeds, since a short decay can fall short on the next."""
        return max(with_adam(name, TUNING_SEED + i, *setting)[0] for i in range(2))

    best = min(itertools.product(RATES, HORIZONS), key=slowest)
    runs = [
        (
            *reached(name, "samplewise", seed, MOST_STEPS, **METHODS["samplewise"][1][0]),
            *with_adam(name, seed, *best),
        )
        for seed in SEEDS
    ]
    steps, ours, adam_steps, adam = map(statistics.median, zip(*runs, strict=True))
    cells = f"{ours:.2f} s, {steps} steps", f"{adam:.2f} s, {adam_steps} steps"
    return [f"{name} to {NETS[name][1]}%", *cells, f"{ours / adam:.1f}"]


@torch.no_grad()
def run() -> str:
    return table(["", "samplewise", "Adam", "ratio"], map(row, NETS))


if __name__ == "__main__":
    main("targets", run, __doc__)
