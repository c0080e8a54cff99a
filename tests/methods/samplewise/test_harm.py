"""The method does no harm, or says so once."""

import warnings

import pytest
import torch
import torch.nn.functional as F
from torch import nn

from tests.helpers import mlp, train

from .helpers import Samplewise, digits


def deep(layers):
    hidden = [module for _ in range(layers) for module in (nn.Linear(32, 32), nn.ReLU())]
    return nn.Sequential(*hidden, nn.Linear(32, 1))


@pytest.mark.parametrize("layers", [12, pytest.param(30, marks=pytest.mark.slow)])
def test_a_deep_fresh_net_does_not_explode(layers):
    model, x = deep(layers), torch.randn(64, 32)
    losses = train(Samplewise(model.parameters()), lambda: F.mse_loss(model(x), x[:, :1]), 20)
    assert max(losses) < 3 * losses[0]
    assert F.mse_loss(model(x), x[:, :1]) < 1.1 * losses[0]


def test_an_explosion_gets_one_warning_with_a_cure_that_works():
    def run(lr):
        torch.manual_seed(0)
        model, x = deep(2), torch.randn(64, 32)
        optimizer = Samplewise(model.parameters(), 20, lr=lr)
        return train(optimizer, lambda: F.mse_loss(model(x), x[:, :1]), 40)

    with pytest.warns(UserWarning, match=r"explode.*lr=1") as caught:
        run(200)
    assert len(caught) == 1
    losses = run(1)
    assert losses[-1] < losses[0] / 2


def test_growth_that_gains_nothing_gets_one_warning():
    model, x = nn.Linear(4, 3), torch.randn(8, 4)
    optimizer = Samplewise(model.parameters(), 8)
    with pytest.warns(UserWarning, match=r"grow .* BlackBox") as caught:
        train(optimizer, lambda: 3 - 0.01 * model(x).square().log1p(), 110)
    assert len(caught) == 1


def test_growth_towards_large_targets_gets_none():
    torch.manual_seed(0)
    model, x = mlp(3, 8, 1, dtype=torch.float32), torch.rand(64, 3)
    model[1], y = nn.ReLU(), 3e5 * (1 + x[:, :1])
    losses = train(Samplewise(model.parameters(), 8), lambda: F.l1_loss(model(x), y), 250)
    assert losses[-1] < losses[0] / 10


def test_a_layer_that_stays_silent_gets_one_warning():
    model, x = nn.Linear(4, 3), torch.randn(64, 4)
    optimizer = Samplewise(model.parameters(), 8)
    with pytest.warns(UserWarning, match=r"hardly .* BlackBox") as caught:
        for signs in torch.randn(110, 64, 3).sign():
            optimizer.step(lambda signs=signs: 3 + signs * (model(x) > 5))
    assert len(caught) == 1


def test_outputs_that_far_outnumber_the_particles_get_one_warning():
    model, x = nn.Linear(2, 3000), torch.randn(4, 2)
    target = 3 * torch.randn(4, 3000)
    with pytest.warns(UserWarning, match=r"hardly .* too many outputs") as caught:
        train(Samplewise(model.parameters(), 4), lambda: F.l1_loss(model(x), target), 110)
    assert len(caught) == 1


@pytest.mark.slow
def test_a_late_shift_of_the_data_is_followed_and_no_cause_for_a_warning():
    x, model = torch.randn(512, 3), nn.Linear(3, 1)
    y, optimizer = (
        x @ torch.randn(3, 1) + 0.1 * torch.randn(512, 1),
        Samplewise(model.parameters(), 8),
    )
    for step, rows in enumerate(torch.randint(512, (750, 32))):
        target = y + 30 * x[:, 2:] * (step >= 500)
        optimizer.step(lambda rows=rows, target=target: F.mse_loss(model(x[rows]), target[rows]))
    assert F.mse_loss(model(x), target) < 0.03


