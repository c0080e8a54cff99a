"""`BlackBox` beside the gradient that one would write by hand, each at its best rate."""

from statistics import median

import torch

from ..report import table
from .nets import NETS, Wrap, black_box, hand_written
from .training import SEEDS, TUNING_SEED, best_rate, train

RATES = (0.001, 0.003, 0.01, 0.03, 0.1, 0.3)


def _run(name: str, wrap: Wrap, lr: float, seed: int) -> tuple[float, float, bool]:
    """The score, the seconds, and whether a higher score is better."""
    torch.manual_seed(seed)
    task = NETS[name](wrap)

    def criterion(output: torch.Tensor, y: torch.Tensor) -> torch.Tensor:
        return task.loss(output, y, [], 0).mean()

    seconds = train(task.model, criterion, task.batches(seed), task.steps, lr)
    with torch.no_grad():
        return task.score(task.model), seconds, task.maximize


def _best_rate(name: str, wrap: Wrap) -> float:
    def merit(lr: float) -> float:
        runs = (_run(name, wrap, lr, TUNING_SEED + seed) for seed in SEEDS)
        return sum(score if maximize else -score for score, _, maximize in runs)

    return best_rate(merit, RATES)


def row(name: str) -> list[str]:
    rates = {wrap: _best_rate(name, wrap) for wrap in (black_box, hand_written)}
    runs = [[_run(name, wrap, lr, seed) for wrap, lr in rates.items()] for seed in SEEDS]
    maximize = runs[0][0][2]
    scores = (median(run[0] for run in column) for column in zip(*runs, strict=True))
    return [
        name,
        "Dice, %" if name == "channel argmax" else "accuracy, %" if maximize else "squared error",
        *(f"{score:.1f}" if maximize else f"{score:.4f}" for score in scores),
        f"{median(ours[1] / theirs[1] for ours, theirs in runs):.1f}",
    ]


def run() -> str:
    return table(["net", "test score", "`BlackBox`", "by hand", "time"], map(row, NETS))
