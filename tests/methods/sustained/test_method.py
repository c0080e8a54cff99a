"""The default method must need no tuning, whatever the scales."""

import contextlib

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from scipy.optimize import nnls
from sklearn.datasets import load_digits
from torch import nn

from tests.helpers import assert_same, large_tensors, mlp, point, regression, train
from torch_scbo import SCBO

dims = pytest.mark.parametrize("dim", [10, 200])


def zeros(dim):
    return nn.Parameter(torch.zeros(dim))


@pytest.mark.slow
@dims
@pytest.mark.parametrize("scale", [1e-3, 1e3])
@pytest.mark.parametrize("hinted", [False, True])
def test_it_finds_the_parameters_scale(dim, scale, hinted):
    truth, x = scale * torch.randn(dim), nn.Parameter(hinted * scale * torch.randn(dim))
    train(SCBO([x], seed=0), lambda: (x - truth).abs().sum(), 700)
    assert (x - truth).norm() < 0.01 * truth.norm()


@pytest.mark.slow
@pytest.mark.parametrize("dim", [2, 200])
def test_each_tensor_finds_a_scale_of_its_own(dim):
    small, large = (nn.Parameter(torch.zeros(dim, dtype=torch.float64)) for _ in range(2))
    a, b = 1e-3 * torch.randn(dim), 1e3 * torch.randn(dim)

    def errors():
        return (small - a).norm() / a.norm(), (large - b).norm() / b.norm()

    train(SCBO([small, large], seed=0), lambda: sum(e**2 for e in errors()), 1000)
    assert max(errors()) < 0.05


@dims
def test_the_loss_s_scale_is_irrelevant(dim):
    def run(scale):
        x = zeros(dim)
        train(SCBO([x], seed=0), lambda: scale * (x - 1).square().sum(), 20)
        return x.detach()

    assert_same(run(2.0**-20), run(2.0**20))


@dims
def test_it_leaves_a_plateau_on_which_all_particles_tie(dim):
    x = zeros(dim)
    with pytest.warns(UserWarning, match="same loss"):
        train(SCBO([x], seed=0), lambda: ((x / 4).round() - 2).abs().sum(), 500)
    assert ((x / 4).round() == 2).all()


@dims
@pytest.mark.parametrize("start", [0.0, 0.5])
@pytest.mark.slow
def test_it_converges_with_half_the_coordinates_on_a_bound(dim, start):
    x, truth = nn.Parameter(torch.full((dim,), start)), torch.linspace(-0.5, 1.5, dim)
    train(SCBO([x], bounds=(0, 1), seed=0), lambda: (x - truth).square().sum(), 600)
    assert (x - truth.clamp(0, 1)).square().mean().sqrt() < 0.02


def test_the_covariance_follows_a_narrow_rotated_valley():
    x = nn.Parameter(torch.ones(10, dtype=torch.float64))
    axes = torch.linalg.qr(torch.randn(10, 10).double()).Q * torch.logspace(0, 3, 10)
    assert train(SCBO([x], seed=0), lambda: (x @ axes).square().sum(), 600)[-1] < 1e-8


@pytest.mark.parametrize("sizes", [(3, 4, 1), (20, 20, 1), (200, 64, 1)])
@pytest.mark.parametrize("bounds", [None, (-0.2, 0.3)])
def test_the_layouts_of_large_tensors_give_the_same_steps(sizes, bounds):
    def run(size):
        torch.manual_seed(0)
        model = mlp(*sizes)
        groups = [{"params": model[0].parameters(), "lr": 0.5}, {"params": model[2].parameters()}]
        with size():
            optimizer = SCBO(groups, 20, momentum=0.3, bounds=bounds, seed=0)
            train(optimizer, regression(model), 25)
        return optimizer.particles

    torch.testing.assert_close(run(contextlib.nullcontext), run(large_tensors), rtol=0, atol=1e-9)


