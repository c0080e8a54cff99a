"""The user's tensors end a step as one plain call with the new weights would leave them."""

import copy
import pickle

import pytest
import torch
from torch import nn
from torch.ao import quantization

from tests.helpers import assert_same
from torch_scbo import SCBO

pytestmark = [
    pytest.mark.filterwarnings("ignore:SCBO loops", "ignore:SCBO cannot estimate"),
    pytest.mark.parametrize("method", ["sustained", "samplewise"]),
    pytest.mark.parametrize("vectorize", [None, False]),
]
X = torch.randn(16, 8, generator=torch.Generator().manual_seed(0)) + 5


def step(optimizer, method, losses):
    optimizer.step(losses if method == "samplewise" else lambda: losses().mean())


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda t: pickle.loads(pickle.dumps(t))])
def test_a_copy_made_and_kept_by_the_closure_keeps_its_values(method, vectorize, clone):
    model, cache = nn.Linear(8, 8), {}

    def losses():
        if not cache:
            cache["target"] = clone(X)
        return (model(X) - cache["target"]).abs()

    step(SCBO(model.parameters(), 8, method=method, vectorize=vectorize), method, losses)
    assert_same(cache["target"], X)


def quantised():
    model = nn.Sequential(quantization.QuantStub(), nn.Linear(8, 3), quantization.DeQuantStub())
    model.qconfig = quantization.get_default_qat_qconfig("x86")
    return quantization.prepare_qat(model)


class Grows(nn.Linear):
    def __init__(self):
        super().__init__(8, 3)
        self.register_buffer("total", torch.zeros(0))

    def forward(self, x):
        if not len(self.total):
            self.total.resize_(8).zero_()
        self.total += x.sum(0)
        return super().forward(x)


MODELS = {
    "batch norm": lambda: nn.Sequential(nn.Linear(8, 4), nn.BatchNorm1d(4)),
    "instance norm": lambda: nn.Sequential(
        nn.Linear(8, 8), nn.Unflatten(1, (2, 4)), nn.InstanceNorm1d(2, track_running_stats=True)
    ),
    "quantised": quantised,
    "resized": Grows,
}


@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore:Please use quant_min")
@pytest.mark.parametrize("inference", [False, True])
@pytest.mark.parametrize("name", MODELS)
def test_buffers_learn_once_from_the_new_weights(method, vectorize, name, inference):
    model = MODELS[name]()
    plain, optimizer = (
        copy.deepcopy(model),
        SCBO(model.parameters(), 8, method=method, vectorize=vectorize),
    )
    for _ in range(2):
        with torch.inference_mode(inference):
            step(optimizer, method, lambda: model(X).abs())
        with torch.no_grad():
            for mine, theirs in zip(plain.parameters(), model.parameters(), strict=True):
                mine.copy_(theirs)
            plain(X)
        torch.testing.assert_close(dict(model.named_buffers()), dict(plain.named_buffers()))
