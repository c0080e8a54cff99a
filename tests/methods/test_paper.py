"""The paper's method against NumPy and against the paper's theorems."""

import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import softmax

from tests.helpers import point
from torch_scbo import SCBO, ExponentialMu, problems, theory
from torch_scbo._common import seeds
from torch_scbo._methods import paper
from torch_scbo._particles.layout import Swarm


def noise_of(seed, step, dim, row=None):
    purpose = ("noise", step) if row is None else ("noise", step, row)
    generator = seeds.generator(torch.device("cpu"), seed, *purpose)
    return torch.randn(dim, dtype=torch.float64, generator=generator).numpy()


@pytest.mark.parametrize("bounds", [None, (-1.5, 1.0)])
@pytest.mark.parametrize("noise", ["shared", "independent", "isotropic"])
def test_algorithm_2_agrees_with_numpy(noise, bounds):
    lam, sigma, beta, h, mu0, alpha = 1.3, 0.9, 10.0, 0.01, 0.5, 0.9
    low, high = bounds or (-np.inf, np.inf)
    swarm = np.random.default_rng(0).uniform(-2, 2, (20, 3)).clip(low, high)
    x = point(0.0, 0.0, 0.0)
    optimizer = SCBO(
        [x], 20, method="paper", lam=lam, sigma=sigma, beta=beta, mu=mu0, noise=noise, seed=5,
        init=torch.tensor(swarm), bounds=bounds,
    )  # fmt: skip
    scheduler = ExponentialMu(optimizer, alpha)
    for n in range(200):
        mu = mu0 * np.exp(-alpha * n * h)
        size = mu * np.log(2 + np.exp(-swarm / mu) + np.exp(swarm / mu))
        losses = (size - np.cos(np.pi * swarm) + 1).sum(1) / 10
        weights = softmax(-beta * losses)
        c = weights @ swarm
        w = noise_of(5, n, 3) if noise == "shared" else [noise_of(5, n, 3, i) for i in range(20)]
        drifted = c + np.exp(-lam * h) * (swarm - c)
        reach = (
            np.linalg.norm(drifted - c, axis=1)[:, None] if noise == "isotropic" else drifted - c
        )
        swarm = (drifted - reach * sigma * np.sqrt(h) * np.array(w)).clip(low, high)

        before = problems.example1(x, optimizer.mu).item()
        loss = optimizer.step(lambda: problems.example1(x, optimizer.mu))
        scheduler.step()
        np.testing.assert_allclose(optimizer.particles, swarm, rtol=0, atol=1e-10)
        np.testing.assert_allclose(x.detach(), c, rtol=0, atol=1e-10)
        assert float(loss) == pytest.approx(before, abs=1e-10)
    spread = np.sqrt(((swarm - c) ** 2).sum(1).mean())
    assert float(optimizer.spread) == pytest.approx(spread, abs=1e-10)


def test_each_gap_is_the_first_gap_times_the_shared_multipliers():
    x = point(0.0, 0.0)
    optimizer = SCBO([x], 8, method="paper", init=(-5, 5), seed=1)
    first, product = optimizer.particles, np.ones(2)
    for n in range(100):
        optimizer.step(lambda: problems.f1(x))
        product *= math.exp(-0.01) * (1 - 0.1 * noise_of(1, n, 2))
    last = optimizer.particles
    np.testing.assert_allclose(last - last[:, None], (first - first[:, None]).numpy() * product)


def test_the_mean_square_gap_decays_at_2_lambda_minus_sigma_squared_as_h_shrinks():
    lam, sigma, runs, rates = 1.0, 0.8, 200_000, []
    for steps in (1, 4, 50):
        swarm = Swarm.of(torch.tensor([[0.0], [1.0]]).expand(runs, 2, 1))
        for _ in range(steps):
            weights, normal = torch.full((runs, 2), 0.5), torch.randn(runs, 1)
            swarm = paper.step(swarm, weights, normal, lam=lam, sigma=sigma, dt=1 / steps).swarm
        decay = float(swarm.points().diff(dim=1).square().mean())
        assert decay == pytest.approx(theory.spread_decay(lam, sigma, 1.0, 1 / steps), rel=0.02)
        rates.append(-math.log(decay))
    errors = [abs(rate - (2 * lam - sigma**2)) for rate in rates]
    assert errors[0] > errors[1] > errors[2] < 0.02


def consensus_of(particles, losses, **options):
    optimizer = SCBO([point(0.0, 0.0)], len(losses), init=particles, seed=0, **options)
    optimizer.tell(losses)
    return optimizer.consensus


LOSSES = st.lists(st.floats(-1e308, 1e308), min_size=2, max_size=9, unique=True)
OPTIONS = st.just({}) | st.fixed_dictionaries(
    {"method": st.just("paper"), "beta": st.floats(0, 1e308)}
)


@given(LOSSES, OPTIONS)
def test_the_consensus_is_in_the_convex_hull_for_any_beta_and_scale(losses, options):
    angles = torch.arange(len(losses), dtype=torch.float64) * 2 * math.pi / len(losses)
    corners = torch.stack([angles.cos(), angles.sin()], 1)
    c = consensus_of(corners, losses, **options)
    between = angles + math.pi / len(losses)
    outward = torch.stack([between.cos(), between.sin()], 1)
    assert (outward @ c <= math.cos(math.pi / len(losses)) + 1e-12).all()
    assert c.norm() <= 1 + 1e-12


@given(
    st.lists(st.integers(-64, 64), min_size=2, max_size=9, unique=True),
    st.integers(-(2**40), 2**40),
    OPTIONS,
)
def test_adding_a_constant_to_the_losses_changes_nothing(eighths, constant, options):
    losses = torch.tensor(eighths, dtype=torch.float64) / 8
    particles = torch.randn(len(losses), 2, dtype=torch.float64)
    shifted = consensus_of(particles, losses + constant, **options)
    torch.testing.assert_close(shifted, consensus_of(particles, losses, **options))


def test_a_huge_beta_picks_the_best_particle_in_float32():
    particles = torch.randn(3, 2, dtype=torch.float64)
    c = consensus_of(particles, torch.tensor([3e38, -3e38, 0]), method="paper", beta=1e300)
    torch.testing.assert_close(c, particles[1])
