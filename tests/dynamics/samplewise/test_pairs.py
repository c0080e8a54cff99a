"""Which layers get the pairs, and what those show."""

from unittest import mock

import torch
from torch import nn

from tests.helpers import mlp
from torch_scbo import SCBO
from torch_scbo._dynamics.samplewise import method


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
