"""How each method trains a task, and the settings that it may choose from."""

import functools
import itertools
import math
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch.nn.utils import parameters_to_vector, vector_to_parameters

import torch_scbo

from .. import peers
from .tasks import Task, make

STEPS = 1000
SCORE_EVERY = 20
FIRST_MU, FINAL_MU = 0.1, 1e-4
Setting = dict[str, Any]


def _grid(**values: list[Any]) -> list[Setting]:
    return [dict(zip(values, row, strict=True)) for row in itertools.product(*values.values())]


def _mu(task: Task, step: int, smooth: bool) -> float:
    return smooth * FIRST_MU * math.pow(FINAL_MU / FIRST_MU, step / task.steps)


def _scbo(task: Task, seed: int, smooth: bool = True, **options: Any) -> Iterator[None]:
    params = list(task.model.parameters())
    optimizer = torch_scbo.SCBO(params, seed=seed, **options)

    def closure() -> torch.Tensor:
        losses = task.loss(task.model(x), y, params, _mu(task, step, smooth))
        return losses if options.get("method") == "samplewise" else losses.mean()

    for step, (x, y) in enumerate(task.batches(seed)):  # noqa: B007
        optimizer.step(closure)
        yield


def _adam(
    task: Task, seed: int, lr: float, cosine: bool = False, smooth: bool = False
) -> Iterator[None]:
    params = list(task.model.parameters())
    optimizer = torch.optim.Adam(params, lr)
    scheduler = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, task.steps)
    for step, (x, y) in enumerate(task.batches(seed)):
        optimizer.zero_grad()
        with torch.enable_grad():
            task.loss(task.model(x), y, params, _mu(task, step, smooth)).mean().backward()
        optimizer.step()
        if cosine:
            scheduler.step()
        yield


def _peer(
    peer: Callable[..., peers.Step], task: Task, seed: int, smooth: bool = False, **setting: Any
) -> Iterator[None]:
    now: dict[str, Any] = {}
    objective = peers.flat_objective(
        task.model,
        lambda forward, params: task.loss(forward(now["x"]), now["y"], params, now["mu"]).mean(),
    )
    advance = peer(objective, parameters_to_vector(task.model.parameters()), **setting)
    for step, (x, y) in enumerate(task.batches(seed)):
        now.update(x=x, y=y, mu=_mu(task, step, smooth))
        vector_to_parameters(advance().clone(), task.model.parameters())
        yield


METHODS: dict[str, tuple[Callable[..., Iterator[None]], list[Setting]]] = {
    "samplewise": (_scbo, [{"method": "samplewise"}]),
    "SCBO": (_scbo, [{}]),
    "PGPE": (
        functools.partial(_peer, peers.pgpe),
        _grid(spread=[0.02, 0.1], rate=[0.005, 0.02])
        + _grid(spread=[0.02, 0.1], rate=[0.1], optimizer=["clipup"]),
    ),
    "pycma": (functools.partial(_peer, peers.pycma), _grid(spread=[0.02, 0.1, 0.5])),
    "CBXpy": (
        functools.partial(_peer, peers.cbxpy),
        _grid(spread=[0.01, 0.05], alpha=[1.0, 50.0, 1000.0]),
    ),
    "torch-pso": (
        functools.partial(_peer, peers.torch_pso),
        [{"spread": 0.3, "inertia": 0.9}, {"spread": 1.0, "inertia": 0.7}],
    ),
    "Adam": (_adam, _grid(lr=[0.001, 0.003, 0.01, 0.03], cosine=[False, True])),
}


@torch.no_grad()
def curve(task_name: str, method: str, seed: int, setting: Setting) -> list[float]:
    """Train once, and return the score after every `SCORE_EVERY` steps."""
    task = make(task_name, seed)
    steps = itertools.islice(METHODS[method][0](task, seed, **setting), STEPS)
    scores = [task.score(task.model) for n, _ in enumerate(steps, 1) if n % SCORE_EVERY == 0]
    return [float(f"{score:.4g}") for score in scores]
