"""Every method scores truly and reaches known optima on an accelerator."""

import copy
import io
import pickle

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from torch import nn

from tests.helpers import assert_same, assert_scores_truly, flat, logged, mlp, train
from torch_scbo import SCBO, minimize, smoothing
from torch_scbo import functional as S
from torch_scbo.tensorboard import SwarmLogger

from . import stand_in

METHODS = ["sustained", "paper", "samplewise"]
MODELS = {
    "small": (lambda: mlp(4, 3, 2), (6, 4)),
    "wide": (lambda: mlp(130, 130, 2), (6, 130)),
    "convolution": (
        lambda: nn.Sequential(nn.Conv2d(2, 3, 2), nn.BatchNorm2d(3), nn.MaxPool2d(2)),
        (4, 2, 5, 5),
    ),
    "frozen statistics": (
        lambda: nn.Sequential(nn.Conv2d(2, 3, 2), nn.BatchNorm2d(3)).eval(),
        (4, 2, 5, 5),
    ),
    "transformer": (lambda: nn.TransformerEncoderLayer(4, 2, 8, 0, batch_first=True), (3, 5, 4)),
}


@pytest.mark.usefixtures("fixed_first_swarm")
@pytest.mark.parametrize("name", MODELS)
def test_particles_get_the_plain_model_s_losses(device, name):
    make, shape = MODELS[name]
    model, x = make().float().to(device), torch.randn(shape, device=device)
    assert_scores_truly(model, lambda m: (m(x) - 1).abs().mean(), 3e-3, vectorize=True)


@pytest.mark.usefixtures("any_default")
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"bounds": (-2, [2, 2, 0.5]), "init_spread": [1, 1, 2], "weight_decay": 1e-4},
        {
            "method": "paper",
            "init": (-2, 2),
            "lam": 3,
            "sigma": 2,
            "dt": 0.1,
            "noise": "independent",
        },
    ],
    ids=["default", "bounded", "paper"],
)
def test_a_minimum_is_found(device, options):
    x = nn.Parameter(torch.zeros(3, device=device))
    count = 60 if "method" in options else 20  # with 20, the paper's misses on one seed in ten
    optimizer = SCBO([x], count, seed=0, **options)
    train(optimizer, lambda: (x - 1).abs().sum(), 40)
    assert x.tolist() == pytest.approx([1, 1, 0.5 if "bounds" in options else 1], abs=0.15)
    assert {t.device for t in (optimizer.particles, optimizer.spread)} == {device}


@pytest.mark.usefixtures("any_default")
@pytest.mark.parametrize("convert", [torch.Tensor.tolist, list, lambda t: np.array(t.tolist())])
def test_tell_takes_any_sequence(device, convert):
    def told(convert):
        optimizer = SCBO([nn.Parameter(torch.zeros(3, device=device))], 6, seed=0)
        optimizer.tell(convert((optimizer.ask() - 1).abs().sum(1)))
        return optimizer.consensus

    assert_same(told(convert), told(lambda losses: losses))


@pytest.mark.parametrize("method", METHODS)
def test_dropout_is_replayed_and_a_run_resumes(device, method, tmp_path):
    def run(model, saved=None, **options):
        optimizer = SCBO(model.parameters(), 8, method=method, seed=0, **options)
        if saved:
            optimizer.load_state_dict(torch.load(io.BytesIO(saved), "cpu"))
        with SwarmLogger(optimizer, tmp_path, histograms=True):
            train(optimizer, lambda: (model(x) - 1).square().mean(), 2)
        torch.save(optimizer.state_dict(), file := io.BytesIO())
        return file.getvalue()

    model = nn.Sequential(mlp(3, 4), nn.Dropout(0.3), mlp(4, 1)).float().to(device)
    x, untouched = torch.randn(8, 3, device=device), torch.get_device_module(device).get_rng_state()
    saved = run(model)
    run(looped := copy.deepcopy(model), saved, vectorize=False)
    run(model, saved, vectorize=True)
    torch.testing.assert_close(flat(looped), flat(model), rtol=0, atol=1e-3)
    assert_same(torch.get_device_module(device).get_rng_state(), untouched)
    assert logged(tmp_path)[0]["swarm/spread"][4] > 0


