"""What `BlackBoxLoss` computes: exact values, true gradients and closed-form optima."""

import math
import warnings

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from scipy.special import logsumexp
from torch import nn

from tests.helpers import Largest
from torch_scbo import BlackBoxLoss

from .helpers import errors, fitted, gradient, raises, squares


def pinball(output, target):
    return torch.maximum(0.9 * (target - output), 0.1 * (output - target))


def skewed_optimum(fun, scales, start=0.0, **options):
    """Of exponential targets, in units of their scales."""
    criterion, scales = BlackBoxLoss(fun, **options), torch.tensor(scales)

    def loss(theta):
        targets = scales * torch.empty(256, len(scales)).exponential_()
        return criterion((scales * theta).expand_as(targets), targets)

    return fitted(loss, [start] * len(scales), steps=600, lr=0.1)


@pytest.mark.slow
@pytest.mark.parametrize("scale", [1e-3, 1e3])
@pytest.mark.parametrize(("fun", "truth"), [(squares, 1), (pinball, math.log(10))])
def test_the_mean_and_a_quantile_of_skewed_targets(fun, truth, scale):
    assert skewed_optimum(fun, [scale]) == pytest.approx([truth], rel=0.025)


@pytest.mark.slow
@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize(("fun", "truth"), [(squares, 1), (pinball, math.log(10))])
def test_columns_of_different_sizes(fun, truth, weighted):
    scales = [0.01, 1.0, 100.0]
    unit = torch.tensor(scales) if weighted else 1
    found = skewed_optimum(lambda o, y: fun(o / unit, y / unit).sum(1), scales)
    assert found == pytest.approx([truth] * 3, rel=0.06)


def test_one_number_for_the_batch_has_its_own_optimum():
    criterion, targets = BlackBoxLoss(lambda o, y: (o - y).exp().mean().log().abs()), torch.rand(9)
    found = fitted(lambda theta: criterion(theta.expand(9), 3 * targets), steps=200)
    assert found == pytest.approx([-(-3 * targets).exp().mean().log().item()], abs=0.005)


@pytest.mark.slow
@pytest.mark.parametrize("scale", [1e-3, 1, 1e3])
def test_the_bayes_threshold_under_unequal_costs(scale):
    criterion = BlackBoxLoss(lambda score, y: 5.0 * ((score > 0) & ~y) + ((score <= 0) & y))

    def loss(threshold):
        y = torch.rand(256) < 0.5
        return criterion(scale * (torch.randn(256) + 2 * y - 1 - threshold), y)

    assert fitted(loss, steps=600) == pytest.approx([math.log(5) / 2], abs=0.08)


@pytest.mark.slow
def test_a_start_on_a_plateau():
    criterion = BlackBoxLoss(lambda output: ((output - 300).abs() > 100).float())
    assert 2 < fitted(lambda theta: criterion(100 * theta.expand(32)), steps=300)[0] < 4


@pytest.mark.slow
@pytest.mark.parametrize(
    "fun",
    [
        errors,
        lambda o, y: errors(o, y).mean(),
        lambda o, y: errors(o, y) + 1e-4 * o.square().sum(1),
    ],
)
def test_a_classifier_learns_from_its_errors(fun):
    x, model, criterion = torch.randn(2000, 6), nn.Linear(6, 4), BlackBoxLoss(fun)
    y, optimizer = x[:, :4].argmax(1), torch.optim.Adam(model.parameters(), 0.03)
    for rows in torch.randint(1000, (200, 32)):
        optimizer.zero_grad()
        criterion(model(x[rows]), y[rows]).backward()
        optimizer.step()
    assert errors(model(x[1000:]), y[1000:]).mean() < 0.07


def test_single_samples_keep_the_spread_at_the_scale_of_the_jumps():
    criterion = BlackBoxLoss(errors)
    for logits in torch.randn(300, 1, 10):
        gradient(criterion, logits, logits.argmax(1))
    assert 0.5 < criterion.spread < 2


def numpy_cross_entropy(logits, labels):
    return logsumexp(logits, 1) - logits[np.arange(len(labels)), labels]


def mixing(logits, labels):
    return F.cross_entropy(logits - 2 * logits.mean(0), labels, reduction="none")


