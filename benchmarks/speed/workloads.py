"""The models to time, and the bare products inside their forward passes."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from ..training.tasks import mlp

PARTICLES = 100
Product = Callable[[], object]


@dataclass
class Workload:
    model: nn.Module
    x: Tensor
    y: Tensor
    products: Callable[[], list[Product]]  # built on demand, as their operands are large
    reduction: str = "mean"

    @property
    def criterion(self) -> Callable[..., Tensor]:
        return F.l1_loss if self.y.is_floating_point() else F.cross_entropy

    def loss(self, forward: Callable[[Tensor], Tensor]) -> Tensor:
        return self.criterion(forward(self.x), self.y, reduction=self.reduction)

    def closure(self) -> Tensor:
        return self.loss(self.model)


def _product(outputs: int, inputs: int, samples: int, batch: int = PARTICLES) -> Product:
    left, right = torch.randn(batch, outputs, inputs), torch.randn(batch, inputs, samples)
    return lambda: torch.bmm(left, right)


def _first_product(outputs: int, inputs: int, samples: int) -> Product:
    """All particles share the input, so their weights stack into one wide matrix."""
    left, right = torch.randn(PARTICLES * outputs, inputs), torch.randn(samples, inputs)
    return lambda: left @ right.T


def _labels(count: int) -> Tensor:
    return torch.randint(10, (count,))


def dense(*sizes: int, samples: int = 128) -> Workload:
    def products() -> list[Product]:
        later = [_product(o, i, samples) for i, o in itertools.pairwise(sizes[1:])]
        return [_first_product(sizes[1], sizes[0], samples), *later]

    x = torch.randn(samples, sizes[0])
    if sizes[-1] == 1:
        return Workload(mlp(*sizes, activation=nn.Tanh), x, x.sin(), products)
    return Workload(mlp(*sizes), x, _labels(samples), products)


def cnn() -> Workload:
    layers = nn.Conv2d(1, 4, 5), nn.ReLU(), nn.MaxPool2d(2), nn.Flatten(), nn.Linear(576, 10)
    x = torch.randn(64, 1, 28, 28)

    def products() -> list[Product]:
        filters = torch.randn(40, 1, 5, 5).to(memory_format=torch.channels_last)
        return [lambda: F.conv2d(x, filters)] * (PARTICLES // 10) + [_product(10, 576, 64)]

    return Workload(nn.Sequential(*layers), x, _labels(64), products)


class Pooled(nn.Module):
    """A sequence model, the mean over time, and ten classes."""

    def __init__(self, body: nn.Module) -> None:
        super().__init__()
        self.body, self.head = body, nn.Linear(32, 10)

    def forward(self, x: Tensor) -> Tensor:
        output = self.body(x)
        return self.head((output[0] if isinstance(output, tuple) else output).mean(1))


def transformer() -> Workload:
    def products() -> list[Product]:
        heads = PARTICLES * 16 * 4
        attention = [_product(16, 8, 16, heads), _product(8, 16, 16, heads)]
        layers = [_product(32, 32, 256), _product(64, 32, 256), _product(32, 64, 256)]
        return [_first_product(96, 32, 256), *attention, *layers, _product(10, 32, 16)]

    layer = nn.TransformerEncoderLayer(32, 4, 64, dropout=0.0, batch_first=True)
    return Workload(Pooled(layer), torch.randn(16, 16, 32), _labels(16), products)


def lstm() -> Workload:
    def products() -> list[Product]:
        return [_first_product(128, 8, 512), *[_product(128, 32, 32)] * 16, _product(10, 32, 32)]

    layer = nn.LSTM(8, 32, batch_first=True)
    return Workload(Pooled(layer), torch.randn(32, 16, 8), _labels(32), products)


WORKLOADS: dict[str, Callable[[], Workload]] = {
    "MLP 1-16-1": lambda: dense(1, 16, 1, samples=256),
    "MLP 64-32-10": lambda: dense(64, 32, 10),
    "MLP 784-32-10": lambda: dense(784, 32, 10),
    "CNN": cnn,
    "transformer layer": transformer,
    "LSTM": lstm,
    "MLP 784-1024-200-10": lambda: dense(784, 1024, 200, 10, samples=64),
}
