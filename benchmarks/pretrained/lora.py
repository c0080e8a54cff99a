"""MiniLM with LoRA on tweets: the samplewise method beside a two-point estimate, and Adam."""

import functools
import statistics
from collections.abc import Callable

import torch
import torch.nn.functional as F
from torch import Tensor
from torch.nn.utils import parameters_to_vector, vector_to_parameters

from torch_scbo import SCBO

from ..report import main, table
from . import tweets

SEEDS, TUNING_SEED = range(3), 100
PARTICLES, STEPS, BATCH, HELD_OUT = 8, 100, 16, 500
PASSES = STEPS * (PARTICLES + 2)  # a step also traces the closure, and tests it
Loss = Callable[[], Tensor]


def samplewise(params: list[Tensor], seed: int) -> tuple[Callable[[Loss], object], int]:
    return SCBO(params, PARTICLES, method="samplewise", seed=seed).step, STEPS


def two_point(params: list[Tensor], seed: int, lr: float) -> tuple[Callable[[Loss], object], int]:
    """MeZO's estimate, with its spread of 0.001, under plain gradient descent."""

    @torch.no_grad()
    def step(loss: Loss) -> None:
        point = parameters_to_vector(params)
        direction, sides = torch.randn_like(point), []
        for spread in (1e-3, -1e-3):
            vector_to_parameters(point + spread * direction, params)
            sides.append(loss())
        vector_to_parameters(point - lr * (sides[0] - sides[1]) / 2e-3 * direction, params)

    return step, PASSES // 2


def adam(params: list[Tensor], seed: int) -> tuple[Callable[[Loss], object], int]:
    optimizer = torch.optim.Adam(params, 3e-3)

    def step(loss: Loss) -> None:
        optimizer.zero_grad()
        loss().backward()
        optimizer.step()

    return step, STEPS


def accuracy(method: Callable, seed: int) -> float:
    labels = (tweets.tokens()[2] > 0).long()
    tweets.trunk_outputs()
    torch.manual_seed(seed)
    model, (test, train) = tweets.Top().eval(), torch.randperm(len(labels)).tensor_split([HELD_OUT])
    step, steps = method([p for p in model.parameters() if p.requires_grad], seed)
    for rows in train[torch.randint(len(train), (steps, BATCH))]:
        step(lambda rows=rows: F.cross_entropy(model(rows), labels[rows]))
    with torch.no_grad():
        return 100 * (model(test).argmax(1) == labels[test]).float().mean().item()


def run() -> str:
    rivals = {lr: functools.partial(two_point, lr=lr) for lr in (1e-4, 3e-4, 1e-3, 3e-3)}
    lr = max(rivals, key=lambda lr: accuracy(rivals[lr], TUNING_SEED))
    methods = {"samplewise": samplewise, f"two-point, rate {lr}": rivals[lr], "Adam": adam}
    scores = [[accuracy(method, seed) for seed in SEEDS] for method in methods.values()]
    cells = [f"{statistics.median(s):.1f} ({min(s):.1f}–{max(s):.1f})" for s in scores]
    return table(["", *methods], [["test accuracy, %", *cells]])


if __name__ == "__main__":
    main("lora", run, __doc__)