@pytest.mark.parametrize("maximize", [False, True])
@pytest.mark.parametrize(
    ("fun", "twin"),
    [
        (lambda o, y: F.cross_entropy(o, y, reduction="none"), None),
        (lambda o, y: (o - y[:, None]).square(), None),
        (lambda o, y: F.cross_entropy(o, y, reduction="sum").sqrt(), None),
        (lambda o, y: F.cross_entropy(o, y).item(), F.cross_entropy),
        (mixing, None),
        (numpy_cross_entropy, F.cross_entropy),
    ],
)
def test_a_smooth_loss_has_autograd_s_value_and_gradient(fun, twin, maximize):
    output, labels = torch.randn(8, 3, dtype=torch.float64), torch.randint(3, (8,))
    options = {"numpy": fun is numpy_cross_entropy, "maximize": maximize}
    criterion = BlackBoxLoss(fun, init_spread=1e-4, **options)

    def truth(*args):
        return (twin or fun)(*args).mean() * (-1 if maximize else 1)

    for value in (criterion(output, labels), criterion(output.clone().requires_grad_(), labels)):
        torch.testing.assert_close(value, truth(output, labels))
    torch.testing.assert_close(gradient(criterion, output, labels), gradient(truth, output, labels))


@pytest.mark.parametrize("shape", [(1,), (5,), (1, 4), (3, 4, 5), (2, 1100)])
def test_the_mean_gradient_is_true_for_any_shape(shape):
    output, target, criterion = torch.randn(shape), torch.randn(shape), BlackBoxLoss(squares, 200)
    mean = sum(gradient(criterion, output, target=target) for _ in range(20)) / 20
    truth = gradient(F.mse_loss, output, target)
    assert (mean * truth).sum() / truth.square().sum() == pytest.approx(1, abs=0.1)


def test_shapes_may_change_between_calls_and_outputs_may_be_masked():
    criterion = BlackBoxLoss(lambda output: output.logsumexp(-1), init_spread=1e-2)
    for shape in [(4, 2, 3), (3, 1, 3), (1, 3, 3), (5, 4)]:
        output = torch.randn(shape)
        output[..., 0] = -math.inf
        truth = gradient(lambda o: o.logsumexp(-1).mean(), output)
        torch.testing.assert_close(gradient(criterion, output), truth, atol=2e-3, rtol=0)


@pytest.mark.parametrize("per_sample", [True, False])
@pytest.mark.parametrize(
    "noise", [lambda: torch.randn(4), lambda: torch.tensor(np.random.rand(4), dtype=torch.float32)]
)
def test_particles_share_random_numbers_which_are_new_in_every_call(noise, per_sample):
    def fun(output):
        losses = 3 * output + 10 * noise()
        return losses if per_sample else losses.mean()

    criterion, output, before = BlackBoxLoss(fun), torch.zeros(4), torch.get_rng_state()
    torch.testing.assert_close(gradient(criterion, output), torch.full((4,), 3 / 4))
    assert criterion(output.requires_grad_()) != criterion(output)
    assert torch.equal(torch.get_rng_state(), before)


def test_the_number_of_calls():
    calls, output = [], torch.randn(8, 3, requires_grad=True)
    criterion = BlackBoxLoss(lambda o: calls.append(o) or o.sum(1), 12)
    for mode in (torch.no_grad, torch.inference_mode):
        with mode():
            criterion(output)
    assert len(calls) == 2
    for _ in range(3):  # the first two also search for the spread
        calls.clear()
        criterion(output)
    assert len(calls) == 1 + 12


@pytest.mark.parametrize("numpy", [False, True])
@pytest.mark.parametrize("reduce", [lambda o: o.sum(1), lambda o: o.sum() / len(o)])
def test_fun_may_write_to_its_output(numpy, reduce):
    def fun(output):
        output *= 2
        return reduce(output)

    output = torch.ones(3, 2, requires_grad=True)
    BlackBoxLoss(fun, numpy=numpy)(output).backward()
    assert output.eq(1).all()
    torch.testing.assert_close(output.grad, torch.full((3, 2), 2 / 3))


@pytest.mark.slow
@pytest.mark.parametrize("fun", [raises, lambda o, y: squares(o, y) + 0 * o.sqrt()])
def test_particles_that_fail_get_no_weight(fun):
    found = skewed_optimum(fun, [0.01], start=3.0, catch=ArithmeticError)
    assert found == pytest.approx([1], abs=0.03)


@pytest.mark.parametrize(
    ("fun", "output", "error", "message"),
    [
        (lambda o: o.sqrt(), -torch.ones(4), FloatingPointError, "at the output itself"),
        (lambda o: raises(o, 0), -torch.ones(4), ArithmeticError, "at the output itself"),
        (lambda o: o[0, 99 * int(o[0, 0] != 0)], torch.zeros(4, 2), IndexError, "99"),
        (lambda o: o.sum(0), torch.ones(4, 3), ValueError, "each of the 4 samples"),
        (lambda o: o - torch.ones(4), torch.ones(4, 1), ValueError, "broadcast"),
        (lambda o: o[o >= 0], torch.zeros(9), ValueError, "for a particle"),
        (lambda o: None, torch.ones(4), TypeError, "must return a loss"),
        (torch.abs, torch.tensor(1.0), ValueError, "samples along its first axis"),
        (torch.abs, torch.ones(0, 3), ValueError, "samples along its first axis"),
    ],
)
def test_mistakes_are_named_and_change_nothing(fun, output, error, message):
    criterion = BlackBoxLoss(fun, catch=ArithmeticError)
    with pytest.raises(error, match=message):
        gradient(criterion, output)
    assert criterion.state_dict()["calls"] == 0


