"""polystep, with the settings of its MNIST example."""

import copy
import dataclasses
import time
from collections.abc import Iterator

from polystep import HybridSubspace, ParamLayout, PolyStepOptimizer
from polystep.epsilon import CosineEpsilon
from torch import Tensor, nn

from ..training.tasks import Task, cross_entropy

_CYCLE = 5  # steps, of which one probes


def _steps(task: Task, seed: int) -> Iterator[None]:
    def falling(first: float, last: float) -> CosineEpsilon:
        return CosineEpsilon(init=first, target=last, total_steps=task.steps)

    def own_loss(output: Tensor, y: Tensor) -> Tensor:
        return task.loss(output, y, [], 0).mean() / len(y)

    layout = ParamLayout.from_module(task.model)
    optimizer = PolyStepOptimizer(
        task.model,
        seed=seed,
        subspace=HybridSubspace.from_layout(layout, rank=8, rotation_interval=0, absorb_interval=0),
        solver="softmax",
        num_probe=1,
        epsilon=falling(10.0, 0.5),
        step_radius=falling(5.0, 1.0),
        probe_radius=falling(10.0, 2.0),
        amortize_steps=_CYCLE,
        amortize_ema=0.7,
        compile=False,
    )
    # It has a fast path for torch's own class.
    loss = nn.CrossEntropyLoss() if task.loss is cross_entropy else own_loss
    for x, y in task.batches(seed):
        optimizer.step_batch(x, y, loss_fn=loss)
        yield


def train(task: Task, seed: int, seconds: float) -> tuple[float, float]:
    """The score and the time taken, with the schedules fitted to the steps that `seconds` allow."""
    x, y = task.train
    mean, deviation = x.mean(), x.std()
    task = dataclasses.replace(task, train=((x - mean) / deviation, y), batch_size=512)

    start = time.perf_counter()
    pilot = _steps(dataclasses.replace(task, model=copy.deepcopy(task.model)), seed)
    next(pilot)
    setup = time.perf_counter() - start
    for _ in range(_CYCLE):
        next(pilot)
    cycle = time.perf_counter() - start - setup
    task.steps = _CYCLE * max(1, round(seconds / cycle))

    start = time.perf_counter()
    for _ in zip(range(task.steps), _steps(task, seed), strict=False):
        pass
    spent = time.perf_counter() - start
    task.model.register_forward_pre_hook(lambda _, inputs: (inputs[0] - mean) / deviation)
    return task.score(task.model), spent
