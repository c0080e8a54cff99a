"""Every kind of layer, and of derived weight, is credited by sample with autograd's gradient."""

import warnings

import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torch.nn.utils import parametrizations, prune, rnn
from transformers.pytorch_utils import Conv1D

from tests.helpers import flat, mlp, torchscript, train
from torch_scbo import SCBO

from .helpers import (
    IMAGES,
    ROWS,
    SEQUENCES,
    SQUARE,
    TOKENS,
    Samplewise,
    accuracies,
    assert_true_gradients,
    cross_entropy,
    digest,
    found_gradients,
)

MASK = torch.arange(12).view(3, 4) % 3 > 0
VOLUMES = IMAGES[:, :, :4].unflatten(2, (2, 2))[..., :2]


def tensors(*shapes):
    return lambda: nn.ParameterList(torch.randn(shape) for shape in shapes)


def pruned():
    model = nn.Linear(4, 3).double()
    prune.custom_from_mask(model, "weight", MASK)
    model.weight = model.weight.detach()  # so that it can be copied
    return model


def lstm_cell(model):
    state = None
    for x in SEQUENCES.unbind(1):
        state = model(x, state)
    return state[0]


def packed(model):
    batch = rnn.pack_padded_sequence(SEQUENCES, [3, 3, 2, 2, 1], batch_first=True)
    return model(batch)[1][0]


def attention(model):
    padding = torch.zeros(5, 3).double().index_fill(1, torch.tensor(2), -torch.inf)
    return torch.cat(model(SEQUENCES, SEQUENCES, SEQUENCES, key_padding_mask=padding), 2)


def with_dropout(model):
    torch.manual_seed(0)
    return model(SEQUENCES).transpose(0, 1)


def written_in_place(p):
    hidden = ROWS.sin()
    hidden *= p[0]
    hidden[:, 1] = p[1]
    return hidden


def through_a_buffer(model):
    held = torch.zeros(2, 6, 3).double()
    held[1].add_(model[0](ROWS))
    return held[1].tanh() + model[1](model[0](ROWS.sin()))


def through_an_alias(model):
    hidden = model[0](ROWS)
    return model[1](hidden) + hidden.as_subclass(torch.Tensor).tanh()


def normed(norm):
    return lambda: nn.Sequential(nn.Conv2d(2, 4, 4), norm)


def linears(*sizes):
    return lambda: nn.Sequential(*map(nn.Linear, sizes, sizes[1:]))