@pytest.mark.parametrize("sizes", [(3, 4, 1), (200, 64, 1)])
@pytest.mark.parametrize("bounds", [None, (-0.2, 0.3)])
def test_the_state_keeps_its_precision(sizes, bounds):
    model = mlp(*sizes, dtype=torch.float32)
    optimizer = SCBO(model.parameters(), bounds=bounds, momentum=0.3)
    train(optimizer, regression(model), 12)
    saved = optimizer.state_dict()["swarm"].values()
    assert {value.dtype for value in saved if torch.is_tensor(value)} == {torch.float32}


def test_a_rare_success_outweighs_the_best_of_the_failures():
    def share_of_the_way(reward):
        optimizer = SCBO([zeros(500)], init_spread=1.0, maximize=True, seed=0)
        points, returns = optimizer.ask(), torch.linspace(0, 1, 100)
        returns[-1] = reward
        optimizer.tell(returns)
        return optimizer.consensus @ points[-1] / points[-1].square().sum()

    assert share_of_the_way(100) > 10 * share_of_the_way(1.01).abs()
    assert share_of_the_way(100) == share_of_the_way(1e30)


def pendulum_returns(optimizer, points, angles):
    """Gymnasium's Pendulum-v1 under a 3-16-1 policy, for each point."""
    first, bias, last = optimizer.unflatten(points)
    angle, speed, total = angles.repeat(len(points), 1), torch.zeros(len(points), len(angles)), 0
    for _ in range(200):
        seen = torch.stack([angle.cos(), angle.sin(), speed / 4], -1)
        torque = 2 * ((seen @ first + bias).tanh() @ last)[..., 0].tanh()
        total -= ((angle + np.pi) % (2 * np.pi) - np.pi) ** 2 + speed**2 / 10 + torque**2 / 1000
        speed = (speed + 0.75 * angle.sin() + 0.15 * torque).clamp(-8, 8)
        angle = angle + speed / 20
    return total.mean(1)


@pytest.mark.slow
def test_a_pendulum_swings_up_rather_than_spins():
    shapes = (3, 16), (1, 16), (16, 1)
    params = [nn.Parameter(torch.randn(shape) / 3) for shape in shapes]
    optimizer = SCBO(params, maximize=True, seed=0)
    for _ in range(200):
        optimizer.tell(pendulum_returns(optimizer, optimizer.ask(), 2 * np.pi * torch.rand(2)))
    assert pendulum_returns(optimizer, optimizer.consensus[None], torch.arange(20) / 3) > -400


def test_a_box_start_searches_globally():
    x = point(0.0, 0.0)
    optimizer = SCBO([x], init=(-5, 5), seed=0)
    train(optimizer, lambda: ((x - 3).abs() - (6.283185 * (x - 3)).cos()).sum(), 200)
    assert x.tolist() == pytest.approx([3, 3], abs=1e-4)


def test_the_noise_is_one_sign_a_coordinate_shared_by_all_particles():
    x = nn.Parameter(torch.randn(400, dtype=torch.float64))
    optimizer = SCBO([x], init_spread=0.5, seed=0)
    before = optimizer.particles - optimizer.consensus
    optimizer.step(lambda: x.sum())
    ratio = (optimizer.particles - optimizer.consensus) / before
    torch.testing.assert_close(ratio, ratio[0].expand_as(ratio))
    assert 0.35 < (ratio[0] < 0).float().mean() < 0.55


@dims
@pytest.mark.parametrize("count", [20, 100])
@pytest.mark.slow
def test_noise_in_each_loss_does_not_collapse_the_swarm(dim, count):
    x = zeros(dim)
    optimizer = SCBO([x], count, seed=0)
    for _ in range(1000):
        optimizer.tell((optimizer.ask() - 1).square().sum(1) + torch.randn(count))
    assert (x - 1).square().mean().sqrt() < (0.25 if count == 20 else 0.15)


@pytest.mark.slow
@pytest.mark.parametrize("count", [2, 3, 4, 6])
def test_a_handful_of_particles_still_converges(count):
    x = zeros(5)
    train(SCBO([x], count, seed=0), lambda: (x - 1).square().sum(), 1000)
    assert (x - 1).abs().max() < 0.05


