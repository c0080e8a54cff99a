"""Fashion-MNIST's 784-128-10, with a given share of its weights at exactly 0."""

import functools
import itertools
import statistics
import time
from collections.abc import Callable

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch.nn.utils import prune

from torch_scbo import SCBO, ExponentialMu, sparsify
from torch_scbo.functional import lp_penalty

from ..networks.tasks import make
from ..report import table
from ..training.tasks import Task

STEPS, BATCH, SEEDS, TUNING_SEED = 2000, 512, range(3), 100
STRENGTHS = {0.9: 7.5e-5, 0.97: 2e-4}  # of the L½ penalty, which give those shares on that seed


def _layers(task: Task) -> list[nn.Linear]:
    return [layer for layer in task.model if isinstance(layer, nn.Linear)]


def _adam(task: Task, seed: int, steps: int, lr: float, l1: float = 0.0) -> None:
    optimizer = torch.optim.Adam(task.model.parameters(), lr)
    scheduler = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    for x, y in itertools.islice(task.batches(seed), steps):
        loss = F.cross_entropy(task.model(x), y)
        if l1:
            loss = loss + l1 * lp_penalty([layer.weight for layer in _layers(task)], 1)
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
        scheduler.step()


def _cut(task: Task, share: float) -> None:
    weights = [(layer, "weight") for layer in _layers(task)]
    prune.global_unstructured(weights, prune.L1Unstructured, amount=share)


def pruned(task: Task, seed: int, share: float, lr: float) -> None:
    """Half of the steps come before the cut, and half retrain what is left."""
    _adam(task, seed, STEPS // 2, 0.003)
    _cut(task, share)
    _adam(task, seed + 1, STEPS // 2, lr)


def with_l1(task: Task, seed: int, share: float, strength: float) -> None:
    _adam(task, seed, STEPS, 0.003, strength)
    _cut(task, share)


def scbo(task: Task, seed: int, share: float, strength: float) -> None:
    """The strength alone decides how many weights end at 0."""
    weights = [layer.weight for layer in _layers(task)]
    optimizer = SCBO(task.model.parameters(), 32, method="samplewise", mu=0.003, seed=seed)
    scheduler = ExponentialMu(optimizer, final_mu=1e-4, total_steps=STEPS)

    def objective(x: Tensor, y: Tensor, mu: float = 0.0) -> Tensor:
        return F.cross_entropy(task.model(x), y) + strength * lp_penalty(weights, mu=mu)

    for x, y in itertools.islice(task.batches(seed), STEPS):
        optimizer.step(lambda: objective(x, y, optimizer.mu))  # noqa: B023
        scheduler.step()
    sparsify(weights, lambda: objective(*(part[:10_000] for part in task.train)))


def measure(method: Callable, seed: int, share: float, *setting: float) -> list[float]:
    """The test accuracy, the percentage of weights at 0, and the seconds."""
    task, start = make("784-128-10", seed), time.perf_counter()
    task.batch_size = BATCH
    method(task, seed, share, *setting)
    seconds, accuracy = time.perf_counter() - start, task.score(task.model)
    zeros = torch.cat([layer.weight.flatten() == 0 for layer in _layers(task)])
    return [accuracy, 100 * zeros.float().mean().item(), seconds]


def run() -> str:
    rows = []
    for share, strength in STRENGTHS.items():
        methods = {
            "samplewise, L½ and `sparsify`": (scbo, [strength]),
            "Adam, pruned and retrained": (pruned, [0.003, 0.01, 0.03]),
            "Adam with L1, pruned": (with_l1, [3e-5, 1e-4, 3e-4, 1e-3]),
        }
        for name, (method, grid) in methods.items():
            trial = functools.partial(measure, method, TUNING_SEED, share)
            setting = max(grid, key=trial) if len(grid) > 1 else grid[0]
            runs = [measure(method, seed, share, setting) for seed in SEEDS]
            accuracy, zeros, seconds = map(statistics.median, zip(*runs, strict=True))
            rows.append([name, f"{zeros:.1f}%", f"{accuracy:.1f}", f"{seconds:.0f} s"])
    return table(["", "weights at 0", "test accuracy, %", "time"], rows)
