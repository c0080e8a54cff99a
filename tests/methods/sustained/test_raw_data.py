"""A change of units, or a shift of a column, hardly changes the result."""

import copy

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.datasets import load_digits, load_wine
from torch import nn

from tests.helpers import METHODS, assert_same, flat, logged, mlp, point, snapshot, train
from torch_scbo import SCBO
from torch_scbo.tensorboard import SwarmLogger


def in_other_units(x, axis=-1):
    shape = [size if i == axis % x.ndim else 1 for i, size in enumerate(x.shape)]
    return (x + 30 * torch.randn(shape)) * 10 ** (6 * torch.rand(shape) - 3)


def fitted(model, loss, steps, **options):
    train(SCBO(model.parameters(), seed=0, **options), lambda: loss(model), steps)
    return loss(model).item()


def least_squares(x, y):
    x, y = x.double().numpy(), y.double().numpy()
    x = x / abs(x).max(0)
    return np.mean((x @ np.linalg.lstsq(x, y, rcond=None)[0] - y) ** 2)


def linear_data(rows, columns):
    x = torch.randn(rows, columns)
    return x, x @ torch.randn(columns, 1) + torch.randn(rows, 1)


@settings(max_examples=3)
@given(seed=st.integers(0, 999), classifies=st.booleans())
def test_raw_columns_end_where_tidy_ones_do(seed, classifies):
    torch.manual_seed(seed)
    x, y = linear_data(600, 6)
    model = mlp(6, 4, 1, dtype=torch.float32) if classifies else nn.Linear(6, 1)
    loss = F.binary_cross_entropy_with_logits if classifies else F.l1_loss
    y = (y > 0).float() if classifies else y
    tidy, raw = (
        fitted(copy.deepcopy(model), lambda m, x=x: loss(m(x), y), 80)
        for x in (x, in_other_units(x))
    )
    assert raw == pytest.approx(tidy, rel=0.05)


@pytest.mark.parametrize("kind", ["bias", "no bias", "frozen bias", "bias at rate 0", "product"])
def test_least_squares_on_raw_columns(kind):
    torch.manual_seed(0)
    x, y = linear_data(400, 140)  # too many for a covariance
    x, model = in_other_units(x).double(), nn.Linear(140, 1, "bias" in kind and kind != "no bias")
    model.double()
    groups = [{"params": [model.weight]}]
    if model.bias is not None:
        nn.init.zeros_(model.bias).requires_grad_(kind != "frozen bias")
        groups.append({"params": [model.bias], "lr": float(kind != "bias at rate 0")})

    def loss():
        output = (x @ vector)[:, None] if kind == "product" else model(x)
        return (output - y).square().mean()

    vector = nn.Parameter(torch.zeros(140, dtype=torch.float64))
    train(SCBO([vector] if kind == "product" else groups, seed=0), loss, 300)
    design = F.pad(x, (0, 1), value=1) if kind == "bias" else x
    assert loss().item() < 1.05 * least_squares(design, y)


PRODUCTS = {
    "x @ w + b": lambda x, w, b: x @ w + b,
    "addmm": lambda x, w, b: torch.addmm(b, x, w),
    "linear of a transpose": lambda x, w, b: F.linear(x, w.t(), b),
    "b + x @ w.T": lambda x, w, b: b + x @ w.T,
}


def error_of_a_layer(product, shape, columns, steps):
    """Over that of least squares, on raw columns."""
    torch.manual_seed(0)
    x = torch.randn(200, columns)
    y, x = x @ torch.randn(columns, 16) + torch.randn(200, 16), in_other_units(x).double()
    model = nn.ParameterList([x.new_zeros(shape), x.new_zeros(16)])
    error = fitted(model, lambda m: (product(x, *m) - y).square().mean(), steps)
    return error / least_squares(F.pad(x, (0, 1), value=1), y)


@pytest.mark.parametrize("form", PRODUCTS)
def test_a_layer_that_is_written_by_hand(form):
    shape = (16, 9) if form == "b + x @ w.T" else (9, 16)
    assert error_of_a_layer(PRODUCTS[form], shape, 9, 120) < 1.05


def test_a_bounded_net_on_raw_columns():
    x, y = map(torch.tensor, load_wine(return_X_y=True))
    torch.manual_seed(0)
    model = mlp(13, 16, 3)
    assert fitted(model, lambda m: F.cross_entropy(m(x), y), 200, bounds=(-2, 2)) < 0.1
    assert flat(model).abs().max() <= 2