@pytest.mark.parametrize(
    "option", [{"num_particles": 3}, {"init_spread": 0}, {"catch": 1}, {"workers": 0}, {"seed": -1}]
)
def test_bad_options_are_named(option):
    with pytest.raises((TypeError, ValueError), match=next(iter(option))):
        BlackBoxLoss(errors, **option)


def test_a_flat_function_warns_once():
    criterion = BlackBoxLoss(lambda output: torch.ones(len(output)))
    with pytest.warns(UserWarning, match="flat") as caught:
        assert not any(gradient(criterion, torch.randn(16, 2)).any() for _ in range(200))
    assert [warning.filename for warning in caught] == [gradient.__code__.co_filename]


@pytest.mark.parametrize("size", [None, 8])
def test_noise_that_cannot_be_shared_warns(size):
    rng = np.random.default_rng(0)
    with pytest.warns(UserWarning, match="other losses for the same output"):
        gradient(BlackBoxLoss(lambda o: rng.random(size), numpy=True), torch.ones(8))


def test_a_second_argument_that_wants_a_gradient_warns():
    with pytest.warns(UserWarning, match="first argument alone"):
        gradient(BlackBoxLoss(squares), torch.ones(3), torch.ones(3, requires_grad=True))


def test_a_decoder_inside_fun_warns():
    decoder = nn.Linear(3, 2)
    with pytest.warns(UserWarning, match="in a BlackBox"):
        gradient(BlackBoxLoss(lambda code: decoder(code.round()).square()), torch.randn(8, 3))


def test_a_tuple_of_outputs():
    def fun(parts, y):
        return (parts[0] - y).square().sum(1) / parts[1].exp() + parts[1]

    parts, y = (
        (torch.randn(32, 2).requires_grad_(), torch.randn(32).requires_grad_()),
        torch.randn(2),
    )
    ours, truth = (torch.autograd.grad(f(parts, y).mean(), parts) for f in (BlackBoxLoss(fun), fun))
    torch.testing.assert_close(ours, truth, rtol=0.03, atol=2e-3)


def test_a_last_batch_may_be_as_long_as_an_axis_of_the_losses():
    found = gradient(BlackBoxLoss(lambda output: output[:, :3]), torch.randn(3, 8))
    torch.testing.assert_close(found, (torch.arange(8) < 3).expand(3, 8) / 9)


def test_a_sampler_that_draws_more_or_fewer_numbers_couples_nothing():
    calls = []
    criterion = BlackBoxLoss(
        lambda rate: calls.append(0) or np.random.poisson(np.exp(rate)), numpy=True
    )
    mean = sum(gradient(criterion, 3 + 0.1 * torch.randn(64)) for _ in range(10)).sum() / 10
    calls.clear()
    gradient(criterion, 3 + 0.1 * torch.randn(64))
    assert len(calls) < 30
    assert mean > math.exp(3) / 2


def test_coupled_losses_that_loop_warn_unless_batch_dims_says_so():
    def fun(output):
        return (output - output.mean()) ** 2

    output = torch.randn(4, 2)
    with pytest.warns(UserWarning, match="pass batch_dims=1"):
        gradient(BlackBoxLoss(fun, numpy=True), output)
    found = gradient(BlackBoxLoss(fun, numpy=True, batch_dims=0), output)
    torch.testing.assert_close(found, gradient(lambda o: fun(o).mean(), output), atol=1e-4, rtol=0)


def test_vectorised_calls_are_sized_by_what_fun_builds():
    def pairs_in_order(scores):
        return (scores[:, None] > scores).triu().float().mean()

    with Largest() as largest:
        gradient(BlackBoxLoss(pairs_in_order, 4), torch.randn(256))
    assert 256**2 < largest.size < 2**22


def test_a_user_s_warning_still_shows_once():
    criterion = BlackBoxLoss(lambda output: output.square().mean())
    with warnings.catch_warnings(record=True, action="default") as shown:
        for _ in range(3):
            warnings.warn("mine", stacklevel=1)
            gradient(criterion, torch.randn(4, 2))
    assert len(shown) == 1
