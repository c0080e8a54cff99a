"""Nets learn through a `BlackBox`, under Adam and with its defaults."""

import pytest
import snntorch
import torch
import torch.nn.functional as F
from torch import nn

from torch_scbo import BlackBox

from .helpers import one_hot, spike

X = torch.randn(1500, 6, generator=torch.Generator().manual_seed(0))
Y = X[:, :4].argmax(1)


def accuracy(forward, params, steps=150):
    optimizer = torch.optim.Adam(params, 0.1)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    for rows in torch.randint(1000, (steps, 64)):
        optimizer.zero_grad()
        F.cross_entropy(forward(X[rows]), Y[rows]).backward()
        optimizer.step()
        schedule.step()
    return (forward(X[1000:]).argmax(1) == Y[1000:]).float().mean()


@pytest.mark.parametrize(
    "unit",
    [1, pytest.param(1e-5, marks=pytest.mark.slow), pytest.param(1e5, marks=pytest.mark.slow)],
)
@pytest.mark.parametrize("fun", [one_hot, lambda h: spike(h - 3)], ids=["argmax", "far spike"])
def test_a_bottleneck_of_jumps_at_any_scale(fun, unit):
    first, last, box = nn.Linear(6, 8), nn.Linear(8, 4), BlackBox(lambda h: fun(h / unit))
    params = [*first.parameters(), *last.parameters()]
    assert accuracy(lambda x: last(box(unit * first(x))), params) > 0.85


def test_one_box_on_weights_and_activations_is_level_with_straight_through():
    def result(sign):
        def forward(x):
            return F.linear(sign(norm(F.linear(x, sign(first.weight)))), sign(last.weight)) / 8

        torch.manual_seed(0)
        first, norm, last = nn.Linear(6, 64), nn.BatchNorm1d(64, affine=False), nn.Linear(64, 4)
        return accuracy(forward, [first.weight, last.weight])

    by_hand = result(lambda x: F.hardtanh(x) + (x.sign() - F.hardtanh(x)).detach())
    assert result(BlackBox(torch.sign)) > by_hand - 0.03 > 0.7


def test_as_snntorch_s_spike_grad():
    synapses, neurons = nn.Linear(6, 4), snntorch.Leaky(0.9, spike_grad=BlackBox(spike))

    def forward(x):
        potential, counts = neurons.reset_mem(), 0
        for _ in range(5):
            spikes, potential = neurons(synapses(x), potential)
            counts = counts + spikes
        return counts

    assert accuracy(forward, synapses.parameters(), 80) > 0.85
