"""Fashion-MNIST from scratch, at Adam's default rate and at each loss's best."""

import functools
from statistics import median

import torch

from ..networks.tasks import make
from ..report import table
from .training import CRITERIA, SEEDS, TUNING_SEED, best_rate, train

RATES = (1e-3, 3e-3, 1e-2, 3e-2)


@functools.cache
def _run(net: str, loss: str, lr: float, seed: int) -> tuple[float, float]:
    task = make(net, seed)
    seconds = train(task.model, CRITERIA[loss](), task.batches(seed), task.steps, lr)
    with torch.no_grad():
        return task.score(task.model), seconds


def _row(net: str, rates: dict[str, float]) -> list[str]:
    runs = [{loss: _run(net, loss, lr, seed) for loss, lr in rates.items()} for seed in SEEDS]
    scores = {loss: median(run[loss][0] for run in runs) for loss in rates}
    times = {loss: median(r[loss][1] / r["cross-entropy"][1] for r in runs) for loss in rates}
    return [f"{scores[loss]:.1f} ({times[loss]:.2f})" for loss in rates]


def _best_rate(net: str, loss: str) -> float:
    """On three seeds, since a high rate loses a class on some and not on others."""
    return best_rate(lambda lr: sum(_run(net, loss, lr, TUNING_SEED + s)[0] for s in SEEDS), RATES)


def run() -> str:
    rows = []
    for net in ("784-128-10", "CNN"):
        rows.append([net, "default", *_row(net, dict.fromkeys(CRITERIA, RATES[0]))])
        rows.append([net, "best", *_row(net, {loss: _best_rate(net, loss) for loss in CRITERIA})])
    return table(["net", "Adam's rate", *CRITERIA], rows)