LAYERS = {
    "matmul": (tensors((4, 3), (3,)), lambda p: ROWS @ p[0] + p[1]),
    "matmul, samples in columns": (tensors((3, 4)), lambda p: (p[0] @ ROWS.T).T),
    "matmul with a vector": (tensors((4,)), lambda p: ROWS @ p[0]),
    "einsum": (tensors((4, 2)), lambda p: torch.einsum("...i,io->...o", SEQUENCES, p[0])),
    "einsum by heads": (
        tensors((3, 4, 2)),
        lambda p: torch.einsum("bhi,hio->bho", SEQUENCES, p[0]),
    ),
    "Conv1D": (lambda: Conv1D(3, 4), lambda m: m(SEQUENCES)),
    "bilinear": (lambda: nn.Bilinear(4, 4, 2), lambda m: m(ROWS, ROWS.sin())),
    "conv3d": (lambda: nn.Conv3d(2, 2, 2, padding=(1, 0, 0)), lambda m: m(VOLUMES)),
    "transposed 1d": (lambda: nn.ConvTranspose1d(3, 2, 2, 2), lambda m: m(SEQUENCES)),
    "transposed 2d": (lambda: nn.ConvTranspose2d(2, 2, 2, groups=2), lambda m: m(IMAGES[..., :1])),
    "transposed 3d": (lambda: nn.ConvTranspose3d(2, 1, 2), lambda m: m(VOLUMES)),
    "bag": (lambda: nn.EmbeddingBag(5, 2), lambda m: m(TOKENS)),
    "sparse embedding": (lambda: nn.Embedding(5, 2, sparse=True), lambda m: m(TOKENS)),
    "indexed": (tensors((5, 2)), lambda p: p[0][TOKENS]),
    "rnn": (lambda: nn.RNN(4, 2), lambda m: m(SEQUENCES)[0].transpose(0, 1)),
    "gru": (lambda: nn.GRU(4, 2, 2, batch_first=True, bidirectional=True), lambda m: m(SQUARE)[0]),
    "lstm's states": (
        lambda: nn.LSTM(4, 2, batch_first=True),
        lambda m: torch.cat(m(SEQUENCES)[1], 2)[0],
    ),
    "lstm cell": (lambda: nn.LSTMCell(4, 2), lstm_cell),
    "gru cell": (lambda: nn.GRUCell(4, 2), lambda m: m(ROWS, m(ROWS.sin()))),
    "packed": (lambda: nn.GRU(4, 2), packed),
    "attention": (lambda: nn.MultiheadAttention(4, 2, batch_first=True), attention),
    "cross attention": (
        lambda: nn.MultiheadAttention(4, 2, kdim=2, vdim=2, batch_first=True),
        lambda m: m(SEQUENCES, SEQUENCES[..., :2], SEQUENCES[..., 2:])[0],
    ),
    "transformer with dropout": (
        lambda: nn.TransformerEncoderLayer(4, 2, 6, 0.2, "gelu"),
        with_dropout,
    ),
    "batch norm": (normed(nn.BatchNorm2d(4)), lambda m: m(IMAGES)),
    "group norm": (normed(nn.GroupNorm(2, 4)), lambda m: m(IMAGES)),
    "instance norm": (normed(nn.InstanceNorm2d(4, affine=True)), lambda m: m(IMAGES)),
    "rms norm": (normed(nn.RMSNorm(3)), lambda m: m(IMAGES)),
    "written norm": (tensors((4,), (4,)), lambda p: F.normalize(ROWS) * p[0] + p[1]),
    "prelu": (normed(nn.PReLU(4)), lambda m: m(IMAGES)),
    "positions": (tensors((3, 4)), lambda p: SQUARE + p[0]),
    "embedded positions": (
        lambda: nn.Embedding(3, 4),
        lambda m: SQUARE + m(torch.arange(3)[None]),
    ),
    "class token": (
        tensors((1, 1, 4)),
        lambda p: torch.cat([p[0].expand(5, 1, 4), SEQUENCES], 1).softmax(1),
    ),
    "in place": (tensors((4,), ()), written_in_place),
    "weight norm": (lambda: parametrizations.weight_norm(nn.Linear(4, 3)), lambda m: m(ROWS)),
    "spectral norm": (
        lambda: parametrizations.spectral_norm(nn.Linear(4, 3)).eval(),
        lambda m: m(ROWS),
    ),
    "orthogonal": (lambda: parametrizations.orthogonal(nn.Linear(4, 4)), lambda m: m(ROWS)),
    "pruned": (pruned, lambda m: m(ROWS)),
    "masked": (tensors((3, 4)), lambda p: F.linear(ROWS, p[0] * MASK)),
    "clamped by where": (
        tensors((3, 4)),
        lambda p: F.linear(ROWS, torch.where(p[0] > 0.5, 0.5, p[0])),
    ),
    "sliced": (tensors((6, 4)), lambda p: F.linear(ROWS, p[0][:3]) * F.linear(ROWS, p[0][3:])),
    "merged": (tensors((3, 4), (3, 1), (1, 4)), lambda p: F.linear(ROWS, p[0] + p[1] @ p[2])),
    "data cast like a weight": (tensors((3, 4)), lambda p: F.linear(ROWS.type_as(p[0]), p[0])),
    "narrowing layers": (linears(4, 4, 3, 2), lambda m: m(ROWS)),
    "widening layers": (linears(4, 2, 5), lambda m: m(ROWS)),
    "an output with two uses": (linears(4, 3, 3), lambda m: m(ROWS) + m[0](ROWS).tanh()),
    "an output read through a buffer": (linears(4, 3, 3), through_a_buffer),
    "an output read through an alias": (linears(4, 3, 3), through_an_alias),
}


@pytest.mark.parametrize("name", LAYERS)
def test_each_kind_of_layer_gets_the_true_gradient_by_sample(name):
    """Weight space would need a pair for each weight, and would warn."""
    make, forward = LAYERS[name]
    with warnings.catch_warnings(action="error", category=UserWarning):
        warnings.filterwarnings("ignore", "SCBO loops" if name in ("packed", "in place") else "$^")
        assert_true_gradients(
            make().double(), lambda m: digest(forward(m).tanh()), 0.015, floor=0.1, count=160
        )


def through_packing(model, lengths):
    batch = rnn.pack_padded_sequence(model[0](SEQUENCES), lengths, True, enforce_sorted=False)
    outputs, (last, _) = model[1](batch)
    return *rnn.pad_packed_sequence(outputs, batch_first=True), torch.cat([*last], 1)


