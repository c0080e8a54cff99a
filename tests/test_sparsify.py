import copy
import math

import pytest
import torch
import torch.nn.functional as F
from hypothesis import given
from hypothesis import strategies as st
from torch import nn
from torch.nn.utils import prune
from torch.nn.utils.parametrizations import weight_norm

from tests.helpers import assert_same
from torch_scbo import sparsify
from torch_scbo.functional import lp_penalty


def nearly_sparse(*shape, scale=1.0, kept=0.1):
    """Weights as training leaves them, and the truth that they are near."""
    truth = scale * (1 + torch.rand(shape)) * (torch.rand(shape) < kept)
    return nn.Parameter(truth + 1e-3 * scale * torch.randn(shape)), truth


def objective(weights, truth, scale=1.0, **options):
    return (weights / scale - truth / scale).square().sum() + 0.01 * lp_penalty(
        weights, **options
    ) / math.sqrt(scale)


@pytest.mark.parametrize("size", [30, 100_000])
def test_it_finds_the_true_zeros_in_few_calls(size):
    (weights, truth), calls = nearly_sparse(size), []
    count = sparsify(weights, lambda: calls.append(1) or objective(weights, truth))
    assert torch.equal(weights == 0, truth == 0)
    assert count == (truth == 0).sum()
    assert len(calls) < 45


@pytest.mark.parametrize("tensors", [2, 9])
def test_tensors_may_differ_in_scale(tensors):
    scales = torch.logspace(-4, 4, tensors).tolist()
    cases = [(*nearly_sparse(60, scale=scale, kept=0.3), scale) for scale in scales]
    sparsify([w for w, *_ in cases], lambda: sum(objective(*case) for case in cases))
    assert all(torch.equal(weights == 0, truth == 0) for weights, truth, _ in cases)


def test_a_tensor_that_is_all_noise_goes_whole():
    cases = [nearly_sparse(50, kept=kept) for kept in (0.5, 0, 1)]
    sparsify([w for w, _ in cases], lambda: sum(objective(*case) for case in cases))
    assert all(torch.equal(weights == 0, truth == 0) for weights, truth in cases)


def test_groups_go_whole_or_stay_whole():
    truth = torch.randn(20, 8) * torch.logspace(-5, 0, 20)[:, None] * (torch.arange(8) % 2)
    weights = nn.Parameter(truth + 1e-3 * torch.randn(20, 8))
    assert sparsify(weights, lambda: objective(weights, truth, dim=0)) == 80
    assert not weights[:, ::2].any()


@given(st.integers(0, 10**6))
def test_it_never_raises_the_objective(seed):
    torch.manual_seed(seed)
    params, mixing = [torch.randn(5), torch.randn(2, 2) / 100], torch.randn(9, 9)

    def rugged():
        return (mixing @ torch.cat([p.flatten() for p in params])).mul(30).sin().sum().log1p().abs()

    if (before := rugged()).isfinite():
        sparsify(params, rugged)
        assert rugged() <= before


def test_dropout_and_batch_norm_are_left_as_they_were():
    model = nn.Sequential(nn.Linear(4, 8), nn.BatchNorm1d(8), nn.Dropout(), nn.Linear(8, 1))
    x, buffers = torch.randn(16, 4), copy.deepcopy([*model.buffers()])
    random_state, masks = torch.get_rng_state(), []
    model[2].register_forward_hook(lambda *_: masks.append(torch.rand(()).item()))
    assert sparsify(model.parameters(), lambda: model(x).abs() + lp_penalty(model.parameters()))
    assert_same([[*model.buffers()], torch.get_rng_state()], [buffers, random_state])
    assert len(set(masks)) == 1


@pytest.mark.parametrize("healthy_calls", [0, 5])
def test_a_closure_that_raises_changes_nothing(healthy_calls):
    (weights, truth), calls = nearly_sparse(50), iter(range(99))
    before = weights.clone()

    def closure():
        if next(calls) >= healthy_calls:
            raise KeyboardInterrupt
        return objective(weights, truth)

    with pytest.raises(KeyboardInterrupt):
        sparsify([weights], closure)
    assert torch.equal(weights, before)


def test_an_objective_that_is_not_finite_is_refused():
    with pytest.raises(ValueError, match="finite"):
        sparsify(torch.ones(3), lambda: math.nan)


def test_after_adam_the_lasso_has_its_closed_form_s_zeros():
    free = torch.linspace(-1, 1, 40)
    weights = nn.Parameter(free.clone())
    adam = torch.optim.Adam([weights], 0.02)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(adam, 200)

    def lasso():
        return (weights - free).square().sum() + lp_penalty(weights, 1)

    for _ in range(200):
        adam.zero_grad()
        lasso().backward()
        adam.step(), schedule.step()
    sparsify(weights, lasso)
    assert torch.equal(weights == 0, F.softshrink(free, 0.5) == 0)


@pytest.mark.parametrize("read", [lambda loss: loss, torch.Tensor.item], ids=["tensor", "number"])
def test_a_layer_that_the_closure_never_calls_stays(read):
    (weights, truth), head = nearly_sparse(50), nn.Linear(4, 3)
    before = copy.deepcopy(head.state_dict())
    sparsify(
        [("weights", weights), *head.named_parameters()], lambda: read(objective(weights, truth))
    )
    assert torch.equal(weights == 0, truth == 0)
    assert_same(head.state_dict(), before)


@pytest.mark.parametrize("trainable", [False, True])
def test_rows_that_the_closure_never_reads_stay(trainable):
    table, truth = nearly_sparse(10, 8)
    table, before = table.requires_grad_(trainable), table.detach().clone()
    sparsify(table, lambda: objective(table[:5], truth[:5]))
    assert torch.equal(table[:5] == 0, truth[:5] == 0)
    assert torch.equal(table[5:], before[5:])
    assert (table.requires_grad, table.grad) == (trainable, None)


@pytest.mark.parametrize("gradients", [False, True])
@pytest.mark.parametrize(
    "recompute", [lambda layer: prune.l1_unstructured(layer, "weight", 0.2), weight_norm]
)
def test_a_recomputed_weight_is_refused(recompute, gradients):
    recompute(layer := nn.Linear(20, 2))
    with torch.set_grad_enabled(gradients):
        target, weight = layer(x := torch.randn(9, 20)), layer.weight
    with pytest.raises(ValueError, match="Pass the parameter that it is computed from"):
        sparsify(weight, lambda: (layer(x) - target).square().sum() + lp_penalty(layer.weight))


def test_a_slice_of_a_parameter_is_changed_alone():
    weights, truth = nearly_sparse(40)
    assert sparsify(weights[:20], lambda: objective(weights, truth)) == (truth[:20] == 0).sum()
    assert weights[20:].all()


@pytest.mark.parametrize(
    "arranged",
    [
        lambda w: w.permute(2, 1, 0).transpose(0, 2),
        lambda w: w.detach().flatten(1),
        lambda w: w.mT.flatten(1),  # a copy
        lambda w: torch.cat([w[:9], w[9:]]),
    ],
)
def test_groups_of_a_view_or_a_copy_stay_whole(arranged):
    truth = torch.randn(20, 2, 4) * torch.logspace(-5, 0, 20)[:, None, None] * (torch.arange(4) % 2)
    weights = nn.Parameter(truth + 1e-3 * torch.randn(20, 2, 4))
    assert sparsify(weights, lambda: objective(arranged(weights), arranged(truth), dim=0)) == 80
    assert not weights[..., ::2].any()
