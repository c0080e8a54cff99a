"""The default method must need no tuning, whatever the scales."""

import pytest
import torch
from torch import nn

from torch_scbo import SCBO

from .helpers import assert_same, point, train

dims = pytest.mark.parametrize("dim", [10, 200])


def zeros(dim):
    return nn.Parameter(torch.zeros(dim))


@dims
@pytest.mark.parametrize("scale", [1e-3, 1e3])
@pytest.mark.parametrize("hinted", [False, True])
def test_it_finds_the_parameters_scale(dim, scale, hinted):
    truth, x = scale * torch.randn(dim), nn.Parameter(hinted * scale * torch.randn(dim))
    train(SCBO([x], seed=0), lambda: (x - truth).abs().sum(), 700)
    assert (x - truth).norm() < 0.01 * truth.norm()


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
def test_it_converges_with_half_the_coordinates_on_a_bound(dim, start):
    x, truth = nn.Parameter(torch.full((dim,), start)), torch.linspace(-0.5, 1.5, dim)
    train(SCBO([x], bounds=(0, 1), seed=0), lambda: (x - truth).square().sum(), 600)
    assert (x - truth.clamp(0, 1)).square().mean().sqrt() < 0.02


def test_the_covariance_follows_a_narrow_rotated_valley():
    x = nn.Parameter(torch.ones(10, dtype=torch.float64))
    axes = torch.linalg.qr(torch.randn(10, 10).double()).Q * torch.logspace(0, 3, 10)
    assert train(SCBO([x], seed=0), lambda: (x @ axes).square().sum(), 600)[-1] < 1e-8


def test_a_box_start_searches_globally():
    x = point(0.0, 0.0)
    optimizer = SCBO([x], init=(-5, 5), seed=0)
    train(optimizer, lambda: ((x - 3).abs() - (6.283185 * (x - 3)).cos()).sum(), 200)
    assert x.tolist() == pytest.approx([3, 3], abs=1e-4)


def test_the_noise_is_one_sign_a_coordinate_shared_by_all_particles():
    x = nn.Parameter(torch.randn(400, dtype=torch.float64))
    optimizer = SCBO([x], seed=0)
    before = optimizer.particles - optimizer.consensus
    optimizer.step(lambda: x.sum())
    ratio = (optimizer.particles - optimizer.consensus) / before
    torch.testing.assert_close(ratio, ratio[0].expand_as(ratio))
    assert 0.35 < (ratio[0] < 0).float().mean() < 0.55


@dims
@pytest.mark.parametrize("count", [20, 100])
def test_noise_in_each_loss_does_not_collapse_the_swarm(dim, count):
    x = zeros(dim)
    optimizer = SCBO([x], count, seed=0)
    for _ in range(1000):
        optimizer.tell((optimizer.ask() - 1).square().sum(1) + torch.randn(count))
    assert (x - 1).square().mean().sqrt() < (0.25 if count == 20 else 0.15)


@pytest.mark.parametrize("count", [2, 3, 4, 6])
def test_a_handful_of_particles_still_converges(count):
    x = zeros(5)
    train(SCBO([x], count, seed=0), lambda: (x - 1).square().sum(), 1000)
    assert (x - 1).abs().max() < 0.05
