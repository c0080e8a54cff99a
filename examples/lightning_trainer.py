"""SCBO in a Lightning `Trainer`, with a μ schedule, swarm logging and a resumed run."""

from typing import Any

import lightning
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
        # Automatic optimization works too, but calls `training_step` once for each particle.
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
    print(f"final loss {fit(epochs=30, checkpoint=halfway).callback_metrics['loss']:.3f}")