@pytest.mark.parametrize("hidden", [16, 48])
def test_many_particles_do_not_smooth_the_loss_s_features_away(hidden):
    x, model = torch.linspace(-3, 3, 64).unsqueeze(1), mlp(1, hidden, 1, dtype=torch.float32)
    train(SCBO(model.parameters(), 500, seed=0), lambda: F.l1_loss(model(x), (2 * x).sin()), 800)
    assert F.l1_loss(model(x), (2 * x).sin()) < 0.1  # a constant has 0.65


def steps_to(optimizer, x, losses, truth, most):
    for step in range(most):
        optimizer.tell(losses(optimizer.ask()))
        if (x - truth).abs().max() < 1e-4:
            return step
    pytest.fail(f"{(x - truth).abs().max():.1g} from the optimum after {most} steps")


@pytest.mark.parametrize("dim", [30, 100, 300])
def test_active_bounds_cost_few_steps(dim):
    target = 2 * torch.rand(dim, dtype=torch.float64) - 0.5

    def run(bounds, most):
        x = nn.Parameter(torch.full_like(target, 0.5))
        truth = target.clamp(*bounds) if bounds else target
        optimizer = SCBO([x], bounds=bounds, seed=0)
        return steps_to(optimizer, x, lambda p: (p - target).square().sum(1), truth, most)

    run((0, 1), most=4 * run(None, 500))


@pytest.mark.parametrize("dim", [30, 100, 300])
def test_non_negative_least_squares(dim):
    a, b = (torch.randn(2 * dim, size, dtype=torch.float64) for size in (dim, 1))

    def run(bounds, truth, most):
        x = nn.Parameter(torch.zeros_like(a[0]))
        optimizer = SCBO([x], bounds=bounds, seed=0)
        return steps_to(optimizer, x, lambda p: (a @ p.T - b).square().sum(0), truth, most)

    free = run(None, torch.linalg.lstsq(a, b).solution[:, 0], 1500)
    run((0, None), torch.from_numpy(nnls(a.numpy(), b.numpy()[:, 0])[0]), 4 * free)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:SCBO got the same loss")
def test_no_rounded_variable_freezes():
    target = torch.tensor([3, 7, -2, 5, 0.3, 0.7, -1.2, 2.2])

    def losses(p):
        return (torch.cat([p[..., :4].round(), p[..., 4:]], -1) - target).square().sum(-1)

    for seed in range(50):
        optimizer = SCBO([x := zeros(8)], bounds=(-10, 10), seed=seed)
        assert any(
            optimizer.tell(losses(optimizer.ask())) and losses(x) < 1e-3 for _ in range(2000)
        )


def test_a_covariance_finds_each_tensor_s_scale_too():
    scale = torch.tensor([1e-3, 1e3], dtype=torch.float64).repeat_interleave(50)
    truth = scale * torch.randn(100)
    optimizer = SCBO([zeros(50).double().detach().requires_grad_() for _ in range(2)], seed=0)
    for _ in range(700):
        optimizer.tell(((optimizer.ask() - truth) / scale).square().mean(1))
    assert ((optimizer.consensus - truth) / scale).abs().max() < 0.01


def test_a_loss_that_falls_by_many_orders_is_followed_to_its_minimum():
    x, truth = zeros(20), torch.linspace(-20, 20, 20)
    train(SCBO([x], seed=0), lambda: (x - truth).cosh().sum(), 600)
    assert (x - truth).abs().max() < 0.01


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:SCBO got the same loss")
@pytest.mark.parametrize("hidden", [False, True])
def test_separable_classes_do_not_inflate_the_weights(hidden):
    x = torch.randn(2256, 8)
    y = (x[:, 0] + x[:, 1] > 0).long()
    layers = [nn.Linear(8, 16), nn.ReLU(), nn.Linear(16, 2)] if hidden else [nn.Linear(8, 2)]
    model = nn.Sequential(*layers)
    train(SCBO(model.parameters(), seed=0), lambda: F.cross_entropy(model(x[:256]), y[:256]), 800)
    assert F.cross_entropy(model(x[:256]), y[:256]) < 0.01
    assert F.cross_entropy(model(x[256:]), y[256:]) < 0.5


