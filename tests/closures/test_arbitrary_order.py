"""Sums in an arbitrary order, as CUDA's `index_add` makes them, are rounding and no more."""

import pytest
import torch
import torch.nn.functional as F
from torch import nn

from tests.helpers import train
from torch_scbo import SCBO


def graph_net(dtype, shuffles, leak=0.0):
    torch.manual_seed(0)
    x, (source, target) = torch.randn(16, 30, 8), torch.randint(30, (2, 300))
    labels = x.mean(1)[:, :3].argmax(1)
    model, orders = nn.ModuleList([nn.Linear(8, 16), nn.Linear(16, 3)]), torch.Generator()

    def closure():
        order = torch.randperm(300, generator=orders) if shuffles else torch.arange(300)
        with torch.autocast("cpu", dtype, enabled=dtype != torch.float32):
            hidden = model[0](x).relu()
            summed = torch.zeros_like(hidden).index_add(1, target[order], hidden[:, source[order]])
            logits = model[1](summed.mean(1) / 10).float()
        return F.cross_entropy(logits + leak * logits.roll(1, 0), labels)

    return model.parameters(), closure


@pytest.mark.parametrize("method", ["sustained", "samplewise"])
@pytest.mark.parametrize(
    "dtype",
    [
        torch.bfloat16,
        *(pytest.param(d, marks=pytest.mark.slow) for d in (torch.float16, torch.float32)),
    ],
    ids=str,
)
def test_training_gains_as_much_as_in_a_fixed_order(method, dtype):
    def gain(shuffles):
        params, closure = graph_net(dtype, shuffles)
        first = closure().item()
        train(SCBO(params, 20, method=method, seed=0), closure, 20)
        return first - closure().item()

    assert gain(shuffles=True) > 0.7 * gain(shuffles=False) > 0.05


def test_a_coupling_as_faint_as_such_noise_is_still_found():
    params, closure = graph_net(torch.bfloat16, shuffles=False, leak=0.01)
    with pytest.warns(UserWarning, match="cannot estimate"):
        SCBO(params, 20, method="samplewise", seed=0).step(closure)