def test_a_large_matrix_with_a_row_for_each_input():
    usual = error_of_a_layer(F.linear, (16, 70), 70, 120)
    assert error_of_a_layer(PRODUCTS["addmm"], (70, 16), 70, 120) < 1.3 * usual


def test_a_tied_weight_follows_its_first_use():
    def tied(x, w, b):
        output = F.linear(x, w, b)
        return output + 0 * (output @ w).mean()

    assert error_of_a_layer(tied, (16, 9), 9, 120) < 1.05


def last_state(layer, x, is_packed):
    if isinstance(layer, nn.RNNCellBase):
        state = None
        for step in x:
            state = layer(step, state)
        return state
    return layer(nn.utils.rnn.pack_sequence([*x.unbind(1)]) if is_packed else x)[1].sum(0)


@pytest.mark.parametrize(
    ("kind", "options", "is_packed"),
    [
        (nn.GRU, {}, False),
        (nn.RNN, {"bidirectional": True, "num_layers": 2}, False),
        (nn.RNN, {"bias": False}, True),
        (nn.GRUCell, {}, False),
    ],
)
def test_a_recurrent_layer_on_raw_readings(kind, options, is_packed):
    torch.manual_seed(0)
    x = torch.randn(2, 60, 2)
    y, x = (x[1, :, :1] > x[0, :, 1:]).float(), in_other_units(x)
    x = x if options.get("bias", True) else x - x.mean((0, 1))
    model = nn.ModuleList([kind(2, 4, **options), nn.Linear(4, 1)])

    def loss(model):
        return F.binary_cross_entropy_with_logits(model[1](last_state(model[0], x, is_packed)), y)

    assert fitted(model, loss, 90, num_particles=40, vectorize=not is_packed) < 0.25


def test_a_convolution_of_raw_channels():
    torch.manual_seed(0)
    x, teacher = torch.randn(16, 6, 40), nn.Conv1d(6, 8, 3)
    y, x = teacher(x).detach() + 0.1 * torch.randn(16, 8, 38), in_other_units(x, axis=1)
    assert fitted(nn.Conv1d(6, 8, 3), lambda m: F.mse_loss(m(x), y), 300) < 1.1 * 0.1**2


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_the_first_layer_of_a_convolutional_net_does_not_inflate(seed):
    x, y = map(torch.tensor, load_digits(return_X_y=True))
    x = x.float().view(-1, 1, 8, 8) / 16
    torch.manual_seed(seed)
    model = nn.Sequential(
        nn.Conv2d(1, 8, 3, padding=1), nn.ReLU(), nn.MaxPool2d(2), nn.Flatten(), nn.Linear(128, 10)
    )
    optimizer = SCBO(model.parameters())
    for rows in torch.randint(len(x), (300, 64)):
        optimizer.step(lambda rows=rows: F.cross_entropy(model(x[rows]), y[rows]))
    assert F.cross_entropy(model(x), y) < 0.2


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("hidden", [[128], [64, 64]], ids=str)
def test_a_wide_net_on_one_input_learns_a_wave(hidden, seed):
    torch.manual_seed(seed)
    model, x = mlp(1, *hidden, 1, dtype=torch.float32), torch.linspace(-3, 3, 1000)[:, None]
    optimizer, y = SCBO(model.parameters()), torch.sin(3 * x)
    for rows in torch.randint(len(x), (1000, 64)):
        optimizer.step(lambda rows=rows: F.mse_loss(model(x[rows]), y[rows]))
    assert F.mse_loss(model(x), y) < 0.06 * y.var()


@pytest.mark.slow
def test_a_shaped_head_does_not_slow_the_recurrent_layer_before_it():
    x, y = map(torch.tensor, load_digits(return_X_y=True))
    x = x.float().view(-1, 8, 8) / 16
    torch.manual_seed(0)
    recurrent, head = nn.LSTM(8, 32, batch_first=True), nn.Linear(32, 10)
    optimizer = SCBO([*recurrent.parameters(), *head.parameters()])

    def loss(rows):
        return F.cross_entropy(head(recurrent(x[rows])[0][:, -1]), y[rows])

    for rows in torch.randint(len(x), (300, 64)):
        optimizer.step(lambda rows=rows: loss(rows))
    assert loss(slice(None)) < 0.62


