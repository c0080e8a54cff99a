"""Which layers get the pairs, and what those show."""

from unittest import mock

import numpy as np
import pytest
import torch
from scipy.special import softmax
from torch import nn

from tests.helpers import mlp
from torch_scbo import SCBO
from torch_scbo._methods import samplewise as method
from torch_scbo._methods.samplewise import perturbations as blocks


def pairs_of(model, x):
    x = x.double()
    optimizer = SCBO(model.double().parameters(), method="samplewise", seed=0)
    with mock.patch.object(method, "estimate", wraps=method.estimate) as estimate:
        optimizer.step(lambda: model(x).square())
    return [block.pairs for block in estimate.call_args.args[1].blocks]


def test_a_layer_with_less_to_rerun_gets_more_pairs():
    first, second, third, _ = pairs_of(mlp(64, 64, 64, 64, 64), torch.randn(8, 64))
    assert first < second < third


def test_a_layer_gets_no_pairs_that_another_has_more_use_for():
    assert pairs_of(mlp(200, 200, 10), torch.randn(8, 200)) == [39, 10]


def test_a_few_weights_with_many_outputs_get_few_pairs():
    model = nn.Sequential(nn.Conv1d(1, 1, 3), nn.Tanh(), nn.Linear(98, 50))
    convolution, linear = pairs_of(model, torch.randn(8, 1, 100))
    assert 4 * convolution < linear


def test_ties_show_nothing_even_where_their_mean_is_rounded():
    model, x = nn.Linear(4, 200).double(), torch.randn(8, 4).double()
    levels = torch.rand(8, dtype=torch.float64)
    optimizer = SCBO(model.parameters(), method="samplewise", seed=0)
    optimizer.step(lambda: levels + (model(x).sum(1) > 1e6))
    (spread,) = optimizer._run.state.spreads.values()
    assert spread.change == 0


@pytest.mark.parametrize("beta", [1e-9, 0.3, 1e4])
def test_a_particle_s_weight_is_its_mean_share_of_the_samples_consensus(beta):
    losses = np.random.default_rng(0).normal(size=(8, 5))
    found = blocks.Block(None, 0, 4, False, 1.0, elements=3).weigh(losses, beta)
    assert found.weights == pytest.approx(softmax(-beta * losses, axis=0).mean(1), abs=1e-12)
