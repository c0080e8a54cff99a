"""MiniLM with LoRA: the sentiment of tweets, and finding the few that are strongly negative."""

from statistics import median

import torch
import torch.nn.functional as F
from torch import Tensor

from torch_scbo import BlackBoxLoss

from ..pretrained import tweets
from ..report import table
from .training import CRITERIA, SEEDS, TUNING_SEED, Criterion, errors, f1_by_class, train

RATES, STEPS, HELD_OUT = (1e-3, 3e-3), 200, 1000


def _accuracy(logits: Tensor, labels: Tensor) -> Tensor:
    return 1 - errors(logits, labels).mean()


def _f1(logits: Tensor, labels: Tensor) -> Tensor:
    return f1_by_class(logits, labels)[1]


def _run(task: str, loss: str, lr: float, seed: int) -> tuple[float, float]:
    ratings = tweets.tokens()[2]
    labels = (ratings > 0 if task == "sentiment" else ratings <= -2.3).long()
    score, size = (_accuracy, 32) if task == "sentiment" else (_f1, 64)
    tweets.trunk_outputs()
    torch.manual_seed(seed)
    model, (test, rest) = tweets.Top().eval(), torch.randperm(len(labels)).tensor_split([HELD_OUT])
    batches = [(rows, labels[rows]) for rows in rest[torch.randint(len(rest), (STEPS, size))]]
    seconds = train(model, _criterion(loss, labels[rest]), batches, STEPS, lr)
    with torch.no_grad():
        return 100 * score(model(test), labels[test]).item(), seconds


def _criterion(loss: str, labels: Tensor) -> Criterion:
    if loss == "weighted cross-entropy":
        return lambda logits, y: F.cross_entropy(logits, y, 1 / labels.bincount())
    return BlackBoxLoss(_f1, maximize=True) if loss == "F1" else CRITERIA[loss]()


def _rows(task: str, losses: list[str]) -> list[list[str]]:
    rates = {n: max(RATES, key=lambda lr, n=n: _run(task, n, lr, TUNING_SEED)[0]) for n in losses}
    runs = [{loss: _run(task, loss, rates[loss], seed) for loss in losses} for seed in SEEDS]
    rows = []
    for loss in losses:
        low, middle, high = sorted(run[loss][0] for run in runs)
        time = median(run[loss][1] / run["cross-entropy"][1] for run in runs)
        rows.append([task, loss, f"{middle:.1f} ({low:.1f}–{high:.1f})", f"{time:.2f}"])
    return rows


def run() -> str:
    rows = _rows("sentiment", ["cross-entropy", "error count"])
    rows += _rows("strongly negative", ["cross-entropy", "weighted cross-entropy", "F1"])
    return table(["task", "trained on", "test accuracy or F1, %", "time"], rows)