@pytest.fixture(scope="module")
def digits():
    x, y = load_digits(return_X_y=True)
    order = np.random.RandomState(0).permutation(len(y))
    return torch.tensor(x[order] / 16).float(), torch.tensor(y[order])


def count_errors(model, x, y, batch, steps):
    optimizer = SCBO(model.parameters(), seed=0)
    for _ in range(steps):
        rows = torch.randint(1300, (batch,))
        optimizer.step(lambda rows=rows: (model(x[rows]).argmax(1) != y[rows]).sum())


def test_fine_tuning_on_small_batches_does_no_harm(digits):
    (x, y), model = digits, nn.Sequential(nn.Linear(64, 32), nn.ReLU(), nn.Linear(32, 10))
    adam = torch.optim.Adam(model.parameters(), 1e-2)
    for _ in range(150):
        adam.zero_grad()
        F.cross_entropy(model(x[:1300]), y[:1300]).backward()
        adam.step()
    before = (model(x[1300:]).argmax(1) == y[1300:]).float().mean()
    count_errors(model, x, y, batch=16, steps=600)
    assert (model(x[1300:]).argmax(1) == y[1300:]).float().mean() > before - 0.015


@pytest.mark.slow
def test_small_batches_still_train_from_scratch(digits):
    (x, y), model = digits, nn.Sequential(nn.Linear(64, 32), nn.ReLU(), nn.Linear(32, 10))
    optimizer = SCBO(model.parameters(), seed=0)
    for rows in torch.randint(1300, (800, 8)):
        optimizer.step(lambda rows=rows: F.cross_entropy(model(x[rows]), y[rows]))
    assert (model(x[1300:]).argmax(1) == y[1300:]).float().mean() > 0.9


@pytest.mark.slow
def test_an_error_count_loses_no_class(digits):
    (x, y), model = digits, nn.Sequential(nn.Linear(64, 32), nn.ReLU(), nn.Linear(32, 10))
    count_errors(model, x, y, batch=128, steps=600)
    right = model(x).argmax(1) == y
    assert all(right[y == digit].float().mean() > 0.7 for digit in range(10))


def test_a_matrix_s_offsets_are_outer_products_of_the_stated_spread():
    weight, bias = nn.Parameter(torch.randn(40, 50).double()), zeros(40)
    optimizer = SCBO([weight, bias], 21, seed=0)
    train(optimizer, lambda: (weight.sum(1) + bias).square().sum(), 10)
    offsets = optimizer.particles - optimizer.consensus
    ranks = torch.linalg.matrix_rank(offsets[:, :2000].view(21, 40, 50), atol=1e-10)
    assert ranks.tolist() == [1] * 20 + [0]
    torch.testing.assert_close(optimizer.spread, offsets.square().sum(1).mean().sqrt())


@pytest.mark.slow
def test_outer_products_reach_a_matrix_of_full_rank():
    truth, weight = torch.randn(32, 32) + 1, nn.Parameter(torch.zeros(32, 32))
    train(SCBO([weight], seed=0), lambda: (weight - truth).square().sum(), 1000)
    assert (weight - truth).abs().max() < 1e-3


def test_a_matrix_s_offsets_avoid_its_inputs_dominant_direction():
    dominant, model = F.normalize(torch.randn(64) + 1, dim=0), nn.Linear(64, 32, bias=False)
    optimizer = SCBO(model.parameters(), seed=0)
    for _ in range(300):
        x = torch.randn(64, 64) + 10 * dominant
        optimizer.step(lambda x=x: (model(x) - x[:, :32]).square().mean())
    offsets = (optimizer.particles - optimizer.consensus).view(-1, 64)
    assert (offsets @ dominant).square().mean() < 0.25 * offsets.square().mean()


def test_each_coordinate_finds_a_scale_of_its_own():
    curvatures, optimizer = (
        torch.logspace(0, 4, 200),
        SCBO([nn.Parameter(torch.zeros(200))], seed=0),
    )
    for _ in range(700):
        optimizer.tell(((optimizer.ask() - 1).square() * curvatures).mean(1))
    assert (optimizer.consensus - 1).norm() < 0.05
