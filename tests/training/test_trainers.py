import tempfile

import lightning
import pytest
import skorch
import torch
from accelerate import Accelerator
from lightning.pytorch.plugins import MixedPrecision
from torch.utils.data import DataLoader
from torchmetrics import MeanAbsoluteError
from transformers import Trainer, TrainingArguments

from tests.helpers import logged, point
from torch_scbo import SCBO
from torch_scbo.tensorboard import SwarmLogger


class Mean(lightning.LightningModule):
    def __init__(self):
        super().__init__()
        self.mean = point(0.0)
        self.scbo = SCBO(self.parameters(), 10, seed=0, vectorize=True)

    def training_step(self, y):
        self.log("one", 1.0, on_step=False, on_epoch=True)
        if y < 0:
            return None
        self.log("loss", loss := (self.mean - y).square().mean(), on_epoch=True)
        return loss

    def configure_optimizers(self):
        return self.scbo


def fit(model, targets, **options):
    quiet = {"enable_checkpointing": False, "enable_progress_bar": False, "logger": False}
    trainer = lightning.Trainer(accelerator="cpu", **quiet, **options)
    trainer.fit(model, DataLoader(torch.tensor(targets)))
    return trainer


def test_none_skips_a_batch_and_logged_values_are_right(tmp_path):
    model = Mean()
    with SwarmLogger(model.scbo, tmp_path):
        trainer = fit(model, [-1.0, 2, -1, 2], max_epochs=30)
    assert model.mean.item() == pytest.approx(2, abs=0.1)
    assert list(logged(tmp_path)[0]["loss/best"]) == list(range(1, 61))
    assert trainer.callback_metrics["one"] == 1


@pytest.mark.filterwarnings("error:SCBO")
def test_a_lightning_module_trains_by_sample_as_it_is():
    class Regressor(lightning.LightningModule):
        def __init__(self):
            super().__init__()
            self.layer = torch.nn.Linear(4, 1)

        def training_step(self, x):
            self.log("loss", loss := (self.layer(x) - x[..., :1]).abs().mean())
            return loss

        def configure_optimizers(self):
            return SCBO(self.parameters(), 10, method="samplewise")

    trainer = fit(Regressor(), torch.randn(140, 32, 4).tolist(), max_epochs=1)
    assert trainer.callback_metrics["loss"] < 0.05


def test_lightning_logs_the_model_s_own_loss_once_a_step():
    model, truth = Mean(), []
    model.scbo.register_step_post_hook(lambda *_: truth.append((model.mean.item() - 2) ** 2))
    metrics = fit(model, [2.0] * 5, max_epochs=1).callback_metrics
    assert metrics["loss_step"] == pytest.approx(truth[-1])
    assert metrics["loss_epoch"] == pytest.approx(sum(truth) / 5)


@pytest.mark.parametrize("automatic", [True, False])
def test_a_lightning_metric_counts_the_model_alone(automatic):
    class Measured(Mean):
        def loss(self, y):
            self.metric(self.mean, y.double())
            self.log("metric", self.metric, on_step=False, on_epoch=True)
            self.log("plain", loss := (self.mean - y).abs().mean(), on_step=False, on_epoch=True)
            return loss

        def training_step(self, y):
            return self.loss(y) if automatic else self.optimizers().step(lambda: self.loss(y))

    model, truth = Measured(), []
    model.metric, model.automatic_optimization = MeanAbsoluteError(), automatic
    model.scbo.register_step_post_hook(lambda *_: truth.append(abs(model.mean.item() - 2)))
    metrics = fit(model, [2.0] * 5, max_epochs=1).callback_metrics
    assert [metrics["metric"], metrics["plain"]] == pytest.approx([sum(truth) / 5] * 2)


@pytest.mark.parametrize("method", ["sustained", "samplewise"])
def test_skorch_vectorises_and_records_the_model_s_own_loss(method):
    x, model = torch.randn(16, 3), torch.nn.Linear(3, 1)
    before = (model(x) - x[:, :1]).square().mean().item()
    options = {"optimizer": SCBO, "lr": 1.0, "optimizer__vectorize": True, "train_split": None}
    options["optimizer__method"] = method
    net = skorch.NeuralNetRegressor(model, max_epochs=60, verbose=0, **options).fit(x, x[:, :1])
    assert net.history[0, "train_loss"] == pytest.approx(before)
    assert net.history[-1, "train_loss"] < before / 20


def test_none_is_still_a_mistake_in_manual_optimization():
    class Manual(Mean):
        def training_step(self, y):
            self.optimizers().step(lambda: None)

    model = Manual()
    model.automatic_optimization = False
    with pytest.raises(TypeError, match="return loss"):
        fit(model, [1.0], max_epochs=1)


def accelerate(count):
    accelerator, x = Accelerator(cpu=True, gradient_accumulation_steps=count), point(0.0)
    optimizer = accelerator.prepare(SCBO([x], 4))
    for _ in range(8):
        with accelerator.accumulate():
            optimizer.step(x.sum)


def transformers(count):
    class Idle(Trainer):
        def training_step(self, model, inputs, num_items_in_batch=None):
            return torch.zeros(())

    model = torch.nn.Linear(1, 1)
    optimizer = SCBO(model.parameters(), 4)
    optimizer.register_step_pre_hook(lambda self, args, kwargs: ((self, model.bias.sum), {}))
    with tempfile.TemporaryDirectory() as folder:
        options = TrainingArguments(
            folder, max_steps=2, use_cpu=True, report_to="none", gradient_accumulation_steps=count
        )
        data = [{"input": torch.ones(1)}] * 64
        Idle(model, options, train_dataset=data, optimizers=(optimizer, None)).train()


def automatic_lightning(count):
    fit(Mean(), [1.0] * 8, max_epochs=1, accumulate_grad_batches=count)


@pytest.mark.parametrize("train", [accelerate, transformers, automatic_lightning])
def test_gradient_accumulation_warns_once(train):
    train(1)
    with pytest.warns(UserWarning, match="one batch in 4") as caught:
        train(4)
    assert [w.filename for w in caught if "accumulate" in str(w.message)] == [__file__]


def test_lightning_s_scaler_is_named_with_its_cure():
    scaler = torch.amp.GradScaler("cpu", init_scale=1.0)
    with pytest.raises(TypeError, match=r"GradScaler.*bf16"):
        fit(Mean(), [1.0], max_epochs=1, plugins=MixedPrecision("16-mixed", "cpu", scaler))


def test_accelerate_s_scaler_is_named_with_its_cure():
    accelerator = Accelerator(cpu=True)
    accelerator.scaler = torch.amp.GradScaler("cpu")  # what fp16 sets on a GPU
    with pytest.warns(UserWarning, match=r"GradScaler.*bf16"):
        accelerator.prepare(SCBO([point(0.0)], 4))