POOLINGS = {
    "the last state": lambda padded, lengths, last: last,
    "every output": lambda padded, lengths, last: padded.tanh().sum(1),
    "the mean output": lambda padded, lengths, last: padded.sum(1) / lengths[:, None],
    "both": lambda padded, lengths, last: padded.tanh().sum(1) * last,
}


@pytest.mark.filterwarnings("ignore:SCBO loops")
@pytest.mark.parametrize("reduce", [torch.mean, torch.clone])
@pytest.mark.parametrize("lengths", [[3, 3, 2, 2, 1], [2, 3, 1, 3, 2]])
@pytest.mark.parametrize("pooling", POOLINGS)
@pytest.mark.slow
def test_packed_sequences_are_credited_where_their_order_is_restored(pooling, lengths, reduce):
    def loss(model):
        return reduce(digest(POOLINGS[pooling](*through_packing(model, lengths)).tanh()))

    model = nn.ModuleList([nn.Linear(4, 3), nn.LSTM(3, 2, bidirectional=True)]).double()
    assert_true_gradients(model, loss, count=80)


def test_an_output_that_compiled_code_reads_too_is_shifted():
    tanh = torchscript().trace(torch.tanh, ROWS)

    def loss(model):
        hidden = model[0](ROWS)
        return digest(model[1](hidden) + tanh(hidden))

    assert_true_gradients(linears(4, 3, 3)().double(), loss, count=40)


def test_ragged_rows_are_not_taken_for_a_scalars_samples():
    model = nn.ModuleList([nn.GRU(4, 2), nn.Linear(2, 3)]).double()
    assert_true_gradients(model, lambda m: digest(m[1](packed(m[0]).tanh())).mean(), count=20)


def test_a_norm_takes_no_pairs_of_its_own():
    model = nn.Sequential(nn.Linear(4, 8), nn.LayerNorm(8)).double()
    assert_true_gradients(model, lambda m: digest(m(ROWS)), count=18)


def by_assignment(w):
    levels = torch.zeros_like(w)
    levels[w > 0.1] = 1
    levels[w < -0.1] = -1
    return levels


QUANTISERS = {
    "round": lambda w: (4 * w).round() / 4,
    "floor": lambda w: torch.div(w, 0.25, rounding_mode="floor"),
    "integers": lambda w: (8 * w).to(torch.int8).double(),
    "sign": torch.sign,
    "detached": lambda w: w + (w.sign() - w).detach(),
    "data": lambda w: w.data.sign(),
    "comparison": lambda w: 2.0 * (w >= 0) - 1,
    "where": lambda w: torch.where(w > 0, 1.0, -1.0).double(),
    "two masks": lambda w: (w > 0.1).double() - (w < -0.1).double(),
    "masked sign": lambda w: w.sign() * (w.abs() > 0.1),
    "nested": lambda w: torch.where(w > 0.1, 1.0, torch.where(~(w > -0.1), -1.0, 0.0)).double(),
    "assigned": by_assignment,
}


@pytest.mark.parametrize("name", QUANTISERS)
def test_a_gradient_passes_straight_through_a_quantiser(name):
    model = nn.Linear(4, 3, bias=False).double()

    def loss(weight):
        return digest(F.linear(ROWS, weight.double()))

    used = QUANTISERS[name](model.weight.detach()).double().requires_grad_()
    (truth,) = torch.autograd.grad(loss(used).mean(), used)
    (ours,) = found_gradients(model, lambda m: loss(QUANTISERS[name](m.weight)), count=20)
    assert (ours / truth.flatten() > 0.05).all()


class Binary(nn.Linear):
    def forward(self, x):
        self.weight.data.clamp_(-0.1, 0.1)
        return F.linear(x, self.weight.sign() / 4, self.bias)


@pytest.mark.filterwarnings("error:SCBO")
@pytest.mark.slow
def test_binary_weights_that_are_clamped_in_place_learn_digits():
    model = nn.Sequential(Binary(64, 64), nn.ReLU(), Binary(64, 10))
    assert accuracies(model, cross_entropy, 100)[-1] > 0.85


@pytest.mark.filterwarnings("error:SCBO")
def test_a_quantiser_may_take_its_range_from_the_batch():
    class Rounded(nn.Module):
        def forward(self, x):
            step = x.max() / 15
            return (x.relu() / step).round() * step

    model = nn.Sequential(nn.Linear(64, 32), Rounded(), nn.Linear(32, 10))
    assert accuracies(model, cross_entropy, 100)[-1] > 0.92


