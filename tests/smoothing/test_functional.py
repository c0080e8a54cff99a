import math

import mpmath
import pytest
import torch
import torch.nn.functional as F
from hypothesis import given
from hypothesis import strategies as st

from torch_scbo import functional as S

KERNELS = ["softplus", "sqrt"]
kernels = pytest.mark.parametrize("kernel", KERNELS)


def phi(s, mu, kernel):
    """The kernels as the paper prints them."""
    if kernel == "sqrt":
        return (s**2 + 4 * mu**2).sqrt()
    return mu * (2 + (-s / mu).exp() + (s / mu).exp()).log()


@given(st.floats(-1e300, 1e300), st.floats(1e-300, 1e300), st.sampled_from(KERNELS))
def test_abs_is_accurate_over_the_whole_range(x, mu, kernel):
    with mpmath.workdps(60):
        s, m = mpmath.mpf(x), mpmath.mpf(mu)
        if kernel == "sqrt":
            truth = mpmath.sqrt(s**2 + 4 * m**2)
        else:
            truth = m * mpmath.log(2 + mpmath.exp(-s / m) + mpmath.exp(s / m))
    ours = S.smooth_abs(torch.tensor(x, dtype=torch.float64), mu, kernel)
    assert float(ours) == pytest.approx(float(truth), rel=1e-14, abs=0)


@kernels
def test_the_family_follows_its_formulas(kernel):
    x, y = torch.randn(2, 50, dtype=torch.float64)
    s = {"mu": 0.3, "kernel": kernel}

    def plus(t):
        return (t + phi(t, **s)) / 2

    pairs = [
        (S.smooth_relu(x, **s), plus(x)),
        (S.smooth_maximum(x, y, **s), y + plus(x - y)),
        (S.smooth_maximum(x, 0.2, **s), 0.2 + plus(x - 0.2)),
        (S.smooth_minimum(x, y, **s), x - plus(x - y)),
        (S.smooth_clamp(x, -0.5, 1, **s), -0.5 + plus(x + 0.5) - plus(x - 1)),
        (S.smooth_clamp(x, max=1, **s), x - plus(x - 1)),
        (S.smooth_abs_pow(x, 0.3, **s), phi(x, **s) ** 0.3),
        (S.smooth_max(torch.stack([x, y]), dim=0, **s), y + plus(x - y)),
        (S.l1_loss(x, y, **s), phi(x - y, **s).mean()),
        (S.lp_loss(x, y, 0.5, reduction="sum", **s), phi(x - y, **s).sqrt().sum()),
        (S.hinge_loss(x, y.sign(), reduction="none", **s), plus(1 - x * y.sign())),
        (S.quantile_loss(x, y, 0.9, **s), (0.9 * plus(y - x) + 0.1 * plus(x - y)).mean()),
        (S.lp_penalty(iter([x, y]), 0.5, **s), phi(torch.cat([x, y]), **s).sqrt().sum()),
    ]
    for ours, truth in pairs:
        torch.testing.assert_close(ours, truth, rtol=1e-12, atol=1e-12)


def test_max_is_logsumexp():
    x = torch.randn(3, 4, 5, dtype=torch.float64)
    ours = S.smooth_max(x, 0.3, dim=(0, -1), keepdim=True)
    torch.testing.assert_close(ours, 0.3 * (x / 0.3).logsumexp((0, 2), keepdim=True))


FUNCTIONS = {
    "abs": (S.smooth_abs, torch.abs),
    "relu": (S.smooth_relu, torch.relu),
    "maximum": (lambda x, *s: S.smooth_maximum(x, -x, *s), torch.abs),
    "minimum": (lambda x, *s: S.smooth_minimum(x, -x, *s), lambda x: -x.abs()),
    "clamp": (lambda x, *s: S.smooth_clamp(x, -1, 2, *s), lambda x: x.clamp(-1, 2)),
    "power": (lambda x, *s: S.smooth_abs_pow(x, 0.5, *s), lambda x: x.abs().sqrt()),
    "max": (S.smooth_max, torch.amax),
}


