"""The samplewise method finds the samples behind a closure that returns one number."""

import warnings

import pytest
import torch
import torch.nn.functional as F
import transformers
from torch import nn

from tests.helpers import flat, mlp, train
from torch_scbo.functional import l1_loss, lp_penalty, quantile_loss

from .helpers import (
    ROWS,
    SEQUENCES,
    SQUARE,
    TOKENS,
    Samplewise,
    assert_true_gradients,
    digest,
    with_ones,
)

LABELS, CLASS_WEIGHTS = torch.tensor([0, 2, -100, 1, 1, 0]), torch.tensor([0.2, 1, 3]).double()
TARGETS = ROWS[:, :3].sin()


def accumulated(model):
    total = torch.zeros(1).double()
    for tick in range(1, 4):
        total += F.mse_loss(tick * model(ROWS), TARGETS)
    return total / 3


def mixed_in_time(model, x, time):
    return model[2](model[0](x).tanh().cumsum(time).tanh())


SCALARS = {
    "mean": lambda m: digest(m(ROWS)).mean(),
    "sum": lambda m: torch.sum(digest(m(ROWS))),
    "sum, then mean": lambda m: digest(m(ROWS)).sum(1).mean(),
    "one sample": lambda m: digest(m(ROWS[:1])).mean(),
    "class weights, an ignored target": lambda m: F.cross_entropy(m(ROWS), LABELS, CLASS_WEIGHTS),
    "a loss's own sum": lambda m: F.huber_loss(m(ROWS), TARGETS, reduction="sum"),
    "batchmean": lambda m: F.kl_div(
        m(ROWS).log_softmax(1), TARGETS.softmax(1), reduction="batchmean"
    ),
    "smoothed": lambda m: l1_loss(m(ROWS), TARGETS, mu=0.1),
    "root": lambda m: F.mse_loss(m(ROWS), TARGETS).sqrt(),
    "masked": lambda m: (digest(m(ROWS)) * (TARGETS > 0)).sum() / (TARGETS > 0).sum(),
    "missing targets": lambda m: digest(m(ROWS)).masked_fill(TARGETS > 0, torch.nan).nanmean(),
    "a ratio": lambda m: (m(ROWS) * TARGETS).sum() / m(ROWS).square().sum(),
    "stacked": lambda m: torch.stack([digest(m(ROWS)).mean(), m(ROWS).exp().sum()]).log().mean(),
    "accumulated": accumulated,
    "mean and deviation": lambda m: (rows := digest(m(ROWS)).sum(1)).mean() + 2 * rows.std(),
    "variance": lambda m: torch.var(m(ROWS) - TARGETS, correction=0),
    "norm": lambda m: (m(ROWS) - TARGETS).norm() / TARGETS.norm(),
    "3-norm": lambda m: torch.linalg.vector_norm(m(ROWS) - TARGETS, 3),
    "logsumexp": lambda m: (5 * digest(m(ROWS))).mean(1).logsumexp(0),
    "penalties": lambda m: (
        digest(m(ROWS)).mean().sqrt()
        + 0.3 * m[0].bias.square().sum()
        + 0.1 * lp_penalty(m.parameters(), mu=0.1)
    ),
    "a metric on the side": lambda m: (m(ROWS).abs().mean().detach(), digest(m(ROWS)).mean())[1],
    "tokens": lambda m: digest(mixed_in_time(m, SEQUENCES, 1)[:, 1:].flatten(0, 1)).mean(),
    "time first": lambda m: digest(mixed_in_time(m, SEQUENCES, 0)).mean(),
    "time first, square": lambda m: digest(mixed_in_time(m, SQUARE, 0)).mean(),
    "time first, flattened": lambda m: digest(mixed_in_time(m, SEQUENCES, 0).flatten(0, 1)).mean(),
    "ctc": lambda m: F.ctc_loss(
        m(SEQUENCES).log_softmax(2), torch.tensor([[1, 2]] * 3), [5, 5, 4], [2, 1, 2]
    ),
}


@pytest.mark.parametrize("name", SCALARS)
@pytest.mark.parametrize("vectorize", [None, False])
def test_the_gradient_is_the_scalar_s(name, vectorize):
    with warnings.catch_warnings(action="error", category=UserWarning):
        assert_true_gradients(mlp(4, 4, 3), SCALARS[name], count=100, vectorize=vectorize)


COUPLED = {
    "a mean that goes back among the samples": lambda m: digest(m(ROWS) - m(ROWS).mean()).mean(),
    "a term that does both": lambda m: (mean := m(ROWS).mean()) + digest(m(ROWS) * mean).mean(),
    "contrastive": lambda m: F.cross_entropy(m(ROWS) @ m(ROWS.roll(1, 1)).T, torch.arange(6)),
}