def test_a_wide_layer_reaches_every_direction():
    torch.manual_seed(0)
    x = torch.randn(300, 70)
    y, x = x @ torch.randn(70, 8) + torch.randn(300, 8), in_other_units(x)
    error = fitted(nn.Linear(70, 8), lambda m: F.mse_loss(m(x), y), 500)
    assert error < 1.1 * least_squares(F.pad(x, (0, 1), value=1), y)


@pytest.mark.parametrize("by_bounds", [False, True])
def test_a_weight_that_is_held_does_not_move_the_optimum_of_the_others(by_bounds):
    torch.manual_seed(0)
    x, model = torch.randn(200, 3) + 3, nn.Linear(3, 1)
    y = x @ torch.tensor([[-2.0], [1], [1]]) + 0.1 * torch.randn(200, 1)
    bounds = [(0, None), *[(None, None)] * 3] if by_bounds else None
    optimizer = SCBO(model.parameters(), bounds=bounds, seed=0)
    for _ in range(400):
        optimizer.step(lambda: F.mse_loss(model(x), y))
        model.weight.data[0, 0].clamp_(min=0)
    assert F.mse_loss(model(x), y) < 1.02 * least_squares(F.pad(x[:, 1:], (0, 1), value=1), y)


def test_a_model_that_was_fitted_to_raw_columns_is_not_started_afresh():
    torch.manual_seed(0)
    x, y = linear_data(200, 5)
    x, model = in_other_units(x), nn.Linear(5, 1)
    before = fitted(model, lambda m: F.mse_loss(m(x), y), 80)
    assert fitted(model, lambda m: F.mse_loss(m(x), y), 3) < 1.05 * before


@pytest.mark.parametrize("seed", range(4))
def test_nor_is_a_pretrained_layer_under_a_new_head(seed):
    torch.manual_seed(seed)
    model, x, y = mlp(40, 30, 2), 0.05 * torch.randn(32, 40).double(), torch.randint(2, (32,))
    before = nn.init.normal_(model[0].weight).detach().clone()
    fitted(model, lambda m: F.cross_entropy(m(x), y), 1)
    assert (model[0].weight - before).norm() < before.norm() / 2


def test_a_shaped_run_resumes_exactly():
    torch.manual_seed(0)
    x, first = in_other_units(torch.randn(80, 70)).double(), mlp(70, 8, 1)
    optimizer = SCBO(first.parameters(), 10, seed=0)
    train(optimizer, lambda: first(x).abs().mean(), 6)
    second = copy.deepcopy(first)
    resumed = SCBO(second.parameters(), 10)
    resumed.load_state_dict(copy.deepcopy(optimizer.state_dict()))
    for model, each in ((first, optimizer), (second, resumed)):
        train(each, lambda model=model: model(x).abs().mean(), 6)
    assert_same(snapshot(resumed), snapshot(optimizer))


TIMES = torch.linspace(0, 2e5, 30, dtype=torch.float64)


def decay_error(points):
    size, rate, level = points[..., None].unbind(-2)
    truth = 900 * (-2e-5 * TIMES).exp() + 40
    return (size * (-rate * TIMES).exp() + level - truth).abs().mean(-1)


@pytest.mark.parametrize("start", [(500, 1e-5, 10), (500, 0, 0), (0, 1e-5, 0)])
@pytest.mark.parametrize("way", ["step", "tell", "a tensor each"])
def test_constants_of_unlike_sizes(start, way):
    params = [point(value) for value in start] if way == "a tensor each" else [point(*start)]
    optimizer = SCBO(params, seed=0)
    for _ in range(250):
        if way == "tell":
            optimizer.tell(decay_error(optimizer.ask()))
        else:
            optimizer.step(lambda: decay_error(torch.cat(params)))
    assert decay_error(optimizer.consensus) < 0.1


def test_zeros_that_give_wild_losses_are_probed():
    torch.manual_seed(0)
    x = torch.rand(200, 3, dtype=torch.float64) * torch.tensor([1, 300, 1e4])
    truth = torch.tensor([1, -2e-3, 1e-4], dtype=torch.float64)
    optimizer = SCBO([point(0, 0, 0)], seed=0)
    for _ in range(40):
        optimizer.tell(((optimizer.ask() @ x.T).exp() - (x @ truth).exp()).abs().mean(1))
    torch.testing.assert_close(optimizer.consensus, truth, rtol=0.02, atol=0)


