"""Test accuracy against training time on 784-128-10, with every method in one run."""

import time
from collections.abc import Iterator
from pathlib import Path

import matplotlib.pyplot as plt
import torch.nn.functional as F
from torcheggroll import TorchEggrollES

from ..report import table
from ..training.methods import METHODS
from ..training.run import TUNING_SEED
from ..training.tasks import Task
from . import rival
from .tasks import make

SECONDS, TASK = 20, "784-128-10"


def _eggroll(task: Task, seed: int, **setting: float) -> Iterator[None]:
    strategy = TorchEggrollES(task.model, 100, rank=1, **setting)
    for x, y in task.batches(seed):
        strategy.step(x, F.cross_entropy, y)
        yield


RACERS = {
    "SCBO, samplewise": METHODS["samplewise"],
    "SCBO, default method": METHODS["SCBO"],
    "Adam": (METHODS["Adam"][0], [{"lr": lr} for lr in (0.0003, 0.001, 0.003)]),
    "EvoTorch PGPE": (METHODS["PGPE"][0], [s for s in METHODS["PGPE"][1] if s["spread"] < 0.1]),
    "torcheggroll": (_eggroll, [{"sigma": 0.02, "lr": lr} for lr in (0.05, 0.15, 0.5)]),
}


def _curve(name: str, seed: int, setting: dict) -> list[tuple[float, float]]:
    """Scored whenever the training time has grown by a fifth."""
    task, spent, due, curve = make(TASK, seed), 0.0, 0.1, []
    steps = RACERS[name][0](task, seed, **setting)
    while spent < SECONDS:
        start = time.perf_counter()
        next(steps)
        spent += time.perf_counter() - start
        if spent >= min(due, SECONDS):
            curve.append((spent, task.score(task.model)))
            due = 1.2 * spent
    return curve


def race(folder: Path) -> str:
    curves, warm = {}, make(TASK, TUNING_SEED)
    next(METHODS["SCBO"][0](warm, TUNING_SEED))  # torch loads much of itself on first use
    for name, (_, (setting, *others)) in RACERS.items():
        if others:
            setting = max([setting, *others], key=lambda s: _curve(name, TUNING_SEED, s)[-1][1])
        curves[name] = _curve(name, 0, setting)
    # Its schedules need their length beforehand, so each point is a run of its own.
    curves["polystep"] = [rival.train(make(TASK, 0), 0, s)[::-1] for s in (5, 10, SECONDS)]

    figure, panel = plt.subplots(figsize=(7.5, 4.2), layout="constrained")
    for name, curve in curves.items():
        style = {"Adam": ":", "polystep": "o-"}.get(name, "-")
        panel.plot(*zip(*curve, strict=True), style, label=name, lw=2.5 if "SCBO" in name else 1.5)
    panel.set(xscale="log", xlabel="seconds of training, one thread", ylabel="test accuracy, %")
    panel.set(title=f"Fashion-MNIST, {TASK}")
    panel.grid(alpha=0.3)
    figure.legend(loc="outside right upper")
    folder.mkdir(parents=True, exist_ok=True)
    figure.savefig(folder / "race.png", dpi=100)
    return table(
        ["", *curves], [[f"after {SECONDS} s", *(f"{c[-1][1]:.1f}" for c in curves.values())]]
    )