@pytest.mark.parametrize("name", COUPLED)
def test_a_scalar_that_couples_the_samples_still_gets_its_gradient(name):
    with pytest.warns(UserWarning, match="cannot estimate"):
        assert_true_gradients(mlp(4, 3), COUPLED[name], count=100)


@pytest.mark.filterwarnings("error:SCBO")
@pytest.mark.parametrize("kind", ["GPT2LMHeadModel", "BertForSequenceClassification"])
def test_a_transformers_model_s_own_loss(kind):
    build = getattr(transformers, kind)
    sizes = {"hidden_size": 4, "num_hidden_layers": 1, "num_attention_heads": 2}
    config = build.config_class(vocab_size=5, max_position_embeddings=4, pad_token_id=None, **sizes)
    config.intermediate_size = config.n_inner = 4
    config.initializer_range = 0.5
    labels = TOKENS if "LM" in kind else TOKENS[:, 0] % 2
    model = build(config).double().eval()
    assert_true_gradients(
        model, lambda m: m(TOKENS, labels=labels).loss, 0.02, floor=0.1, count=800, spread=1e-3
    )


@pytest.mark.parametrize(("sequences", "most_calls"), [(1, 400), (4, 20)])
@pytest.mark.slow
def test_flattened_tokens_count_as_their_sequences(sequences, most_calls):
    config = transformers.GPT2Config(vocab_size=11, n_embd=8, n_layer=3, n_head=2, n_positions=8)
    model, calls = transformers.GPT2LMHeadModel(config).eval(), []
    ids = torch.randint(11, (sequences, 8))
    optimizer = Samplewise(model.parameters(), 8)
    optimizer.step(lambda: calls.append(1) or model(ids, labels=ids, use_cache=False).loss)
    assert len(calls) < most_calls  # and there is no warning of weight space


def test_step_returns_the_scalar():
    model = mlp(4, 3)
    truth = SCALARS["root"](model).detach()
    torch.testing.assert_close(
        Samplewise(model.parameters()).step(lambda: SCALARS["root"](model)), truth
    )


@pytest.mark.slow
def test_the_mean_and_a_quantile_of_skewed_targets():
    y, model = torch.randn(501, 1).exp(), nn.Linear(1, 2)

    def closure():
        mean, quantile = model(torch.zeros_like(y)).split(1, 1)
        return F.mse_loss(mean, y) + quantile_loss(quantile, y, 0.8)

    train(Samplewise(model.parameters(), 20), closure, 400)
    assert model.bias.tolist() == pytest.approx([y.mean().item(), y.quantile(0.8).item()], abs=0.03)


@pytest.mark.slow
def test_ridge_under_a_sum():
    x = torch.randn(60, 8)
    y, model = x @ torch.randn(8, 1) + 1, nn.Linear(8, 1)
    design, damping = with_ones(x), torch.diag(torch.tensor([40.0] * 8 + [0]))
    train(
        Samplewise(model.parameters()),
        lambda: F.mse_loss(model(x), y, reduction="sum") + 40 * model.weight.square().sum(),
        300,
    )
    truth = torch.linalg.solve(design.T @ design + damping, design.T @ y)
    torch.testing.assert_close(flat(model), truth.flatten(), rtol=0, atol=0.01)


def test_class_weights_move_the_optimum_as_they_should():
    y, model = torch.tensor([0] * 30 + [1] * 10 + [-100] * 8), nn.Linear(1, 2)
    x, weights = torch.zeros(48, 1), torch.tensor([1.0, 6])
    train(Samplewise(model.parameters(), 10), lambda: F.cross_entropy(model(x), y, weights), 200)
    assert model.bias.softmax(0).tolist() == pytest.approx([1 / 3, 2 / 3], abs=0.005)


@pytest.mark.parametrize("kind", [nn.GRU, nn.LSTM])
@pytest.mark.parametrize("layers", [1, 2])
@pytest.mark.parametrize("batch_first", [True, False])
def test_a_recurrent_layer_s_last_state_hides_no_samples(kind, layers, batch_first):
    """Three pairs find the gradient only if each of the five sequences is a sample."""
    model = nn.ModuleList([kind(4, 3, layers, batch_first=batch_first), nn.Linear(3, 2)]).double()
    x = torch.randn(5, 6, 4, dtype=torch.float64)

    def loss(m):
        last = m[0](x)[0][:, -1] if batch_first else m[0](x.transpose(0, 1))[0][-1]
        return (m[1](last) - x[:, 0, :2]).square().mean()

    assert_true_gradients(model, loss, count=8)