@pytest.mark.parametrize("method", METHODS)
def test_a_model_may_move_between_steps(device, method):
    model, x = nn.Linear(2, 1), torch.randn(16, 2)
    optimizer, losses = SCBO(model.parameters(), 12, method=method, seed=0), []
    for place in ("cpu", device, "cpu"):
        model.to(place)
        losses += train(optimizer, lambda place=place: (model(x.to(place)) - 1).abs().mean(), 5)
    assert losses[-1] < losses[0]


@pytest.mark.usefixtures("tf32", "fixed_first_swarm")
@pytest.mark.parametrize("method", ["sustained", "samplewise"])
def test_tf32_passes_the_audit(device, method):
    model, x = mlp(130, 130, 2).float().to(device), torch.randn(4, 130, device=device)
    y = model(x).detach() + 0.01
    options = {"init_spread": 1e-5} if method == "sustained" else {}
    optimizer = SCBO(model.parameters(), 8, method=method, vectorize=True, seed=0, **options)
    loss = optimizer.step(lambda: (model(x) - y).abs().mean())
    assert loss.item() == pytest.approx(0.01, rel=0.05)


@pytest.mark.usefixtures("any_default")
def test_smoothed_functions_equal_the_cpu_s(device):
    def values(x):
        kernel = S.density_kernel(lambda t: torch.exp(-t * t / 2) / (2 * torch.pi) ** 0.5)
        convolved = S.mollify(lambda point: sum(point.abs().tolist()), samples=4)
        with smoothing(0.3):
            relu = F.relu(x)
        return [relu, S.smooth_abs(x, 0.3, kernel), S.lp_penalty(x, mu=0.1), convolved(x, 0.3)]

    x = torch.randn(4, device="cpu")
    torch.testing.assert_close(values(x.to(device)), values(x), check_device=False)


@pytest.mark.usefixtures("any_default")
def test_minimize_takes_a_function_on_the_device(device):
    def distance(x):
        return (torch.as_tensor(x, device="cpu").float().to(device) - 1).abs().sum()

    assert minimize(distance, [0.0, 0.0], max_evals=600, seed=0).fun < 0.01


@pytest.mark.filterwarnings("ignore:SCBO got the same", "ignore:SCBO cannot")
@pytest.mark.parametrize("on_host", [False, True])
@pytest.mark.parametrize("width", [4, pytest.param(130, marks=pytest.mark.slow)])
@pytest.mark.parametrize(
    "options",
    [
        {"lr": 0.5, "momentum": 0.5},
        {"bounds": (-1, 1), "init": (-1, 1), "beta": 2},
        {"method": "paper", "noise": "isotropic"},
        {"method": "samplewise"},
    ],
    ids=str,
)
def test_a_run_stays_on_its_device(device, options, width, on_host):
    def closure():
        losses = model(x).abs() + S.lp_penalty(model.parameters(), mu=0.1) + model[0].bias.sum()
        losses = np.ones(6) if on_host else losses
        return losses if "samplewise" in options.values() else losses.mean()

    model, x = mlp(4, width, 8).float().to(device), torch.randn(6, 4, device=device)
    optimizer = SCBO(model.parameters(), 10, **options)
    results = [optimizer.step(closure) for _ in range(2)]
    optimizer.load_state_dict(optimizer.state_dict())
    assert {(t.device, t.dtype) for t in (*results, optimizer.spread)} == {(device, torch.float32)}


@pytest.mark.filterwarnings("ignore:SCBO loops")
@pytest.mark.parametrize("method", METHODS)
def test_a_tensor_that_the_closure_unpickles_keeps_its_values(device, method):
    if device.type == stand_in.NAME:
        pytest.skip("torch cannot unpickle onto the stand-in")
    model, x, cache = nn.Linear(8, 8).to(device), torch.randn(16, 8, device=device), []

    def closure():
        cache[:] = cache or [pickle.loads(pickle.dumps(x))]
        return (model(x) - cache[0]).abs().mean()

    train(SCBO(model.parameters(), 8, method=method), closure, 2)
    assert_same(cache[0], x)


def test_parameters_on_two_devices_are_refused(device):
    with pytest.raises(ValueError, match="one device"):
        SCBO([nn.Parameter(torch.ones(1, device=place)) for place in ("cpu", device)])
