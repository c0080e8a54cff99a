"""Nets from libraries built on `autograd.Function` vectorise, and equal the plain model."""

import copy
import warnings

import pytest
import torch
from torch import nn

from tests.helpers import flat, last_losses
from torch_scbo import SCBO

with warnings.catch_warnings(action="ignore"):
    import snntorch
    from brevitas import nn as quantised

X = torch.randn(8, 5, generator=torch.Generator().manual_seed(0))


class Spiking(nn.Module):
    def __init__(self):
        super().__init__()
        self.first, self.last = nn.Linear(5, 6), nn.Linear(6, 2)
        self.neurons = snntorch.Leaky(beta=0.9)

    def forward(self, x):
        membrane, output = self.neurons.reset_mem(), 0
        for _ in range(3):
            spikes, membrane = self.neurons(self.first(x), membrane)
            output = output + self.last(spikes)
        return output


def four_bits():
    return nn.Sequential(
        quantised.QuantLinear(5, 6, weight_bit_width=4),
        quantised.QuantReLU(bit_width=4, return_quant_tensor=True),
        quantised.QuantLinear(6, 2, weight_bit_width=4),
    )


@pytest.mark.filterwarnings("ignore:SCBO cannot estimate")  # while brevitas calibrates
@pytest.mark.parametrize("method", ["sustained", "samplewise"])
@pytest.mark.parametrize("make", [Spiking, four_bits])
def test_vectorised_steps_are_the_loop_s(make, method):
    def run(model, vectorize):
        optimizer = SCBO(model.parameters(), 12, method=method, vectorize=vectorize, seed=0)
        for _ in range(2):
            optimizer.step(lambda: (model(X) - 1).square().mean())
        return flat(model), last_losses(optimizer)

    twin = copy.deepcopy(model := make())
    torch.testing.assert_close(run(model, True), run(twin, False), rtol=1e-3, atol=1e-3)
