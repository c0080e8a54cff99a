"""The default method with one part changed at a time."""

import contextlib
import multiprocessing
import statistics
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import Any
from unittest import mock

import torch
from torch import Tensor, nn
from tqdm import tqdm

from torch_scbo import SCBO
from torch_scbo._methods import consensus as ranking
from torch_scbo._methods.sustained import first_spread, pairs, update

from ..control.methods import final_return
from ..report import table
from .methods import STEPS, curve
from .tasks import make

TASKS = ("sine", "sparse", "teacher", "sign", "errors")
SEEDS = range(3)
_MODULES = first_spread, pairs, ranking, update

# Each variant's constants in `sustained`, and its options.
VARIANTS: dict[str, tuple[dict[str, Any], dict[str, Any]]] = {
    "default": ({}, {}),
    "no smoothing (μ = 0)": ({}, {"smooth": False}),
    "no ranks (β = 50)": ({}, {"beta": 50}),
    "with momentum 0.7": ({}, {"momentum": 0.7}),
    "no path rule": ({"_PATH_RATE": 0, "_FULL_RANK_RATE": 0, "_NARROW_RATE": 0}, {}),
    "no tensor rule": ({"_TENSOR_RATE": 0}, {}),
    "no plateau rule": ({"_PLATEAU_RATE": 0}, {}),
    "no curvature rule": ({"_CURVATURE_RATE": 0}, {}),
    "no wide pairs": ({"_COMPETITIVE": 1}, {}),
    "no leads": ({"_MOST_LEAD": 0}, {}),
    "no progress rule": ({"_FIRST_STEPS": 1e9, "_SATURATED": 0}, {}),
    "no scale for each coordinate": ({"_SCALE_RATE": 0}, {}),
    "no outer products": ({"_LARGE_MATRIX": 10**9}, {}),
    "no covariance": ({"COVARIANCE_DIM": 0}, {}),
    'method="paper"': ({}, {"method": "paper"}),
}


def _relative_error(
    scales: list[Tensor],
    seed: int,
    smooth: bool = True,
    decimals: int | None = None,
    **options: Any,
) -> float:
    """On tensors whose true values have these sizes, started at zero. The loss may round them."""
    torch.manual_seed(seed)
    scale = torch.cat(scales).double()
    truth = scale * torch.randn(len(scale))
    params = [nn.Parameter(torch.zeros_like(each).double()) for each in scales]
    optimizer = SCBO(params, seed=seed, **options)
    for _ in range(STEPS):
        points = optimizer.ask() if decimals is None else optimizer.ask().round(decimals=decimals)
        optimizer.tell(((points - truth) / scale).square().mean(1))
    return float(((optimizer.consensus - truth) / scale).square().mean().sqrt())


def _return(name: str, seed: int, smooth: bool = True, **options: Any) -> float:
    return final_return(name, "SCBO", seed, options)


OTHERS = {
    "far": partial(_relative_error, [torch.full((200,), 1e3)]),
    "rounded": partial(_relative_error, [torch.full((200,), 1e3)], decimals=-2),
    "two scales": partial(_relative_error, [torch.full((200,), s) for s in (1e-3, 1e3)]),
    "many scales": partial(_relative_error, [torch.logspace(-1, 1, 200)]),
    "Pendulum": partial(_return, "Pendulum-v1"),
}


def _row(name: str) -> list[str]:
    torch.set_num_threads(1)
    constants, options = VARIANTS[name]
    tasks = [task for task in TASKS if _applies(task, constants, options)]
    with contextlib.ExitStack() as patches:
        for constant, value in constants.items():
            home = next(m for m in _MODULES if hasattr(m, constant))
            patches.enter_context(mock.patch.object(home, constant, value))
        cells = [
            statistics.median(curve(task, "SCBO", seed, options)[-1] for seed in SEEDS)
            if task in tasks
            else None
            for task in TASKS
        ]
        for score in OTHERS.values():
            cells.append(statistics.median(score(seed, **options) for seed in SEEDS))
    return [name, *("–" if cell is None else f"{cell:.3g}" for cell in cells)]


def run() -> str:
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        rows = list(tqdm(pool.map(_row, VARIANTS), total=len(VARIANTS)))
    return table(["", *TASKS, *OTHERS], rows)


def _applies(task_name: str, constants: dict[str, Any], options: dict[str, Any]) -> bool:
    task = make(task_name, 0)
    small = sum(p.numel() for p in task.model.parameters()) <= 128
    if "COVARIANCE_DIM" in constants:
        return small
    if "_LARGE_MATRIX" in constants:
        return any(pairs.matrix_width(p.shape) for p in task.model.parameters())
    if "_TENSOR_RATE" in constants:
        return not small
    return task.smoothed or "smooth" not in options
