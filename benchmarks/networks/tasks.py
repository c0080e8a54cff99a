"""Nets for Fashion-MNIST, read from a folder of its IDX files."""

import dataclasses
import functools
import gzip
import os
from collections.abc import Callable
from pathlib import Path

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor, nn

from ..training.tasks import (
    Batch,
    Loss,
    Sign,
    Task,
    classification,
    cross_entropy,
    error_count,
    mlp,
    with_surrogate,
)
from .libraries import binary_net

FOLDER = Path(os.environ.get("FASHION_MNIST", "/usr/share/datasets/fashion-mnist"))


def _read(name: str, header_bytes: int) -> Tensor:
    plain, packed = FOLDER / name, FOLDER / f"{name}.gz"
    if not (plain.exists() or packed.exists()):
        raise FileNotFoundError(
            f"{FOLDER} has no {name}; install Debian's dataset-fashion-mnist, "
            "or set FASHION_MNIST to a folder of the four IDX files"
        )
    data = plain.read_bytes() if plain.exists() else gzip.decompress(packed.read_bytes())
    return torch.tensor(np.frombuffer(data, np.uint8, offset=header_bytes))


@functools.cache
def _images(part: str) -> Batch:
    x = _read(f"{part}-images-idx3-ubyte", 16).view(-1, 784) / 255
    return x, _read(f"{part}-labels-idx1-ubyte", 8).long()


class IntegrateAndFire(nn.Module):
    """The firing rate over eight ticks of a constant current."""

    def forward(self, current: Tensor) -> Tensor:
        potential = spikes = torch.zeros_like(current)
        for _ in range(8):
            potential = potential + current
            spike = with_surrogate((potential >= 1).float(), potential, lambda v: F.softsign(v - 1))
            potential, spikes = potential - spike.detach(), spikes + spike
        return spikes / 8


def cnn() -> nn.Module:
    return nn.Sequential(
        nn.Unflatten(1, (1, 28, 28)),
        *(nn.Conv2d(1, 8, 5, stride=2), nn.ReLU()),
        *(nn.Conv2d(8, 16, 3, stride=2), nn.ReLU()),
        *(nn.Flatten(), nn.Linear(400, 10)),
    )


def fashion(model: nn.Module, loss: Loss = cross_entropy) -> Task:
    return classification(_images("train"), _images("t10k"), model, loss)


TASKS: dict[str, Callable[[], Task]] = {
    "784-128-10": lambda: fashion(mlp(784, 128, 10)),
    "784-256-128-10": lambda: fashion(mlp(784, 256, 128, 10)),
    "CNN": lambda: fashion(cnn()),
    "sign": lambda: fashion(mlp(784, 128, 10, activation=Sign)),
    "error count": lambda: fashion(mlp(784, 128, 10), error_count),
    "spiking": lambda: fashion(mlp(784, 128, 10, activation=IntegrateAndFire)),
    "binary": lambda: fashion(binary_net()),
    "5,000 steps": lambda: dataclasses.replace(fashion(mlp(784, 128, 10)), steps=5000),
}


def make(name: str, seed: int) -> Task:
    torch.manual_seed(seed)
    return TASKS[name]()