def test_a_probe_of_several_rounds_resumes():
    optimizer = SCBO([point(500, 0, 0)], 8, seed=0)
    for _ in range(3):
        optimizer.tell(decay_error(optimizer.ask()))
    resumed = copy.deepcopy(optimizer)
    for each in (optimizer, resumed) * 9:
        each.tell(decay_error(each.ask()))
    assert_same(snapshot(resumed), snapshot(optimizer))
    assert decay_error(optimizer.consensus) < decay_error(point(500, 0, 0))


def test_random_weights_do_not_inherit_their_sizes():
    torch.manual_seed(0)
    optimizer = SCBO([nn.Parameter(torch.randn(40))], seed=0)
    for _ in range(4):
        optimizer.tell(optimizer.ask().square().sum(1))
    spreads = optimizer.particles.std(0)
    assert spreads.max() < 2 * spreads.min()


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("maximize", [False, True])
def test_step_returns_the_loss_of_the_model_before_it(method, maximize, tmp_path):
    torch.manual_seed(0)
    x, model = 30 * torch.rand(20, 3).double(), mlp(3, 1)
    optimizer, truths = SCBO(model.parameters(), method=method, maximize=maximize), []
    with SwarmLogger(optimizer, tmp_path):
        for _ in range(5):
            truths.append(model(x).clamp(max=60).exp().mean().item())
            loss = optimizer.step(lambda: model(x).clamp(max=60).exp().mean())
            assert loss.item() == pytest.approx(truths[-1], rel=1e-12)
    scalars, _ = logged(tmp_path)
    assert [*scalars["loss/model"].values()] == pytest.approx(truths, rel=1e-6)
    assert scalars["loss/weighted"] != scalars["loss/model"]


@pytest.mark.parametrize("width", [4, 40, 600], ids=["covariance", "scales", "outer products"])
@pytest.mark.parametrize(
    "options",
    [{}, {"num_particles": 7, "chunk_size": 7}, {"bounds": (-1, 1)}, {"vectorize": False}],
)
def test_every_step_returns_the_model_s_loss(width, options):
    torch.manual_seed(0)
    x, model = torch.randn(20, 8).double(), mlp(8, width, 1)
    optimizer = SCBO(model.parameters(), **{"num_particles": 10} | options)
    for _ in range(12):
        truth = model(x).exp().mean().item()
        assert optimizer.step(lambda: model(x).exp().mean()) == pytest.approx(truth, rel=1e-12)


def test_the_loss_keeps_its_digits_down_to_an_exact_fit():
    torch.manual_seed(0)
    x, model = 30 * torch.rand(50, 3), nn.Linear(3, 1)
    optimizer = SCBO(model.parameters())
    for _ in range(80):
        truth = F.l1_loss(model(x), x[:, :1] / 7).item()
        loss = optimizer.step(lambda: F.l1_loss(model(x), x[:, :1] / 7))
        assert loss.item() == pytest.approx(truth, rel=1e-4, abs=0)
    assert truth < 1e-5


def test_a_frozen_backbone_runs_about_once_a_step():
    torch.manual_seed(0)
    x, y = torch.randn(64, 5), torch.randint(10, (64,))
    backbone, head, calls = nn.Linear(5, 16).requires_grad_(False), nn.Linear(16, 10), []
    backbone.register_forward_hook(lambda *_: calls.append(1))
    optimizer = SCBO(head.parameters())
    for steps in (8, 32):
        calls.clear()
        train(optimizer, lambda: F.cross_entropy(head(backbone(x)), y), steps)
    assert len(calls) < 1.25 * steps


def test_a_model_outside_the_domain_of_a_given_swarm_has_no_loss():
    x = point(0.0)
    optimizer = SCBO([x], method="paper", init=(1, 2), vectorize=False)
    assert optimizer.step(lambda: 1 / x.item()).isnan()
    assert optimizer.step(lambda: 1 / x.item()) < 1


def test_rare_wins_are_climbed_and_not_lost():
    def chance(points):
        return 0.05 * torch.exp(-(points - 1).square().sum(-1) / 10)

    torch.manual_seed(0)
    model = nn.ParameterList([torch.zeros(10)])
    optimizer = SCBO(model.parameters(), maximize=True, seed=0)
    for _ in range(600):
        wins = torch.rand(100) < chance(optimizer.ask())
        optimizer.tell(wins.float())
    assert chance(flat(model)) > 0.035
    assert chance(optimizer.ask()).mean() > 0.005
