"""In half precision and with large values, particles get the plain model's dtypes and losses."""

from unittest import mock

import pytest
import torch
import torch.nn.functional as F
from torch import nn

from tests.helpers import (
    Largest,
    assert_same,
    assert_scores_truly,
    known_spread,
    last_losses,
    losses_one_by_one,
    mlp,
    train,
)
from torch_scbo import SCBO
from torch_scbo._closures import evaluator

pytestmark = pytest.mark.usefixtures("fixed_first_swarm")

X = torch.randn(3, 6, 8, generator=torch.Generator().manual_seed(0))
LABELS = torch.arange(18) % 8
HIDDEN = torch.full((6, 6), torch.finfo(torch.float16).min).triu()  # as transformers masks


def sdpa(_, h):
    return F.scaled_dot_product_attention(h, h, X.to(h.dtype), HIDDEN.to(h.dtype))


LAYERS = {
    "frozen linear": (lambda: nn.Linear(8, 4).requires_grad_(False), nn.Module.__call__),
    "conv1d": (lambda: nn.Conv1d(6, 2, 3), nn.Module.__call__),
    "conv2d": (lambda: nn.Conv2d(1, 2, 3), lambda m, h: F.max_pool2d(m(h[:, None]), 2)),
    "transposed": (lambda: nn.ConvTranspose1d(6, 2, 3), nn.Module.__call__),
    "layer norm": (lambda: nn.LayerNorm(8), nn.Module.__call__),
    "group norm": (lambda: nn.GroupNorm(2, 6), nn.Module.__call__),
    "batch norm": (lambda: nn.BatchNorm1d(6), nn.Module.__call__),
    "batch norm, eval": (lambda: nn.BatchNorm1d(6).eval(), nn.Module.__call__),
    "prelu": (lambda: nn.PReLU(6), nn.Module.__call__),
    "gru": (lambda: nn.GRU(8, 4), lambda m, h: m(h / h.abs().max())[0]),
    "sdpa": (nn.Identity, sdpa),
    "attention": (
        lambda: nn.MultiheadAttention(8, 2),
        lambda m, h: m(h, h, X.to(h.dtype), need_weights=False)[0],
    ),
    "cross-entropy": (nn.Identity, lambda _, h: F.cross_entropy(h.view(18, 8), LABELS)),
}


@pytest.mark.parametrize("name", LAYERS)
@pytest.mark.parametrize("size", [1, 1000])
@pytest.mark.parametrize("autocast", [False, True])
@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16], ids=str)
def test_layers_compute_as_the_plain_model_does(name, size, autocast, dtype):
    make, run = LAYERS[name]
    weights, dtypes = torch.float32 if autocast else dtype, set()
    model = nn.Sequential(nn.Linear(8, 8, bias=False), make()).to(weights)

    def loss(model):
        with torch.autocast("cpu", dtype, enabled=autocast):
            output = run(model[1], model[0](X.to(weights) * size))
        dtypes.add(output.dtype)
        return output.double().abs().mean()

    optimizer = SCBO(model.parameters(), 6, vectorize=True, seed=0, **known_spread(model))
    truth = losses_one_by_one(model, optimizer.particles, loss)
    with mock.patch.object(evaluator, "agrees", return_value=True):
        optimizer.step(lambda: loss(model))
    assert len(dtypes) == 1
    torch.testing.assert_close(last_losses(optimizer), truth, rtol=0.03, atol=0)


@pytest.mark.parametrize("method", ["sustained", "samplewise"])
@pytest.mark.parametrize("autocast", [False, True])
@pytest.mark.parametrize("layer", [nn.Linear, nn.GRU])
def test_a_frozen_weight_is_not_copied_for_each_particle(method, autocast, layer):
    first, frozen = nn.Linear(8, 256), layer(256, 256).requires_grad_(False)

    def closure():
        with torch.autocast("cpu", enabled=autocast):
            losses = frozen(first(X[0, :1]))[0].float().abs().view(1, -1)
        return losses if method == "samplewise" else losses.mean()

    optimizer = SCBO(first.parameters(), 20, method=method, vectorize=True)
    optimizer.step(closure)
    with Largest() as largest:
        optimizer.step(closure)
    assert largest.size < 2 * sum(p.numel() for p in frozen.parameters())


@pytest.mark.parametrize("method", ["sustained", "paper", "samplewise"])
@pytest.mark.parametrize("sizes", [(3, 8, 1), (20, 10, 1), (64, 32, 1)])
def test_autocast_around_the_optimizer_reaches_the_closure_alone(method, sizes):
    def run(autocast):
        torch.manual_seed(0)
        model, x = mlp(*sizes, dtype=torch.float32), 100 + torch.randn(64, sizes[0]) / 100

        def closure():
            assert torch.is_autocast_enabled("cpu") == autocast
            assert not autocast or torch.get_autocast_dtype("cpu") == torch.float16
            with torch.autocast("cpu", enabled=False):
                return (model(x) - x[:, :1] + 100).abs().mean()

        with torch.autocast("cpu", torch.float16, enabled=autocast):
            optimizer = SCBO(model[0].parameters(), 20, method=method, weight_decay=1e-6, seed=0)
            train(optimizer, closure, 3)
            optimizer.add_param_group({"params": model[2].parameters()})
            optimizer.load_state_dict(optimizer.state_dict())
            train(optimizer, closure, 3)
            if method != "samplewise":
                optimizer.tell(optimizer.ask().abs().sum(1))
            return [optimizer.consensus, optimizer.spread]

    assert_same(run(True), run(False))


def test_attention_that_all_particles_share_is_autocast():
    def loss(model):
        with torch.autocast("cpu"):
            dtypes.add((attended := F.scaled_dot_product_attention(X, X, X.bfloat16())).dtype)
            return model(attended).float().abs().mean()

    dtypes = set()
    assert_scores_truly(nn.Linear(8, 2), loss, 0.03, vectorize=True)
    assert dtypes == {torch.bfloat16}


SATURATING = {
    "cross-entropy": F.cross_entropy,
    "written out": lambda logits, hot: (logits.logsumexp(1) - (logits * hot).sum(1)).mean(),
    "binary": lambda logits, hot: F.binary_cross_entropy_with_logits(2 * logits - 15, hot),
}


@pytest.mark.parametrize("classes", [10, 100])
@pytest.mark.parametrize("name", SATURATING)
def test_a_saturated_loss_passes_the_audit(name, classes):
    model, hot = nn.Linear(classes, classes), torch.eye(classes)[torch.arange(100) % classes]
    x, model.weight.data = hot + 0.02 * torch.randn(100, classes), 15 * torch.eye(classes)
    options = {"num_particles": 100, "init_spread": 0.01, "vectorize": True}
    assert_scores_truly(model, lambda m: SATURATING[name](m(x), hot), classes * 2e-7, **options)
