import contextlib
import copy
import itertools
from pathlib import Path
from unittest import mock

import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch import nn
from torch.nn.utils import parameters_to_vector
from torch.utils._python_dispatch import TorchDispatchMode

from torch_scbo import SCBO

ROOT = Path(__file__).parents[1]
FIXTURES = ROOT / "tests" / "fixtures"
METHODS = ["sustained", "paper"]


def outer_products():
    """Small matrices take the offsets of large ones."""
    limits = {"COVARIANCE_DIM": 0, "_LARGE_MATRIX": 4, "_NARROWEST": 2}
    return mock.patch.multiple("torch_scbo._methods.sustained.pairs", **limits)


@contextlib.contextmanager
def large_tensors():
    """Small tensors take the kernels and layouts of large ones."""
    with contextlib.ExitStack() as patches:
        for limit in (
            "_closures.chunk._SMALL",
            "_closures.rules.dense._LARGE",
        ):
            patches.enter_context(mock.patch(f"torch_scbo.{limit}", 0))
        yield


@contextlib.contextmanager
def as_if_large():
    with outer_products(), large_tensors():
        yield


SIZES = [contextlib.nullcontext, outer_products, large_tensors, as_if_large]


class Largest(TorchDispatchMode):
    """Of the tensors that own their memory."""

    size = 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        result = func(*args, **(kwargs or {}))
        if isinstance(result, torch.Tensor) and not func.is_view:
            self.size = max(self.size, result.numel())
        return result


def torchscript():
    """`torch.jit`. The test is skipped where torch no longer has it."""
    if not hasattr(torch.jit, "script"):
        pytest.skip("this torch has no TorchScript")
    return torch.jit


def mlp(*sizes, dtype=torch.float64):
    layers = []
    for inputs, outputs in itertools.pairwise(sizes):
        layers += [nn.Linear(inputs, outputs), nn.Tanh()]
    return nn.Sequential(*layers[:-1]).to(dtype)


def point(*values):
    return nn.Parameter(torch.tensor(values, dtype=torch.float64))


def flat(model):
    return torch.cat([p.detach().flatten() for p in model.parameters() if p.requires_grad])


def regression(model, rows=16):
    """A closure on data that depends only on the model's first and last layer sizes."""
    first = next(model.parameters())
    x = torch.randn(rows, first.shape[1], generator=torch.Generator().manual_seed(1))
    y = x[:, :1].sin()
    return lambda: (model(x.to(first.dtype)) - y).abs().mean()


def train(optimizer, closure, steps):
    return [float(optimizer.step(closure)) for _ in range(steps)]


def last_losses(optimizer):
    return torch.from_numpy(optimizer._run.outcome.losses)


def losses_one_by_one(model, particles, loss):
    """Each particle's loss on a fresh copy of the model: the truth, with no help from SCBO."""
    losses = []
    for particle in particles:
        twin = copy.deepcopy(model)
        params = [p for p in twin.parameters() if p.requires_grad]
        with torch.no_grad():
            for p, part in zip(params, particle.split([p.numel() for p in params]), strict=True):
                p.copy_(part.view(p.shape))
            losses.append(float(loss(twin)))
    return torch.tensor(losses, dtype=torch.float64)


def known_spread(model):
    """With this option the first step scores `particles`, and does not resize them first."""
    params = [p.detach().cpu().flatten().double() for p in model.parameters() if p.requires_grad]
    halves = [p.square().mean().sqrt().clamp(0.1, 0.5).expand(len(p)) / 2 for p in params]
    return {"init_spread": torch.cat(halves)}


def assert_scores_truly(model, loss, tolerance=1e-9, steps=2, **options):
    """SCBO's losses are those of the particles, on the audited first step and after it."""
    original = copy.deepcopy(model)
    usual = {"num_particles": 7, "seed": 0} | ({} if "init" in options else known_spread(model))
    optimizer = SCBO(model.parameters(), **usual | options)
    for _ in range(steps):
        truth = losses_one_by_one(original, optimizer.particles, loss)
        optimizer.step(lambda: loss(model))
        torch.testing.assert_close(
            last_losses(optimizer).double(), truth, rtol=tolerance, atol=tolerance
        )
    return optimizer


def snapshot(optimizer):
    params = [p for group in optimizer.param_groups for p in group["params"]]
    return [parameters_to_vector(params).detach(), optimizer.particles, optimizer.consensus]


def assert_same(ours, theirs):
    if isinstance(theirs, dict):
        assert ours.keys() == theirs.keys()
        ours, theirs = [ours[name] for name in theirs], [*theirs.values()]
    if isinstance(theirs, list):
        for mine, other in zip(ours, theirs, strict=True):
            assert_same(mine, other)
    elif isinstance(theirs, str):
        assert ours == theirs
    else:
        torch.testing.assert_close(ours, theirs, rtol=0, atol=0)


def logged(folder):
    """The scalars in a folder of event files, by tag and step, and its histograms' tags."""
    events = EventAccumulator(str(folder), {"scalars": 0, "histograms": 0}).Reload()
    scalars = {
        tag: {e.step: e.value for e in events.Scalars(tag)} for tag in events.Tags()["scalars"]
    }
    return scalars, events.Tags()["histograms"]
