"""SCBO in a Lightning `Trainer`, with a μ schedule, swarm logging and a resumed run."""

from pathlib import Path
from typing import Any

import lightning
import matplotlib.pyplot as plt
import torch
from lightning.pytorch.loggers import TensorBoardLogger
from torch import Tensor, nn
from torch.utils.data import DataLoader, TensorDataset

from torch_scbo import SCBO, ExponentialMu
from torch_scbo.functional import l1_loss
from torch_scbo.tensorboard import SwarmLogger


class Regressor(lightning.LightningModule):
    def __init__(self) -> None:
        super().__init__()
        self.net = nn.Sequential(nn.Linear(1, 16), nn.Tanh(), nn.Linear(16, 1))
        # Automatic optimization works too, but calls `training_step` several times a step.
        self.automatic_optimization = False

    def configure_optimizers(self) -> Any:
        self.scbo = SCBO(self.named_parameters(), seed=0)
        return [self.scbo], [ExponentialMu(self.scbo, alpha=1.0)]

    def training_step(self, batch: list[Tensor]) -> None:
        x, y = batch
        loss = self.optimizers().step(lambda: l1_loss(self.net(x), y, mu=self.scbo.mu))
        self.lr_schedulers().step()
        self.log("loss", loss, prog_bar=True)

    def on_train_start(self) -> None:
        self.swarm_logger = SwarmLogger(self.scbo, self.logger.experiment, every=10)

    def on_train_end(self) -> None:
        self.swarm_logger.close()


def fit(epochs: int, checkpoint: str | None = None) -> lightning.Trainer:
    torch.manual_seed(0)
    x = torch.linspace(-3, 3, 2560)[torch.randperm(2560)].unsqueeze(1)
    loader = DataLoader(TensorDataset(x, torch.sin(2 * x)), batch_size=128)
    logger = TensorBoardLogger("runs", "lightning")
    trainer = lightning.Trainer(max_epochs=epochs, devices=1, logger=logger, log_every_n_steps=10)
    trainer.fit(Regressor(), loader, ckpt_path=checkpoint)
    return trainer


if __name__ == "__main__":
    halfway = fit(epochs=15).checkpoint_callback.best_model_path
    trainer, x = fit(epochs=30, checkpoint=halfway), torch.linspace(-3, 3, 200).unsqueeze(1)
    print(f"final loss {trainer.callback_metrics['loss']:.3f}")
    figure, axes = plt.subplots(figsize=(6, 3), layout="constrained")
    axes.plot(x, torch.sin(2 * x), color="lightgrey", linewidth=5, label="target")
    axes.plot(x, trainer.lightning_module.net(x).detach(), label="net")
    axes.legend()
    Path("runs").mkdir(exist_ok=True)
    figure.savefig("runs/lightning_trainer.png", dpi=90)