LOGGED = {
    "unrelated": lambda out, top: out.round(),
    "scaled by it": lambda out, top: (out / top).round().mean(),
}


@pytest.mark.parametrize("name", LOGGED)
def test_a_rounding_on_the_side_leaves_a_maximum_in_the_objective(name):
    def loss(model):
        out = model(ROWS)
        LOGGED[name](out, top := out.max())
        return digest(out) + 2 * top

    with pytest.warns(UserWarning, match="cannot estimate"):
        assert_true_gradients(mlp(4, 2), loss, count=60)


def codebook(w):
    levels = torch.tensor([-1.0, 0, 1]).double()
    return levels[(4 * w[..., None] - levels).abs().argmin(-1)] * w.abs().mean()


LEFT_OVER = {
    "a layer with no derivative": lambda w: torch.igamma(w.exp(), ROWS[:, None].exp()).flatten(1),
    "a codebook": lambda w: F.linear(ROWS, codebook(w)),
    "ragged rows": lambda w: (
        torch.zeros(4, 3).double().index_add(0, TOKENS[:2].flatten() % 4, ROWS @ w.T)
    ),
}


@pytest.mark.parametrize("name", LEFT_OVER)
def test_weight_space_takes_what_is_left_and_says_so_once(name):
    model = nn.Linear(4, 3, bias=False).double()
    optimizer = Samplewise(model.parameters(), 30)
    with pytest.warns(UserWarning, match=rf"100% .* weight \(3, 4\) at {__file__}:\d+") as caught:
        losses = train(optimizer, lambda: digest(LEFT_OVER[name](model.weight)), 60)
    assert ("padded batch" if name == "ragged rows" else "no derivative") in str(caught[0].message)
    assert len(caught) == 1 and losses[-1] < losses[0]


@pytest.mark.filterwarnings("error:SCBO")
def test_a_few_weights_in_weight_space_are_no_cause_for_a_warning():
    model, threshold = mlp(4, 8, 1), nn.Parameter(torch.zeros(()).double())
    optimizer = SCBO([*model.parameters(), threshold], method="samplewise")
    optimizer.step(lambda: digest(model(ROWS) + (ROWS[:, :1] > threshold)))


def test_rows_that_mix_for_a_while_get_their_credit_back():
    x, model = torch.randn(64, 50), nn.Linear(50, 16)
    y, optimizer = x @ torch.randn(50, 16) / 7, Samplewise(model.parameters())
    with pytest.warns(UserWarning, match="cannot estimate"):
        train(optimizer, lambda: (model(x) / model(x).std() - y).square(), 3)
    assert train(optimizer, lambda: (model(x) - y).square(), 80)[-1] < 0.1


def test_a_spiking_net_whose_outputs_start_silent_learns():
    y, model = torch.randint(3, (48,)), nn.Linear(6, 3)
    x = F.one_hot(y, 6) / 4 + torch.randn(48, 6) / 50

    def spikes():
        return sum((tick * model(x) > 4).float() for tick in range(1, 5))

    assert not spikes().any()
    train(Samplewise(model.parameters()), lambda: cross_entropy(spikes(), y), 120)
    assert (spikes().argmax(1) == y).all()


def test_a_fresh_head_on_small_features_grows():
    causes, model = torch.randn(200, 8), nn.Linear(100, 2)
    x, y = causes @ torch.randn(8, 100) / 100, (causes[:, 0] > 0).long()
    nn.init.normal_(model.weight, std=0.02), nn.init.zeros_(model.bias)
    start = flat(model).norm()
    assert (
        train(Samplewise(model.parameters(), 16), lambda: cross_entropy(model(x), y), 80)[-1] < 0.3
    )
    assert flat(model).norm() > 20 * start


def rounded(weight, levels):
    """With a scale that the largest weight sets, as brevitas has by default."""
    scale = weight.abs().max() / levels
    return (weight / scale).round() * scale


@pytest.mark.slow
@pytest.mark.parametrize("levels", [1, 127])
def test_quantised_weights_that_should_be_outliers_get_there(levels):
    weight, truth = nn.Parameter(0.1 * torch.randn(2, 20)), torch.eye(2, 20)
    optimizer = SCBO([weight], 8, method="samplewise", seed=0)
    for x in torch.randn(300, 32, 20):
        optimizer.step(lambda x=x: F.mse_loss(F.linear(x, rounded(weight, levels)), x @ truth.T))
    torch.testing.assert_close(rounded(weight.data, levels), truth, atol=0.03, rtol=0)
