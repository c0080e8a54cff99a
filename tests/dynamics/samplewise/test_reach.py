"""An output's elements get no gradient if their shifts reach nothing, and only then."""

import pytest
import torch
import torch.nn.functional as F
from torch import nn

from .helpers import assert_true_gradients, found_gradients

X = torch.eye(6, dtype=torch.float64)  # so a weight's gradient is that of one element
ROW_SIZES = torch.logspace(-9, 0, 6, dtype=torch.float64)[:, None]
SLOPES = torch.linspace(1, 2, 24, dtype=torch.float64)


def clamped_by_hand(z):
    return torch.where(z > 0.1, 0.1, z)


def raised_through_an_alias(z):
    hidden = z.clamp(min=0)
    hidden.data.add_(1)
    return hidden


def added_under_a_view(z):
    hidden = z.clamp(min=0)
    view = hidden.view(6, 24)
    hidden += z
    return view


def added_to_another(z):
    total = torch.zeros_like(z)
    total += z.clamp(min=0)
    return total


FLAT_IN_PARTS = {
    "relu": torch.relu,
    "in place": lambda z: F.relu(z, inplace=True),
    "hardtanh": lambda z: F.hardtanh(z, -0.1, 0.1),
    "by hand": clamped_by_hand,
    "written through an alias": raised_through_an_alias,
    "added to another": added_to_another,
}
NOWHERE_FLAT = {
    "a skip": lambda z: z.relu() + z,
    "read twice": lambda z: z.relu() + z.sin(),
    "written under a view": added_under_a_view,
    "broadcast": lambda z: (z.relu() + z * torch.ones(2, 1, 1)).mean(0),
    "rows of all sizes": lambda z: (z * ROW_SIZES).view(6, 24) / ROW_SIZES,
    "far from 0": lambda z: (z + 1e3).view(6, 24),
    "complex": lambda z: (z * torch.tensor([1, 1j]).repeat(3)[:, None]).exp().sin().real,
}


def estimate_and_truth(activation):
    def loss(model):
        return (activation(model(X)) * SLOPES).sum(1)

    model = nn.Linear(6, 24, bias=False).double()
    (truth,) = torch.autograd.grad(loss(model).mean(), model.weight)
    # The first step knows no spread yet, and so finds no masks.
    (first,), (both,) = (found_gradients(model, loss, steps, count=12) for steps in (1, 2))
    assert_true_gradients(model, loss, 0.3, steps=100, count=12)
    return (2 * both - first).view(24, 6), truth


@pytest.mark.slow
@pytest.mark.parametrize("name", FLAT_IN_PARTS)
def test_flat_elements_get_no_noise(name):
    found, truth = estimate_and_truth(FLAT_IN_PARTS[name])
    alive = truth.any(1)
    assert (truth[alive] == 0).sum() > 20
    assert torch.equal(found[alive].abs() < 1e-9, truth[alive] == 0)


@pytest.mark.slow
@pytest.mark.parametrize("name", NOWHERE_FLAT)
def test_no_element_that_counts_is_dropped(name):
    found, truth = estimate_and_truth(NOWHERE_FLAT[name])
    assert (found.abs() > 1e-9 * truth.abs()).all()


@pytest.mark.parametrize("sign", [torch.sign, lambda z: z + (z.sign() - z).detach()])
def test_only_elements_near_a_step_get_a_gradient(sign):
    def loss(model):
        return (sign(model(X)) * SLOPES).sum(1)

    model = nn.Linear(6, 24, bias=False).double()
    nn.init.ones_(model.weight).data.view(-1)[::5] = 0.001
    model.weight.data[:, 1::2] *= -1
    (first,), (both,) = (found_gradients(model, loss, n, count=12, spread=0.1) for n in (1, 2))
    assert torch.equal((2 * both - first).abs() > 1e-9, model.weight.abs().flatten() < 1)


def test_an_image_may_change_its_memory_format():
    model, images = nn.Conv2d(2, 3, 1).double(), X.view(3, 2, 2, 3)
    assert_true_gradients(
        model,
        lambda m: m(images).clone(memory_format=torch.channels_last).square(),
        steps=2,
        count=40,
        vectorize=False,
    )