@kernels
@pytest.mark.parametrize("name", FUNCTIONS)
@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16, torch.float32, torch.float64])
def test_extremes_stay_finite_and_zero_mu_is_exact(name, kernel, dtype):
    smooth, exact = FUNCTIONS[name]
    most = torch.finfo(dtype).max
    x = torch.tensor([-most, -3, 0, 0.5, most], dtype=dtype, requires_grad=True)
    torch.testing.assert_close(smooth(x, 0, kernel), exact(x))
    for mu in (5e-324, 1e-30, 1e-3, 1.0):
        value = smooth(x, mu, kernel)
        assert value.dtype == dtype
        torch.testing.assert_close(value, exact(x), rtol=1e-2, atol=5 * math.sqrt(mu))
    (gradient,) = torch.autograd.grad(smooth(x, 1e-3, kernel).float().sum(), x)
    assert gradient.isfinite().all()


@kernels
@pytest.mark.parametrize("name", FUNCTIONS)
def test_two_derivatives_are_right_even_on_the_kinks(name, kernel):
    x = torch.tensor([-1, -0.3, 0, 2, 2], dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(lambda x: FUNCTIONS[name][0](x, 0.2, kernel), x)
    assert torch.autograd.gradgradcheck(lambda x: FUNCTIONS[name][0](x, 0.2, kernel), x)


@kernels
def test_infinities_and_nan_pass_as_in_torch(kernel):
    x = torch.tensor([-math.inf, math.inf, math.nan])
    torch.testing.assert_close(S.smooth_relu(x, 0.1, kernel), x.relu(), equal_nan=True)
    torch.testing.assert_close(S.smooth_maximum(x, x, 0.1, kernel), x, equal_nan=True)
    assert S.smooth_max(torch.tensor([-math.inf, -math.inf, 1.0]), 0.1, kernel) == 1


def test_losses_match_torch_when_exact():
    x, y = torch.randn(2, 9)
    assert S.l1_loss(x, y) == F.l1_loss(x, y)
    torch.testing.assert_close(
        S.hinge_loss(x, y.sign()), F.margin_ranking_loss(x, 0 * x, y.sign(), margin=1)
    )


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda x: S.smooth_abs(x, -1), "mu must be"),
        (lambda x: S.smooth_abs(x, math.nan), "mu must be"),
        (lambda x: S.smooth_abs(x, 0, "huber"), "kernel must be one of"),
        (lambda x: S.smooth_abs(x * 1j, 0.1), "real tensors"),
        (lambda x: S.smooth_abs_pow(x, 0, 0.1), "p must be"),
        (lambda x: S.smooth_clamp(x), "min, max or both"),
        (lambda x: S.l1_loss(x, x, reduction="avg"), "reduction must be"),
        (lambda x: S.quantile_loss(x, x, 90), "at most 1"),
        (lambda x: S.hinge_loss(x, torch.tensor([0, 1])), "2 \\* y - 1"),
        (lambda x: S.lp_penalty(iter([])), "generator is empty"),
        (lambda x: S.mollify(sum, samples=3), "even"),
        (lambda x: S.density_kernel(lambda s: (-s.abs()).exp()), "integrates to 2"),
        (lambda x: S.density_kernel(lambda s: (-s).exp() / 2), "even"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises((ValueError, TypeError, RuntimeError), match=message):
        call(torch.ones(2))


def test_broadcast_targets_warn():
    with pytest.warns(UserWarning, match="shape"):
        S.l1_loss(torch.ones(3, 1), torch.ones(3))


@pytest.mark.parametrize(
    ("density", "support", "plus"),
    [
        (lambda s: s.sigmoid() * (-s).sigmoid(), math.inf, lambda t: F.softplus(t, threshold=99)),
        (lambda s: 2 / (s**2 + 4) ** 1.5, math.inf, lambda t: (t + (t**2 + 4).sqrt()) / 2),
        (torch.ones_like, 0.5, lambda t: torch.where(t > 0.5, t, (t + 0.5).relu() ** 2 / 2)),
    ],
)
def test_a_density_gives_its_known_plus_function(density, support, plus):
    x = torch.linspace(-2, 2, 41, dtype=torch.float64)
    kernel = S.density_kernel(density, support=support)
    torch.testing.assert_close(S.smooth_relu(x, 0.4, kernel), 0.4 * plus(x / 0.4))


def test_mollify_approaches_the_convolution():
    smooth = S.mollify(lambda x: x.abs().sum(-1), samples=40_000, vectorized=True)
    mean_size = 35 / 128  # ∫ |z| (35 / 32) (1 − z²)³ dz
    assert float(smooth(torch.zeros(2), 0.5)) == pytest.approx(2 * 0.5 * mean_size, rel=0.02)


def test_mollify_is_deterministic_local_and_exact_on_affine_functions():
    smooth = S.mollify(lambda x: float(x.abs().sum()))
    far, near = torch.tensor([[0.5, -2.0], [0.1, 0.0]], dtype=torch.float64)
    assert float(smooth(far, 0.5)) == pytest.approx(2.5, abs=1e-12)
    assert smooth(near, 0.5) == smooth(near, 0.5) > smooth(near, 0) == 0.1
    assert smooth(near.expand(4, 3, 2), 0.5).shape == (4, 3)


AT_KINKS = {
    "abs": lambda x, **s: S.smooth_abs(x, **s),
    "abs_pow": lambda x, **s: S.smooth_abs_pow(x, 0.3, **s),
    "lp_loss": lambda x, **s: S.lp_loss(x, torch.zeros_like(x), **s),
    "lp_penalty": lambda x, **s: S.lp_penalty(x, **s),
    "groups": lambda x, **s: S.lp_penalty(x, dim=0, **s),
    "l1_loss": lambda x, **s: S.l1_loss(x, torch.zeros_like(x), **s),
    "relu": lambda x, **s: S.smooth_relu(x, **s),
    "maximum": lambda x, **s: S.smooth_maximum(x, 0.0, **s),
    "minimum": lambda x, **s: S.smooth_minimum(x, x.flip(0), **s),
    "clamp": lambda x, **s: S.smooth_clamp(x, 0, 0, **s),
    "max": lambda x, **s: S.smooth_max(x, **s),
    "hinge": lambda x, **s: S.hinge_loss(x + 1, torch.ones_like(x), **s),
    "quantile": lambda x, **s: S.quantile_loss(x, torch.zeros_like(x), 0.9, **s),
}


@kernels
@pytest.mark.parametrize("mu", [0, 1e-45, 1e-8, 0.1])
@pytest.mark.parametrize("name", AT_KINKS)
def test_gradients_at_a_kink_are_finite(name, mu, kernel):
    x = torch.zeros(2, 2, requires_grad=True)
    (gradient,) = torch.autograd.grad(AT_KINKS[name](x, mu=mu, kernel=kernel).sum(), x)
    assert gradient.abs().max() <= 1


def test_a_power_s_gradient_is_that_of_torch_s_norm():
    x = torch.tensor([0.0, -0.25, 4], requires_grad=True)
    (ours,) = torch.autograd.grad(S.lp_penalty(x), x)
    torch.testing.assert_close(ours, torch.autograd.grad(x.norm(0.5).sqrt(), x)[0])


@pytest.mark.parametrize("kind", [list, tuple, torch.tensor])
@pytest.mark.parametrize("shape", [(3,), (3, 1)])
def test_several_quantiles_are_each_one_s_loss(kind, shape):
    input, target, levels = torch.randn(3, 3), torch.randn(3), [0.1, 0.5, 0.8]
    ours = S.quantile_loss(input, target.view(shape), kind(levels), mu=0.1, reduction="none")
    for column, level in enumerate(levels):
        alone = S.quantile_loss(input[:, column], target, level, mu=0.1, reduction="none")
        torch.testing.assert_close(ours[:, column], alone)
    with pytest.raises(ValueError, match="last axis"):
        S.quantile_loss(input, target, kind(levels[:2]))


@pytest.mark.parametrize("dim", [0, -1, (1, 2)])
def test_a_group_penalty_is_that_of_the_groups_norms(dim):
    w = torch.randn(2, 3, 4, dtype=torch.float64)
    truth = phi(w.square().sum(dim).sqrt(), 0.3, "softplus").sqrt().sum()
    torch.testing.assert_close(S.lp_penalty(w, mu=0.3, dim=dim), truth)


def test_a_tensor_without_the_groups_axis_is_refused():
    with pytest.raises(ValueError, match=r"shape \(3,\)"):
        S.lp_penalty(torch.nn.Linear(2, 3).parameters(), dim=1)
