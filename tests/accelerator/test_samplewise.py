"""The samplewise method finds autograd's gradients on an accelerator, and across devices."""

import pytest
import torch
import torch.nn.functional as F
from torch import nn

from tests.helpers import mlp, train
from tests.methods.samplewise.helpers import Samplewise, assert_true_gradients
from torch_scbo.functional import lp_penalty

X, LABELS = torch.randn(6, 4, generator=torch.Generator().manual_seed(0)), torch.arange(6) % 3
HEAD = torch.linspace(-1, 1, 9).view(3, 3)


def there_and_back(model, x):
    hidden = (2 * model[0](x).to("cpu") + X).to(x.device)
    return model[2](hidden).square().mean()


def weight_by_way_of_the_host(model, x):
    weight = (model[0].weight.to("cpu") * X[:4]).to(x.device)
    return model[2](F.linear(x, weight, model[0].bias).tanh()).square().mean()


LOSSES = {
    "on the device": lambda m, x: F.cross_entropy(m(x), LABELS.to(x.device)),
    "after to": lambda m, x: F.cross_entropy(m(x).to("cpu"), LABELS),
    "after cpu": lambda m, x: F.cross_entropy(m(x).cpu(), LABELS, reduction="none"),
    "in float64": lambda m, x: (m(x).to("cpu").double() - X[:, :3]).square().mean(),
    "frozen head": lambda m, x: F.linear(m(x).to("cpu"), HEAD).square().mean(),
    "host's scalar": lambda m, x: m(x).square().mean() + X.square().mean(),
    "host's factor": lambda m, x: (m(x) * torch.tensor(2.0)).square().mean() * torch.tensor(3.0),
    "scalar to host": lambda m, x: m(x).square().mean().to("cpu") * 2,
    "terms on both": lambda m, x: m(x).square().mean() + m(x).to("cpu").exp().mean(),
    "penalty": lambda m, x: m(x).cpu().square().mean() + lp_penalty(m[2].weight, p=1, mu=0.1),
    "there and back": there_and_back,
    "weight by way of the host": weight_by_way_of_the_host,
}


@pytest.mark.parametrize("vectorize", [True, False])
@pytest.mark.parametrize("name", LOSSES)
def test_gradients_wherever_the_loss_is_taken(device, name, vectorize):
    model, x = mlp(4, 4, 3).float().to(device), X.to(device)
    options = {"count": 40, "spread": 0.01, "vectorize": vectorize}
    assert_true_gradients(model, lambda m: LOSSES[name](m, x), 0.03, **options)


@pytest.mark.parametrize("kind", [nn.LSTM, nn.GRU])
def test_an_rnn_in_eval_mode(device, kind):
    model, x = kind(4, 2, batch_first=True).to(device), X.view(3, 2, 4).to(device)

    def loss(model):
        return (model(x)[0] - 1).square().mean()

    def reference(twin):
        return loss(twin.train())

    assert_true_gradients(model.eval(), loss, 0.05, reference, count=24, spread=0.03)


@pytest.mark.parametrize("kind", [nn.LSTM, nn.GRU])
def test_an_rnn_with_dropout(device, kind):
    model = kind(4, 2, 2, batch_first=True, dropout=0.3, bidirectional=True).to(device)
    x = X.view(3, 2, 4).to(device)

    def loss(model):
        torch.manual_seed(1)
        return (model(x)[0] - 1).square().mean()

    def reference(twin):
        """The two layers apart, with the mask that SCBO draws between them."""
        hidden = x.transpose(0, 1)
        for layer in ("l0", "l1"):
            single = kind(4, 2, bidirectional=True).to(device)
            named = twin.named_parameters()
            weights = {name.replace(layer, "l0"): p for name, p in named if layer in name}
            hidden = torch.func.functional_call(single, weights, hidden)[0]
            if layer == "l0":
                torch.manual_seed(1)
                hidden = hidden * torch.empty(2, 3, 4, device=device).bernoulli_(0.7) / 0.7
        return (hidden - 1).square().mean()

    assert_true_gradients(model, loss, 0.05, reference, count=40, spread=0.03)


@pytest.mark.usefixtures("any_default")
@pytest.mark.slow
def test_least_squares(device):
    model, x = nn.Linear(4, 1).to(device), torch.randn(32, 4, device=device)
    train(Samplewise(model.parameters(), 8), lambda: (model(x) - x[:, :1]).square().mean(), 60)
    assert model.weight[0].tolist() == pytest.approx([1, 0, 0, 0], abs=0.2)
