"""Models from other packages, vectorised and looped."""

import logging
import warnings
from collections.abc import Callable
from typing import Any

import brevitas.nn
import lightning
import skorch
import snntorch
import torch
import torch.nn.functional as F
import torchdiffeq
from torch import Tensor, nn
from torch.ao import quantization

from torch_scbo import SCBO

from ..report import table
from ..training.tasks import mlp
from .timing import Action, interleaved

X, Y = torch.randn(64, 64), torch.randint(10, (64,))


class Spiking(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.hidden, self.output = nn.Linear(64, 32), nn.Linear(32, 10)
        self.neurons = snntorch.Leaky(beta=0.9, init_hidden=True)

    def forward(self, x: Tensor) -> Tensor:
        self.neurons.reset_mem()
        return sum(self.output(self.neurons(self.hidden(x))) for _ in range(8))


class Flow(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.field = mlp(10, 32, 10, activation=nn.Tanh)

    def forward(self, x: Tensor) -> Tensor:
        times = torch.linspace(0, 1, 5)
        return torchdiffeq.odeint(lambda t, u: self.field(u), x[:, :10], times, method="rk4")[-1]


def _brevitas() -> nn.Module:
    first, last = (brevitas.nn.QuantLinear(*n, weight_bit_width=4) for n in ((64, 32), (32, 10)))
    return nn.Sequential(first, brevitas.nn.QuantReLU(bit_width=4), last)


def _torch_ao() -> nn.Module:
    model = nn.Sequential(quantization.QuantStub(), *mlp(64, 32, 10), quantization.DeQuantStub())
    model.qconfig = quantization.get_default_qat_qconfig("x86")
    return quantization.prepare_qat(model)


def _own_loop(build: Callable[[], nn.Module]) -> Callable[..., Action]:
    def contender(reduction: str, **options: Any) -> Action:
        model = build()
        model(X)  # so that observers have their sizes
        optimizer = SCBO(model.parameters(), **options)
        return lambda: optimizer.step(lambda: F.cross_entropy(model(X), Y, reduction=reduction))

    return contender


def _skorch(reduction: str, **options: Any) -> Action | None:
    if reduction == "none":  # its history holds one number a batch
        return None
    settings = {f"optimizer__{name}": value for name, value in options.items()}
    settings |= {"criterion": nn.CrossEntropyLoss, "train_split": None, "verbose": 0}
    net = skorch.NeuralNet(mlp(64, 32, 10), optimizer=SCBO, lr=1.0, batch_size=64, **settings)
    return lambda: net.partial_fit(X.repeat(10, 1), Y.repeat(10), epochs=1)


def _lightning(reduction: str, **options: Any) -> Action:
    class Module(lightning.LightningModule):
        def __init__(self) -> None:
            super().__init__()
            self.net = mlp(64, 32, 10)
            self.scbo = SCBO(self.parameters(), **options)

        def training_step(self, batch: tuple[Tensor, Tensor]) -> Tensor:
            loss = F.cross_entropy(self.net(batch[0]), batch[1], reduction=reduction)
            self.log("loss", loss.mean())
            return loss

        def configure_optimizers(self) -> SCBO:
            return self.scbo

    def fit() -> None:
        quiet = ("logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary")
        trainer = lightning.Trainer(accelerator="cpu", max_epochs=1, **dict.fromkeys(quiet, False))
        trainer.fit(module, torch.utils.data.DataLoader([(X, Y)] * 10, batch_size=None))

    module = Module()
    return fit


PACKAGES = {
    "snntorch, 8 ticks": _own_loop(Spiking),
    "brevitas, 4 bits": _own_loop(_brevitas),
    "`torch.ao`, with observers": _own_loop(_torch_ao),
    "torchdiffeq, rk4": _own_loop(Flow),
    "skorch": _skorch,
    "Lightning, automatic": _lightning,
}


def speed_ups() -> str:
    def cell(contender: Callable[..., Action | None], method: str, reduction: str) -> str:
        torch.manual_seed(0)
        actions = {str(v): contender(reduction, method=method, vectorize=v) for v in (False, True)}
        if None in actions.values():
            return "–"
        loop, vectorised = interleaved(actions, 5).values()
        return f"{loop / vectorised:.1f}×"

    logging.disable(logging.WARNING)
    with warnings.catch_warnings(action="ignore"):
        rows = [
            [name, cell(contender, "sustained", "mean"), cell(contender, "samplewise", "none")]
            for name, contender in PACKAGES.items()
        ]
    return table(["vectorised over looped", "default method", "samplewise"], rows)
