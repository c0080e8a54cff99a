"""A layer shifts along the upstream gradient only where that gives the right gradient."""

import pytest
import torch
import torch.nn.functional as F

from torch_scbo import BlackBox, BlackBoxLoss

from .helpers import one_hot

ALONG = "along the upstream gradient"


def pullback(layer, x, upstream):
    x = x.clone().requires_grad_()
    return torch.autograd.grad(layer(x), x, upstream)[0]


def mean_pullback(layer, x, upstream, calls):
    return sum(pullback(layer, x, upstream) for _ in range(calls)) / calls


def settled(fun, shape, calls=20):
    layer = BlackBox(fun)
    for _ in range(calls):
        pullback(layer, torch.randn(shape), torch.randn(shape))
    return layer


def cosine(a, b):
    return F.cosine_similarity(a.flatten(), b.flatten(), 0).item()


def top_four(x):
    return torch.zeros_like(x).scatter_(1, x.topk(4).indices, 1)


def euler_step(state):
    position, speed = state.chunk(2, 1)
    return torch.cat([position + 0.3 * speed, speed], 1)


@pytest.mark.parametrize(
    "fun",
    [
        lambda x: x.sort().values,
        lambda x: x.cumsum(1),
        lambda x: x + 0.2 * x.roll(1, 1),
        lambda x: F.pad(x, (1, 1)).unfold(1, 3, 1).median(2).values,
        euler_step,
    ],
    ids=["sort", "cumsum", "nearly symmetric", "median filter", "triangular"],
)
def test_an_asymmetric_function_keeps_autograd_s_mean_gradient(fun):
    x, upstream = torch.randn(32, 16), torch.randn(32, 16) * (torch.arange(16) < 8)
    layer, truth = BlackBox(fun), pullback(fun, x, upstream)
    assert (mean_pullback(layer, x, upstream, 200) - truth).norm() < 0.15 * truth.norm()
    assert ALONG not in repr(layer)


def test_a_threshold_among_the_inputs_keeps_its_gradient():
    """Along the upstream gradient, all other inputs would get the right one."""
    x, upstream = torch.randn(64, 16), (torch.arange(16) > 0).float().expand(64, 16)
    found = mean_pullback(BlackBox(lambda x: (x > x[:, :1]).float()), x, upstream, 80).sum(0)
    assert found[0].item() == pytest.approx(-found[1:].sum().item(), rel=0.1)


def test_a_wide_softmax_has_autograd_s_gradient_from_one_pair():
    def fun(x):
        calls.append(0)
        return x.softmax(1)

    calls, x, upstream = [], torch.randn(128, 200), torch.randn(128, 200)
    layer, truth = settled(fun, x.shape), pullback(fun, x, upstream)
    calls.clear()
    assert (pullback(layer, x, upstream) - truth).norm() < 0.1 * truth.norm()
    assert len(calls) == 2 + 2
    assert f"independent axes: (0,), shifts: {ALONG}" in repr(layer)


@pytest.mark.parametrize("fun", [one_hot, top_four])
def test_a_choice_has_the_gradient_of_its_mean_under_noise(fun):
    x, upstream = torch.randn(16, 24), torch.randn(16, 24)
    layer, noise = settled(fun, x.shape, 30), torch.randn(20_000, 16, 24)
    choices = fun((x + layer.spread * noise).flatten(0, 1)).view_as(noise)
    truth = (((choices - choices.mean(0)) * upstream).sum(2, keepdim=True) * noise).mean(0)
    assert cosine(pullback(layer, x, upstream), truth) > 0.7
    assert cosine(mean_pullback(layer, x, upstream, 50), truth) > 0.95


def test_a_quantiser_may_compute_its_own_scale():
    def fun(weight):
        scale = weight.abs().max() / 7
        return (weight / scale).round() * scale

    layer, upstream = settled(fun, (128, 128), 100), torch.randn(128, 128)
    assert cosine(pullback(layer, torch.randn(128, 128), upstream), upstream) > 0.6


def test_a_choice_stays_symmetric_when_its_inputs_grow_confident():
    shape = 32768, 4
    layer = settled(one_hot, shape)
    for _ in range(70):
        confident = torch.tensor([3.5, 0, 0, 0]) + 0.5 * torch.randn(shape)
        pullback(layer, confident, torch.randn(shape))
        assert ALONG in repr(layer)


def test_a_function_that_loses_its_symmetry_is_noticed():
    layer = settled(lambda x: x.softmax(1), (32, 16))
    assert ALONG in repr(layer)
    layer.fun = lambda x: x.cumsum(1)
    x, upstream = torch.randn(32, 16), torch.randn(32, 16)
    mean_pullback(layer, x, upstream, 31)
    assert cosine(mean_pullback(layer, x, upstream, 50), pullback(layer.fun, x, upstream)) > 0.98


@pytest.mark.parametrize("fun", [top_four, lambda x: x.cumsum(1)])
def test_a_backward_pass_stays_within_num_particles(fun):
    calls = []
    layer = settled(lambda x: calls.append(0) or fun(x), (8, 16), 5)
    for _ in range(70):
        calls.clear()
        pullback(layer, torch.randn(8, 16), torch.randn(8, 16))
        assert len(calls) <= 2 + 20  # the forward call, and its repeat


def test_an_argmax_over_channels_is_as_good_as_with_channels_last():
    x, upstream = torch.randn(4, 5, 12, 12), torch.randn(4, 5, 12, 12)
    first = settled(lambda x: one_hot(x.movedim(1, -1)).movedim(-1, 1), x.shape)
    last = settled(one_hot, (4, 12, 12, 5))
    moved = x.movedim(1, -1), upstream.movedim(1, -1)
    truth = mean_pullback(last, *moved, 100)
    ours = pullback(first, x, upstream).movedim(1, -1)
    assert cosine(ours, truth) > cosine(pullback(last, *moved), truth) - 0.05
    assert "independent axes: (0, 2, 3)" in repr(first)


@pytest.mark.parametrize(
    ("fun", "shape"),
    [
        (lambda x: x.logsumexp(1), (4, 6, 9, 9)),
        (lambda x: x.cumsum(0).sin().sum((0, 2)), (3, 40, 2)),
    ],
    ids=["each pixel", "time first"],
)
def test_a_loss_finds_independent_axes_in_any_place(fun, shape):
    x, one = torch.randn(shape), torch.ones(())
    truth = pullback(lambda x: fun(x).mean(), x, one)
    assert (pullback(BlackBoxLoss(fun), x, one) - truth).norm() < 0.05 * truth.norm()
