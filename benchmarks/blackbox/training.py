"""The one training loop, and the metrics that it trains on."""

import time
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from torch_scbo import BlackBoxLoss

SEEDS, TUNING_SEED = range(3), 100
Criterion = Callable[..., Tensor]


def errors(logits: Tensor, labels: Tensor) -> Tensor:
    return (logits.argmax(-1) != labels).float()


def f1_by_class(logits: Tensor, labels: Tensor) -> Tensor:
    classes = torch.arange(logits.shape[1])
    predicted, true = logits.argmax(1)[:, None] == classes, labels[:, None] == classes
    return 2 * (predicted & true).sum(0) / (predicted.sum(0) + true.sum(0)).clamp(min=1)


def macro_f1(logits: Tensor, labels: Tensor) -> Tensor:
    return f1_by_class(logits, labels).mean()


CRITERIA: dict[str, Callable[[], Criterion]] = {
    "cross-entropy": lambda: F.cross_entropy,
    "error count": lambda: BlackBoxLoss(errors),
    "macro-F1": lambda: BlackBoxLoss(macro_f1, maximize=True),
}


def best_rate(merit: Callable[[float], float], rates: Sequence[float]) -> float:
    """From 0.01, it tries the neighbours of the best rate until both are worse."""
    merits, best = {}, rates.index(0.01)
    while untried := {*range(len(rates))} & {best - 1, best, best + 1} - merits.keys():
        merits |= {index: merit(rates[index]) for index in untried}
        best = max(merits, key=merits.__getitem__)
    return rates[best]


def train(
    model: nn.Module, criterion: Criterion, batches: Iterable[Any], steps: int, lr: float
) -> float:
    """By Adam with cosine decay. It returns the seconds taken."""
    optimizer = torch.optim.Adam([p for p in model.parameters() if p.requires_grad], lr)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    start = time.perf_counter()
    for _, (x, *targets) in zip(range(steps), batches, strict=False):
        optimizer.zero_grad()
        criterion(model(x), *targets).backward()
        optimizer.step()
        schedule.step()
    return time.perf_counter() - start
