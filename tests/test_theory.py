import math

import numpy as np
import pytest
import torch
from scipy.integrate import quad

from torch_scbo import problems, theory
from torch_scbo.baselines import smoothing_gradient
from torch_scbo.functional import smooth_abs_pow

ALL = [problems.example1, problems.f1, problems.f2, problems.f3, problems.f4, problems.f5]


@pytest.mark.parametrize("kernel", ["softplus", "sqrt"])
@pytest.mark.parametrize("p", [0.05, 0.3, 0.5, 0.9, 1.0])
@pytest.mark.parametrize("mu", [1e-4, 0.05, 1.0])
def test_the_kernels_meet_the_definition_of_a_smoothing_function(kernel, p, mu):
    c = theory.constants(kernel, p)
    x = (mu * torch.linspace(-30, 30, 601, dtype=torch.float64).round(decimals=6)).requires_grad_()
    m = torch.tensor(mu, dtype=torch.float64)
    value = smooth_abs_pow(x, p, m, kernel)
    (slope,) = torch.autograd.grad(value.sum(), x, create_graph=True)
    (curvature,) = torch.autograd.grad(slope.sum(), x)
    _, by_mu = torch.autograd.functional.jvp(
        lambda m: smooth_abs_pow(x.detach(), p, m, kernel), m, torch.ones_like(m)
    )
    assert by_mu.abs().max() == pytest.approx(c.kappa * mu**-c.q)  # reached at x = 0
    assert 0.05 < curvature.abs().max() / (c.eta * mu ** (-c.q - 1)) <= 1
    gap = (value - x.abs() ** p).detach()
    assert gap.max() == pytest.approx(c.gap(mu))
    assert gap.min() >= 0


def test_gamma_is_its_integral():
    truth, _ = quad(lambda t: math.exp(-1.75 * t) * (0.1 * math.exp(-0.4 * t)) ** -1.5, 0, 200)
    assert theory.gamma(lam=1, sigma=0.5, alpha=0.4, mu=0.1, q=0.5) == pytest.approx(truth)
    assert theory.gamma(1, 1, 0.9, 1.0, q=problems.f4.q) == math.inf
    assert theory.annealing_is_slow_enough(1, 1, 0.9, q=0)
    assert theory.reaches_consensus(1, 1.4)
    assert not theory.reaches_consensus(0.5, 1)


def size(x):
    return x.abs().sum(-1)


def uniform(reach):
    return reach * (2 * torch.rand(20_000, 2, 1, dtype=torch.float64) - 1)


SETUP = {"beta": 2.0, "lam": 1.0, "sigma": 0.0, "alpha": 0.1}


def test_the_error_bound_matches_closed_forms():
    r, mu, epsilon = 0.01, 0.02, 0.5
    c = theory.constants()
    bound = theory.error_bound(size, uniform(r), c, mu=mu, epsilon=epsilon, **SETUP)
    mass, dispersion, g = (1 - math.exp(-2 * r)) / (2 * r), r**2 / 6, c.kappa * mu
    right = 2 * math.exp(2 * g) * (g + 1 / (1.9 * mu) * 2 * c.eta * dispersion)
    assert bound.log_left == pytest.approx(math.log((math.exp(-2 * g) - epsilon) * mass), abs=1e-3)
    assert bound.log_right == pytest.approx(math.log(right), abs=1e-2)
    assert bound.error == pytest.approx(-math.log(mass * epsilon) / 2, abs=1e-4)
    assert bound.holds
    best = theory.error_bound(size, uniform(r), c, mu=mu, **SETUP)
    assert best.holds
    assert best.log_left == pytest.approx(best.log_right, abs=1e-6)


def test_a_large_beta_does_not_underflow():
    setup = {**SETUP, "beta": 1e6}
    bound = theory.error_bound(lambda x: size(x) + 1, uniform(1), theory.constants(), mu=1, **setup)
    assert bound.least_error == pytest.approx(1, abs=1e-3)
    assert not bound.holds


def test_the_corollary_meets_delta_or_says_that_it_cannot():
    narrow = theory.corollary(size, uniform(1e-3), theory.constants(), delta=0.1, **SETUP)
    assert narrow.holds
    assert narrow.error <= 0.1
    g = 2 * math.log(4) * narrow.mu
    printed = math.exp(-2 * g - 0.2) / (g + math.exp(-g - 0.2))
    assert math.exp(narrow.log_epsilon) == pytest.approx(printed)
    wide = theory.report(size, uniform(1), theory.constants(), mu=0.1, delta=0.1, **SETUP)
    assert not wide.corollary.holds
    assert "cannot be met" in str(wide)


def test_the_problems_match_the_printed_formulas():
    x = np.array([0.3, -1.7, 2.2])
    a, pi = np.abs(x), np.pi
    truths = [
        (a - np.cos(pi * x) + 1).sum() / 10,
        (a - 10 * np.cos(2 * pi * x) + 10).sum() / 3,
        a.sum() + a.prod(),
        a.sum() / 4000 - np.cos(x / np.sqrt([1, 2, 3])).prod() + 1,
        -10 * np.exp(-0.2 * np.sqrt(a.sum() / 3))
        - np.exp(np.cos(2 * pi * x).sum() / 3)
        + 10
        + np.e,
        ((np.sin(x) ** 2).sum() - np.exp(-x @ x)) * np.exp(-(np.sin(a**0.5) ** 2).sum()) + 1,
    ]
    assert [float(f(torch.tensor(x))) for f in ALL] == pytest.approx(truths)


@pytest.mark.parametrize("problem", ALL, ids=lambda f: f.name)
def test_a_shift_moves_the_minimum_and_smoothing_lifts_it_at_rate_q(problem):
    at = torch.tensor([1.0, -2.0, 0.5, 3.0], dtype=torch.float64)
    shifted = problem.shifted(at)
    assert float(shifted(at)) == pytest.approx(0, abs=1e-14)
    assert (shifted(torch.randn(500, 4, dtype=torch.float64)) > 0).all()
    assert float(shifted(at, 1e-6) / shifted(at, 1e-8)) == pytest.approx(
        100 ** (1 - problem.q), rel=0.01
    )


def test_the_gradient_method_finds_the_nearest_minimum():
    starts = torch.tensor([[0.1, -0.1], [2.1, -3.1]], dtype=torch.float64)
    ends = smoothing_gradient(problems.f1, starts, step_size=0.004)
    inward = math.asin(1 / (20 * math.pi)) / (2 * math.pi)  # where the slope of |x| is balanced
    truth = torch.tensor([[0, 0], [2 - inward, inward - 3]], dtype=torch.float64)
    torch.testing.assert_close(ends, truth, rtol=0, atol=1e-5)
