"""Each method yields its policy after every step, and has settings that it may choose from."""

import itertools
from collections.abc import Callable, Iterator
from typing import Any

import cma
import numpy as np
import torch
from torch import Tensor, nn

from torch_scbo import SCBO

from .. import peers
from .tasks import Control, make


def _start(task: Control) -> Tensor:
    return torch.cat([p.flatten() for p in task.start])


def scbo(task: Control, seed: int, **options: Any) -> Iterator[np.ndarray]:
    params = map(nn.Parameter, task.start)
    optimizer = SCBO(params, task.particles, maximize=True, seed=seed, **options)
    while True:
        optimizer.tell(task.returns(optimizer.ask().numpy()))
        yield optimizer.consensus.numpy()


def ars(task: Control, seed: int, rate: float, spread: float) -> Iterator[np.ndarray]:
    """Mania, Guy and Recht's V2-t, on the better half of the pairs."""
    policy, random = _start(task).numpy(), np.random.default_rng([seed, 1])
    kept = task.particles // 4
    while True:
        directions = random.standard_normal((task.particles // 2, len(policy)))
        sides = task.returns(policy + spread * np.concatenate([directions, -directions]))
        best = sides.reshape(2, -1).max(0).argsort()[-kept:]
        plus, minus = sides = sides.reshape(2, -1)[:, best]
        policy = policy + rate / (kept * sides.std() or 1) * (plus - minus) @ directions[best]
        yield policy


def pycma(task: Control, seed: int, spread: float) -> Iterator[np.ndarray]:
    options = {"popsize": task.particles, "seed": seed + 1, "verbose": -9}
    strategy = cma.CMAEvolutionStrategy(_start(task).numpy(), spread, options)
    while True:
        policies = strategy.ask()
        strategy.tell(policies, (-task.returns(np.array(policies))).tolist())
        yield strategy.mean


def pgpe(task: Control, seed: int, rate: float, spread: float) -> Iterator[np.ndarray]:
    def losses(policies: Tensor) -> Tensor:
        return torch.tensor(-task.returns(policies.double().numpy())).float()

    torch.manual_seed(seed)
    step = peers.pgpe(losses, _start(task).float(), spread, rate, "clipup", task.particles)
    while True:
        yield np.array(step(), float)


Setting = dict[str, float]
Method = Callable[..., Iterator[np.ndarray]]
# With the settings for the classic tasks, and for the robots.
METHODS: dict[str, tuple[Method, list[Setting], list[Setting]]] = {
    "SCBO": (scbo, [{}], [{}]),
    "ARS": (
        ars,
        [{"rate": s, "spread": s} for s in (0.1, 0.3, 1)],
        [{"rate": r, "spread": s} for r in (0.02, 0.06) for s in (0.025, 0.1)],
    ),
    "pycma": (
        pycma,
        [{"spread": s} for s in (0.1, 0.3, 1)],
        [{"spread": s} for s in (0.03, 0.1, 0.3)],
    ),
    "PGPE": (
        pgpe,
        [{"rate": 2 * s, "spread": s} for s in (0.1, 0.3, 1)],
        [{"rate": r * s, "spread": s} for r in (0.5, 2) for s in (0.03, 0.1, 0.3)],
    ),
}


def final_return(name: str, method: str, seed: int, setting: Setting) -> float:
    task = make(name, seed)
    *_, policy = itertools.islice(METHODS[method][0](task, seed, **setting), task.steps)
    return round(task.test(policy), 1)
