"""`BlackBoxLoss` as an ordinary criterion: precision, workers and trainers."""

import os
import resource
from concurrent.futures import ThreadPoolExecutor
from unittest import mock

import lightning
import pytest
import skorch
import torch
from torch import nn
from torch.utils.data import DataLoader, TensorDataset
from transformers import Trainer, TrainingArguments

from tests.helpers import assert_same
from torch_scbo import BlackBoxLoss
from torch_scbo._blackbox.call import Autocast

from .helpers import errors, gradient, raises, squares

FILES = resource.RLIMIT_NOFILE
X = torch.randn(256, 4, generator=torch.Generator().manual_seed(0))
Y = X[:, :3].argmax(1)


def gradients(criterion, calls=3):
    return [gradient(criterion, X[:16, :3], Y[:16]) for _ in range(calls)]


def noisy_errors(logits, labels):
    return errors(logits + torch.randn(logits.shape), labels)


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
def test_autocast_a_scaler_and_accumulation(dtype):
    def accumulated(criterion):
        torch.manual_seed(0)
        model, scaler = nn.Linear(4, 2), torch.amp.GradScaler("cpu", init_scale=64.0)
        for x in X.chunk(4):
            with torch.autocast("cpu", dtype):
                loss = criterion(model(x), x[:, :2]) / 4
            scaler.scale(loss).backward()
        return model.weight.grad / 64

    ours, truth = accumulated(BlackBoxLoss(squares, init_spread=1e-3)), accumulated(nn.MSELoss())
    torch.testing.assert_close(ours, truth, atol=0.01, rtol=0)


@pytest.mark.parametrize("fun", [errors, lambda o, y: errors(o, y).mean()])
def test_it_stays_on_the_output_s_device(fun):
    criterion = BlackBoxLoss(fun)
    assert gradient(criterion, X[:8].to("meta"), Y[:8].to("meta")).is_meta


@pytest.mark.slow
def test_it_runs_inside_a_compiled_function():
    criterion = BlackBoxLoss(errors, seed=0)
    compiled = torch.compile(lambda o, y: criterion(o, y), backend="eager")
    assert_same(gradients(compiled), gradients(BlackBoxLoss(errors, seed=0)))


def fussy_mean(logits, labels):
    return raises(logits + 4, 0).mean().item()


@pytest.mark.parametrize("fun", [noisy_errors, fussy_mean])
def test_workers_change_no_result(fun):
    options = {"num_particles": 6, "seed": 0, "catch": ArithmeticError}
    alone, helped = (BlackBoxLoss(fun, workers=count, **options) for count in (1, 2))
    assert_same(gradients(helped), gradients(alone))


def test_workers_hold_no_file_open_for_a_result():
    criterion, (soft, hard) = BlackBoxLoss(fussy_mean, workers=2), resource.getrlimit(FILES)
    gradient(criterion, X[:2].abs(), Y)
    resource.setrlimit(FILES, (200 + len(os.listdir("/dev/fd")), hard))
    try:
        assert gradient(criterion, X[:32].abs(), Y).gt(0).all()
    finally:
        resource.setrlimit(FILES, (soft, hard))


def test_workers_have_the_caller_s_autocast():
    def fun(output):
        dtypes.add((product := output @ X[:4]).dtype)
        return product.sum(1)

    dtypes = set()
    with ThreadPoolExecutor(2) as pool, torch.autocast("cpu"):
        gradient(BlackBoxLoss(fun, workers=pool.map), X[:32])
    assert dtypes == {torch.bfloat16}


def test_a_worker_takes_on_cuda_s_autocast_without_touching_cuda():
    with (
        mock.patch("torch.cuda.is_available", return_value=True),
        mock.patch("torch.cuda.is_bf16_supported", side_effect=RuntimeError("forked")),
        (wanted := Autocast("cuda", torch.bfloat16, enabled=True)).applied(),
    ):
        assert Autocast.now("cuda") == wanted
    assert not torch.is_autocast_enabled("cuda")


class Weighted:
    weight = 1.0

    def __call__(self, output):
        return self.weight * output


def test_workers_follow_a_function_that_changes():
    criterion = BlackBoxLoss(fun := Weighted(), workers=2)
    for fun.weight in (1.0, -3.0):
        assert gradient(criterion, torch.ones(8)).tolist() == pytest.approx([fun.weight / 8] * 8)


def by_lightning(model, folder):
    class Classifier(lightning.LightningModule):
        def __init__(self):
            super().__init__()
            self.model, self.criterion = model, BlackBoxLoss(errors)

        def training_step(self, batch):
            return self.criterion(self.model(batch[0]), batch[1])

        validation_step = training_step

        def configure_optimizers(self):
            return torch.optim.Adam(self.parameters(), 0.1)

    data = DataLoader(TensorDataset(X, Y), 32)
    options = {"accelerator": "cpu", "logger": False, "default_root_dir": folder}
    trainer = lightning.Trainer(max_epochs=8, enable_progress_bar=False, **options)
    trainer.fit(Classifier(), data, data)
    saved = Classifier.load_from_checkpoint(trainer.checkpoint_callback.best_model_path)
    assert saved.criterion.spread == trainer.lightning_module.criterion.spread != 1


def by_skorch(model, folder):
    options = {"optimizer": torch.optim.Adam, "lr": 0.1, "batch_size": 32, "verbose": 0}
    skorch.NeuralNet(model, BlackBoxLoss, criterion__fun=errors, **options).fit(X, Y)


def by_the_trainer(model, folder):
    class Classifier(nn.Module):
        def __init__(self):
            super().__init__()
            self.model, self.criterion = model, BlackBoxLoss(errors)

        def forward(self, x, labels):
            return {"loss": self.criterion(self.model(x), labels)}

    options = {"use_cpu": True, "report_to": "none", "per_device_train_batch_size": 32}
    arguments = TrainingArguments(folder, max_steps=64, learning_rate=0.2, save_steps=32, **options)
    data = [{"x": x, "labels": y} for x, y in zip(X, Y, strict=True)]
    Trainer(Classifier(), arguments, train_dataset=data).train()


@pytest.mark.slow
@pytest.mark.parametrize("train", [by_lightning, by_skorch, by_the_trainer])
def test_trainers_need_no_change(train, tmp_path):
    train(model := nn.Linear(4, 3), tmp_path)
    assert errors(model(X), Y).mean() < 0.1
