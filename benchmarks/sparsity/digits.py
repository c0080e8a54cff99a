"""Digits with 0.001 Σ|w|^½, and what smoothing the penalty gives."""

import dataclasses
import functools
import statistics

import torch
from torch import Tensor, nn

from torch_scbo.functional import lp_penalty

from ..networks.fashion import SEEDS, train
from ..report import table
from ..training import tasks
from ..training.methods import METHODS, Setting
from ..training.run import TUNING_SEED


def _loss(
    fixed: float | None, output: Tensor, y: Tensor, params: list[Tensor], mu: float
) -> Tensor:
    penalty = lp_penalty(params, 0.5, mu=mu if fixed is None else fixed)
    return tasks.cross_entropy(output, y, params, mu) + 1e-3 * penalty


def _run(method: str, seed: int, setting: Setting, fixed: float | None = None) -> list[float]:
    """The exact objective, the percentage of weights under 0.01, and the test accuracy."""
    task = dataclasses.replace(tasks.make("digits", seed), loss=functools.partial(_loss, fixed))
    accuracy, _ = train(task, method, seed, {**setting, "smooth": True})
    (x, y), params = task.train, list(task.model.parameters())
    small = nn.utils.parameters_to_vector(params).abs() < 0.01
    objective = _loss(0.0, task.model(x), y, params, 0.0).mean()
    return [float(objective), 100 * float(small.float().mean()), accuracy]


@torch.no_grad()
def ablation() -> str:
    ours = METHODS["samplewise"][1][0]
    adam = min(METHODS["Adam"][1], key=lambda setting: _run("Adam", TUNING_SEED, setting))
    variants = {
        "samplewise, μ annealed": ("samplewise", ours, None),
        **{f"samplewise, μ = {mu:g}": ("samplewise", ours, mu) for mu in (0.1, 0.01, 0.001, 0)},
        f"Adam at {adam['lr']:g}, μ annealed": ("Adam", adam, None),
    }
    rows = []
    for name, (method, setting, fixed) in variants.items():
        runs = [_run(method, seed, setting, fixed) for seed in SEEDS]
        objective, small, accuracy = map(statistics.median, zip(*runs, strict=True))
        rows.append([name, f"{objective:.3f}", f"{small:.0f}%", f"{accuracy:.1f}"])
    return table(["", "exact objective", "weights under 0.01", "test accuracy"], rows)
