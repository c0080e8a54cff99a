"""Nets as people build them, from other libraries and from torch's own layers."""

import dataclasses
from collections.abc import Callable
from typing import Any

import brevitas.nn
import snntorch
import snntorch.functional
import torch
import torch.nn.functional as F
from brevitas.quant import SignedBinaryActPerTensorConst, SignedBinaryWeightPerTensorConst
from torch import Tensor, nn
from torch.ao import quantization
from torch.nn.utils.parametrizations import weight_norm
from transformers.pytorch_utils import Conv1D

from ..training.tasks import Task, digits, mlp, with_surrogate

_BINARY = {"weight_quant": SignedBinaryWeightPerTensorConst}


def _two_layers(layer: Callable[[int, int], nn.Module]) -> nn.Module:
    return nn.Sequential(layer(64, 64), nn.ReLU(), layer(64, 10))


def _brevitas(**options: Any) -> nn.Module:
    return _two_layers(lambda *sizes: brevitas.nn.QuantLinear(*sizes, **options))


def _brevitas_activations() -> nn.Module:
    model = _brevitas(weight_bit_width=4)
    model[1] = brevitas.nn.QuantReLU(bit_width=4)
    return model


def binary_net() -> nn.Module:
    """For Fashion-MNIST: three layers of 256, with binary weights and activations."""
    layers: list[nn.Module] = []
    for inputs in (784, 256, 256):
        layers += [
            brevitas.nn.QuantLinear(inputs, 256, bias=False, **_BINARY),
            nn.BatchNorm1d(256),
            brevitas.nn.QuantIdentity(act_quant=SignedBinaryActPerTensorConst),
        ]
    return nn.Sequential(*layers, brevitas.nn.QuantLinear(256, 10, **_BINARY))


def _torch_ao() -> nn.Module:
    model = nn.Sequential(quantization.QuantStub(), *mlp(64, 64, 10), quantization.DeQuantStub())
    model.qconfig = quantization.get_default_qat_qconfig("x86")
    return quantization.prepare_qat(model)


class Ternary(nn.Linear):
    def forward(self, x: Tensor) -> Tensor:
        scale = self.weight.detach().abs().mean()
        levels = (self.weight / scale).round().clamp(-1, 1)
        return F.linear(x, with_surrogate(scale * levels, self.weight, torch.clone), self.bias)


class Spiking(nn.Module):
    """It gives the output spikes of eight ticks, which are the first axis in training."""

    def __init__(self) -> None:
        super().__init__()
        self.hidden, self.output = nn.Linear(64, 64), nn.Linear(64, 10)
        self.first, self.second = snntorch.Leaky(beta=0.9), snntorch.Leaky(beta=0.9)

    def forward(self, x: Tensor) -> Tensor:
        first, second, ticks = self.first.reset_mem(), self.second.reset_mem(), []
        for _ in range(8):
            spikes, first = self.first(self.hidden(x), first)
            spikes, second = self.second(self.output(spikes), second)
            ticks.append(spikes)
        return torch.stack(ticks) if self.training else torch.stack(ticks).sum(0)


class Recurrent(nn.Module):
    """It reads an image a row at a time."""

    def __init__(self, layer: Callable[..., nn.Module]) -> None:
        super().__init__()
        self.rows, self.head = layer(8, 32, batch_first=True), nn.Linear(32, 10)

    def forward(self, x: Tensor) -> Tensor:
        return self.head(self.rows(x.view(-1, 8, 8))[0][:, -1])


class Transformer(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.embed, self.head = nn.Linear(16, 32), nn.Linear(32, 10)
        self.positions = nn.Parameter(0.1 * torch.randn(4, 32))
        layers = (nn.TransformerEncoderLayer(32, 2, 64, 0.0, batch_first=True) for _ in range(2))
        self.encoder = nn.Sequential(*layers)

    def forward(self, x: Tensor) -> Tensor:
        return self.head(self.encoder(self.embed(x.view(-1, 4, 16)) + self.positions).mean(1))


def _normed_convolution(channels: int) -> nn.Module:
    return nn.Sequential(nn.Conv2d(channels, 12, 3, padding=1, bias=False), nn.BatchNorm2d(12))


class Residual(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.stem, self.head = _normed_convolution(1), nn.Linear(12, 10)
        self.blocks = nn.ModuleList(
            nn.Sequential(_normed_convolution(12), nn.ReLU(), _normed_convolution(12))
            for _ in range(2)
        )

    def forward(self, x: Tensor) -> Tensor:
        x = self.stem(x.view(-1, 1, 8, 8)).relu()
        for block in self.blocks:
            x = (x + block(x)).relu()
        return self.head(x.mean((2, 3)))


def _layer_norms() -> nn.Module:
    blocks = (nn.Sequential(nn.Linear(64, 64), nn.LayerNorm(64), nn.ReLU()) for _ in range(8))
    return nn.Sequential(*blocks, nn.Linear(64, 10))


NETS: dict[str, Callable[[], nn.Module]] = {
    "plain": lambda: _two_layers(nn.Linear),
    "brevitas, 4 bits": lambda: _brevitas(weight_bit_width=4),
    "brevitas, 2 bits": lambda: _brevitas(weight_bit_width=2),
    "brevitas, 1 bit": lambda: _brevitas(**_BINARY),
    "brevitas, 4-bit activations too": _brevitas_activations,
    "torch.ao": _torch_ao,
    "ternary": lambda: _two_layers(Ternary),
    "weight_norm": lambda: _two_layers(lambda *sizes: weight_norm(nn.Linear(*sizes))),
    "Conv1D": lambda: _two_layers(lambda inputs, outputs: Conv1D(outputs, inputs)),
    "snntorch": Spiking,
    "GRU": lambda: Recurrent(nn.GRU),
    "LSTM": lambda: Recurrent(nn.LSTM),
    "LayerNorm": _layer_norms,
    "transformer": Transformer,
    "residual": Residual,
}


def make(name: str, seed: int) -> Task:
    """On digits, with the loss as its library gives it: a mean."""
    torch.manual_seed(seed)
    criterion = snntorch.functional.ce_rate_loss() if name == "snntorch" else F.cross_entropy
    task = digits(NETS[name](), lambda output, y, params, mu: criterion(output, y))
    return dataclasses.replace(task, batch_size=64, steps=500)