def chip(noise):
    (x, y), source, model = digits(), torch.Generator(), mlp(64, 16, 10, dtype=torch.float32)

    def loss(rows):
        hidden = model[:2](x[rows]) + noise() * torch.randn(len(rows), 16, generator=source)
        return F.cross_entropy(model[2](hidden), y[rows])

    optimizer = Samplewise(model.parameters(), 40)
    for rows in torch.randint(len(x), (80, 32)):
        yield optimizer.step(lambda rows=rows: loss(rows))


@pytest.mark.filterwarnings("ignore:SCBO loops")
@pytest.mark.parametrize("size", [1e-4, pytest.param(3e-4, marks=pytest.mark.slow)])
def test_faint_noise_is_tolerated(size):
    assert sum([*chip(lambda: size)][-10:]) / 10 < 0.4


@pytest.mark.filterwarnings("ignore:SCBO loops")
def test_real_noise_is_refused_on_the_first_step_and_reported_on_a_later_one():
    with pytest.raises(RuntimeError, match=r"BlackBox.*default method"):
        next(chip(lambda: 0.1))
    size = 0.0
    steps = chip(lambda: size)
    next(steps)
    size = 0.1
    with pytest.warns(UserWarning, match="other losses on each call") as caught:
        next(steps), next(steps)
    assert sum("each call" in str(w.message) for w in caught) == 1


X = torch.randn(16, 3, generator=torch.Generator().manual_seed(0))
JUMPS = {
    "a product": lambda out: 10.0 * (out.mean() > 1),
    "where": lambda out: torch.where(out.abs().mean() < 3, 0, 5),
    "a ceiling": lambda out: out.sum().ceil(),
    "a cast": lambda out: out.square().mean().long(),
    "a sign": lambda out: (out.mean() - 2).sign(),
}
NO_JUMPS = {
    "a hinge": lambda out: (out.mean() > 1) * (out.mean() - 1),
    "Huber's": lambda out: torch.where((m := out.mean()).abs() > 1, m.abs() - 0.5, m * m / 2),
    "a guard": lambda out: torch.where((n := (out > -9).sum()) > 0, out.relu().sum() / n, 0),
    "a guard in Python": lambda out: out.sum() / n if (n := (out > -9).sum()) > 0 else 0,
    "on data": lambda out: 10.0 * (X.mean() > 1),
    "unused": lambda out: (out.mean().round(), 0)[1],
}


def step_with(extra):
    model = nn.Linear(3, 1)
    Samplewise(model.parameters(), 8).step(lambda: (out := model(X)).square().mean() + extra(out))


@pytest.mark.parametrize("name", JUMPS)
def test_a_jump_on_a_mean_is_refused(name):
    with pytest.raises(ValueError, match=r"jumps.*BlackBoxLoss"):
        step_with(JUMPS[name])


@pytest.mark.parametrize("name", NO_JUMPS)
def test_a_step_on_a_mean_that_makes_no_jump_is_accepted(name):
    with warnings.catch_warnings(record=True, action="always") as caught:
        step_with(NO_JUMPS[name])
    assert not caught


@pytest.mark.filterwarnings("ignore:SCBO loops")
def test_a_python_branch_on_a_mean_is_reported():
    with pytest.warns(UserWarning, match="branches on a mean"):
        step_with(lambda out: 10 if out.mean() > 1 else 0)


def test_an_input_that_has_been_faint_and_rare_gets_no_huge_weight():
    """As a corner pixel, which is bright in a few later images."""
    torch.manual_seed(0)
    model = nn.Linear(6, 1)
    optimizer = Samplewise(model.parameters(), 20)
    for step in range(100):
        x = torch.rand(32, 6) * torch.tensor([1, 1, 1, 1, 1, 0])
        x[0, 5] = 1e-5 * (step % 48 == 0)
        y = x[:, :5].sum(1, keepdim=True) + torch.randn(32, 1) / 4
        optimizer.step(lambda: (model(x) - y).square().mean())  # noqa: B023
    assert abs(model(torch.ones(6)) - 5) < 1
