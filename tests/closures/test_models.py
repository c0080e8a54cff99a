"""Every kind of model gets its particles' true losses, and every fast path equals the loop."""

import copy

import pytest
import torch
import torch.nn.functional as F
from hypothesis import given
from hypothesis import strategies as st
from torch import nn
from torch.nn.utils import parametrizations
from torch.nn.utils.rnn import pack_padded_sequence
from torch.overrides import TorchFunctionMode

from tests.helpers import (
    METHODS,
    SIZES,
    assert_same,
    assert_scores_truly,
    flat,
    large_tensors,
    last_losses,
    mlp,
    regression,
    torchscript,
    train,
)
from torch_scbo import SCBO, smoothing

RANDOM = torch.Generator().manual_seed(0)
ROWS, SEQUENCES, IMAGES = (
    torch.randn(shape, dtype=torch.float64, generator=RANDOM)
    for shape in [(6, 4), (5, 3, 4), (3, 2, 8, 8)]
)
LABELS = torch.tensor([0, 1, 2, -100, 1, 0])
CAUSAL = torch.ones(5, 5, dtype=torch.bool).triu(1)
PADDING = torch.arange(5) >= torch.tensor([[5], [3], [4]])


def digest(output):
    """A loss that depends on the place of every output."""
    if isinstance(output, tuple):
        return sum(digest(part) for part in output if part is not None)
    return (output.flatten() * torch.arange(output.numel()).to(output).cos()).sum()


def on(*inputs, **options):
    return lambda model: digest(model(*inputs, **options))


def attends(**options):
    return on(SEQUENCES, SEQUENCES.flip(0), SEQUENCES * 2, **options)


def sdpa(groups=2, **options):
    def loss(model):
        q, k, v = model(SEQUENCES).view(5, 3, 3, 2, 2).permute(2, 1, 3, 0, 4)
        return digest(F.scaled_dot_product_attention(q, k[:, :groups], v[:, :groups], **options))

    return loss


def tied():
    model = nn.Sequential(nn.Embedding(5, 4), nn.Linear(4, 5))
    model[1].weight = model[0].weight
    return model


def frozen(model, name):
    model.get_parameter(name).requires_grad_(False)
    return model


def cnn():
    return nn.Sequential(
        *(nn.Conv2d(2, 4, 3, padding=1), nn.ReLU(), nn.MaxPool2d(2)),
        *(nn.Conv2d(4, 6, 2, groups=2, bias=False), nn.AvgPool2d(2, 1), nn.Flatten()),
        nn.Linear(24, 2),
    )


def warped(images):
    return F.grid_sample(images, images.permute(0, 2, 3, 1).tanh(), align_corners=False)


VECTORISED = {
    "one row": (lambda: mlp(4, 5, 2), on(ROWS[0])),
    "sequences of rows": (lambda: mlp(4, 5, 2), on(SEQUENCES.transpose(0, 1))),
    "frozen bias": (lambda: frozen(mlp(4, 5, 2), "0.bias"), on(ROWS)),
    "frozen weight": (lambda: frozen(mlp(4, 5, 2), "2.weight"), on(ROWS)),
    "one bias": (lambda: nn.Linear(4, 3), lambda m: digest(F.linear(ROWS, m.weight, m.bias[0]))),
    "a bias a row": (
        lambda: nn.Linear(4, 6),
        lambda m: digest(F.linear(ROWS, m.weight, m.bias[:, None])),
    ),
    "no rows": (lambda: mlp(4, 5, 2), lambda m: digest(torch.cat([m(ROWS[:0]), m(ROWS)]))),
    "sdpa, one mask for all": (lambda: nn.Linear(4, 12), sdpa(attn_mask=~PADDING[1:2])),
    "cross-entropy": (lambda: mlp(4, 3), lambda m: F.cross_entropy(m(ROWS), LABELS)),
    "summed": (lambda: mlp(4, 3), lambda m: F.cross_entropy(m(ROWS), LABELS, reduction="sum")),
    "unreduced": (
        lambda: mlp(4, 3),
        lambda m: digest(F.cross_entropy(m(ROWS), LABELS, reduction="none")),
    ),
    "soft labels": (lambda: mlp(4, 4), lambda m: F.cross_entropy(m(ROWS), ROWS.softmax(1))),
    "label smoothing": (
        lambda: mlp(4, 3),
        lambda m: F.cross_entropy(m(ROWS), LABELS, label_smoothing=0.1),
    ),
    "cnn": (cnn, on(IMAGES)),
    "channels last": (lambda: cnn().to(memory_format=torch.channels_last), on(IMAGES)),
    "grouped": (lambda: nn.Conv2d(2, 4, 3, groups=2, padding="same"), on(IMAGES)),
    "conv1d": (lambda: nn.Conv1d(3, 2, 2), on(SEQUENCES)),
    "transposed": (lambda: nn.ConvTranspose2d(2, 2, 2), on(IMAGES)),
    "norms": (lambda: nn.Sequential(mlp(4, 6), nn.LayerNorm(6), nn.GroupNorm(2, 6)), on(ROWS)),
    "group norm": (lambda: nn.Sequential(nn.Conv2d(2, 4, 3), nn.GroupNorm(2, 4)), on(IMAGES)),
    "warped": (lambda: nn.Conv2d(2, 2, 3), lambda m: digest(warped(m(IMAGES)))),
    "made channels last": (
        lambda: nn.Conv2d(2, 4, 3),
        lambda m: digest(m(IMAGES).contiguous(memory_format=torch.channels_last)),
    ),
    "batch norm": (lambda: nn.Sequential(nn.Conv2d(2, 3, 3), nn.BatchNorm2d(3)), on(IMAGES)),
    "batch norm first": (lambda: nn.BatchNorm1d(4), on(ROWS)),
    "batch norm eval": (lambda: nn.Sequential(mlp(4, 3), nn.BatchNorm1d(3)).eval(), on(ROWS)),
    "tied embedding": (tied, on(torch.tensor([[0, 4], [2, 2]]))),
    "weight norm": (lambda: parametrizations.weight_norm(nn.Linear(4, 3)), on(ROWS)),
    "lstm": (lambda: nn.LSTM(4, 3), on(SEQUENCES)),
    "deep lstm": (lambda: nn.LSTM(4, 3, 2, bidirectional=True, batch_first=True), on(SEQUENCES)),
    "projected lstm": (lambda: nn.LSTM(4, 3, bias=False, proj_size=2), on(ROWS)),
    "frozen gru": (lambda: nn.Sequential(mlp(4, 4), nn.GRU(4, 3).requires_grad_(False)), on(ROWS)),
    "gru": (lambda: nn.GRU(4, 4, 2), on(SEQUENCES, SEQUENCES[:2])),
    "lstm cell": (lambda: nn.LSTMCell(4, 3), on(ROWS)),
    "gru cell": (lambda: nn.GRUCell(4, 4, bias=False), on(ROWS, ROWS.flip(0))),
    "rnn": (lambda: nn.RNN(4, 3, bidirectional=True), on(SEQUENCES)),
    "relu rnn": (lambda: nn.RNN(4, 3, nonlinearity="relu"), on(SEQUENCES)),
    "attention": (lambda: nn.MultiheadAttention(4, 2), attends(key_padding_mask=PADDING)),
    "attention by head": (
        lambda: nn.MultiheadAttention(4, 2, bias=False),
        attends(attn_mask=CAUSAL.expand(6, 5, 5), average_attn_weights=False),
    ),
    "unusual attention": (lambda: nn.MultiheadAttention(4, 2, add_bias_kv=True), attends()),
    "sdpa": (lambda: nn.Linear(4, 12), sdpa(is_causal=True, scale=0.3)),
    "sdpa, causal and masked": (
        lambda: nn.Linear(4, 12),
        sdpa(is_causal=True, attn_mask=~PADDING.flip(1)[:, None, None]),
    ),
    "attention, a causal hint": (
        lambda: nn.MultiheadAttention(4, 2),
        attends(attn_mask=CAUSAL.triu(2), is_causal=True, need_weights=False),
    ),
    "l1": (lambda: mlp(4, 4), lambda m: F.l1_loss(m(ROWS), ROWS)),
    "mse": (lambda: mlp(4, 4), lambda m: F.mse_loss(m(ROWS[0]), ROWS[1])),
    "residual, pooled": (lambda: mlp(4, 4), lambda m: digest((SEQUENCES + m(SEQUENCES)).mean(1))),
    "odd pooling": (lambda: nn.Sequential(nn.Conv2d(2, 3, (2, 4)), nn.MaxPool2d(2)), on(IMAGES)),
    "weighted l1": (lambda: mlp(4, 4), lambda m: F.l1_loss(m(ROWS), ROWS, weight=ROWS.exp())),
    "sdpa, a blind query": (lambda: nn.Linear(4, 12), sdpa(attn_mask=CAUSAL)),
    "sdpa, grouped": (lambda: nn.Linear(4, 12), sdpa(1, enable_gqa=True)),
    "transformer": (
        lambda: nn.TransformerEncoderLayer(4, 2, 8, dropout=0),
        on(SEQUENCES, src_mask=CAUSAL, src_key_padding_mask=PADDING),
    ),
    "transformer eval": (
        lambda: nn.TransformerEncoderLayer(4, 2, 8, batch_first=True).eval(),
        on(SEQUENCES),
    ),
}
if torch.__version__ >= "2.14":  # torch itself refuses it
    del VECTORISED["sdpa, causal and masked"]


@pytest.mark.parametrize("name", VECTORISED)
@pytest.mark.parametrize("size", SIZES)
@pytest.mark.parametrize("chunk_size", [None, 3])
def test_these_vectorise(name, size, chunk_size):
    make, loss = VECTORISED[name]
    with size():
        assert_scores_truly(make().double(), loss, vectorize=True, chunk_size=chunk_size)


@pytest.mark.parametrize("name", VECTORISED)
@large_tensors()
def test_these_vectorise_for_the_paper(name):
    make, loss = VECTORISED[name]
    assert_scores_truly(make().double(), loss, vectorize=True, method="paper")


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("make", "shape"),
    [
        (lambda: nn.Sequential(mlp(30, 40, 9), nn.LayerNorm(9)), (200, 30)),
        (lambda: mlp(2, 16, 1), (256, 2)),
        (lambda: mlp(300, 256, 128, 3), (4, 60, 300)),
        (lambda: nn.LSTM(3, 16), (10, 200, 3)),
        (lambda: nn.TransformerEncoderLayer(32, 4, 64, 0.0), (16, 40, 32)),
    ],
)
def test_float32_layers_take_their_fast_kernels_truly(make, shape, method):
    x = torch.randn(shape)

    def loss(model):
        output = model(x)
        return digest(output) / x.numel() ** 0.5

    assert_scores_truly(make().float(), loss, 1e-4, num_particles=30, vectorize=True, method=method)


@pytest.mark.parametrize("name", ["l1", "cnn"])
def test_a_smoothing_block_around_the_step_reaches_what_it_does_in_the_plain_model(name):
    make, loss = VECTORISED[name]
    with smoothing(0.5):
        assert_scores_truly(make().double(), loss, vectorize=True)


@pytest.mark.parametrize("method", [*METHODS, "samplewise"])
def test_a_user_s_tensors_can_still_grow_after_a_step(method):
    """One that NumPy has seen cannot."""
    model, x, prototypes = mlp(4, 4), ROWS.clone(), ROWS[:4].clone()
    losses = torch.empty(6, 4, dtype=torch.float64)

    def closure():
        losses.copy_(F.mse_loss(F.linear(model(x), prototypes), x, reduction="none"))
        return losses if method == "samplewise" else losses.mean()

    SCBO(model.parameters(), method=method).step(closure)
    assert all(t.untyped_storage().resizable() for t in (x, prototypes, losses, model[0].weight))


def test_long_attention_is_taken_in_blocks(monkeypatch):
    monkeypatch.setattr("torch_scbo._closures.rules.attention._MAX_SCORES", 40)
    assert_scores_truly(nn.Linear(4, 12).double(), sdpa(is_causal=True), vectorize=True)


LOOPED = {
    "scripted": (lambda: torchscript().script(mlp(4, 5, 2)), on(ROWS)),
    "packed": (
        lambda: nn.LSTM(4, 3),
        lambda m: digest(m(pack_padded_sequence(SEQUENCES, [5, 3, 2]))[1]),
    ),
    "padded encoder": (  # only when unwatched does torch's fast path zero the padding
        lambda: nn.TransformerEncoder(
            nn.TransformerEncoderLayer(4, 2, 8, batch_first=True), 1
        ).eval(),
        on(SEQUENCES.transpose(0, 1), src_key_padding_mask=PADDING),
    ),
    "max norm": (lambda: nn.Embedding(5, 4, max_norm=0.5), on(torch.tensor([0, 3]))),
    "spectral norm": (lambda: parametrizations.spectral_norm(nn.Linear(4, 3)), on(ROWS)),
}


@pytest.mark.filterwarnings("ignore:.*nested tensors")
@pytest.mark.parametrize("name", LOOPED)
def test_these_loop(name):
    make, loss = LOOPED[name]
    with pytest.warns(UserWarning, match="loops over the particles"):
        assert_scores_truly(make().double(), loss, steps=1)


@pytest.mark.parametrize("vectorize", [True, False])
def test_a_compiled_module_works(vectorize):
    model = mlp(4, 5, 2)
    compiled = torch.compile(model, backend="aot_eager")
    digest(compiled(ROWS))
    assert_scores_truly(
        model, lambda m: digest((compiled if m is model else m)(ROWS)), vectorize=vectorize
    )


@given(
    sizes=st.lists(st.integers(1, 12), min_size=2, max_size=4),
    count=st.integers(2, 9),
    chunk=st.none() | st.integers(1, 5),
    method=st.sampled_from(METHODS),
    bounds=st.sampled_from([None, (-0.4, 0.9)]),
)
def test_vectorised_equals_loop(sizes, count, chunk, method, bounds):
    torch.manual_seed(0)  # or else an example would depend on those before it
    model = mlp(*sizes)
    options = {"method": method, "seed": 0, "bounds": bounds, "chunk_size": chunk}
    ends = []
    for twin, vectorize in [(copy.deepcopy(model), True), (model, False)]:
        optimizer = SCBO(twin.parameters(), count, vectorize=vectorize, **options)
        train(optimizer, regression(twin), 3)
        ends.append(optimizer.particles)
    torch.testing.assert_close(*ends, rtol=1e-9, atol=1e-9)


DROPOUT = {
    "plain": (lambda: nn.Sequential(mlp(4, 9), nn.Dropout(), mlp(9, 2)), on(ROWS)),
    "input": (lambda: nn.Sequential(nn.Dropout(), mlp(4, 2)), on(ROWS)),
    "channels": (lambda: nn.Sequential(nn.Conv2d(2, 4, 3), nn.Dropout2d()), on(IMAGES)),
    "lstm": (lambda: nn.LSTM(4, 3, 2, dropout=0.5), on(SEQUENCES)),
    "transformer": (lambda: nn.TransformerEncoderLayer(4, 2, 8, 0.3), on(SEQUENCES)),
    "batch first": (
        lambda: nn.TransformerEncoderLayer(4, 2, 8, 0.3, batch_first=True),
        on(SEQUENCES),
    ),
}


@pytest.mark.parametrize("name", DROPOUT)
def test_dropout_has_one_mask_a_step_on_both_paths(name):
    make, loss = DROPOUT[name]
    model, steps = make().double(), []
    for options in ({"vectorize": True, "chunk_size": 4}, {"vectorize": False}):
        optimizer = SCBO(model.parameters(), 10, lr=0, init_spread=1e-9, seed=0, **options)
        for _ in range(2):
            optimizer.step(lambda: loss(model))
            steps.append(last_losses(optimizer))
    assert steps[0].std() < 1e-6 < (steps[0] - steps[1]).abs().min()
    torch.testing.assert_close(steps[:2], steps[2:], rtol=0, atol=1e-11)


@pytest.mark.filterwarnings("ignore:SCBO loops")
@pytest.mark.parametrize("path", ["vectorised", "loop", "scripted"])
def test_batch_norm_learns_once_a_step_from_the_consensus(path):
    model = nn.Sequential(nn.Linear(4, 3), nn.BatchNorm1d(3), nn.Linear(3, 1)).double()
    forward = torchscript().script(model) if path == "scripted" else model
    norm, truth = list(forward.children())[1], nn.BatchNorm1d(3).double()
    vectorize = {"vectorised": True, "loop": False}.get(path)
    optimizer = SCBO(model.parameters(), 20, seed=0, vectorize=vectorize, chunk_size=8)

    def loss():
        return (forward(ROWS) - ROWS[:, :1]).square().mean()

    for _ in range(60):
        optimizer.step(loss)
        truth(model[0](ROWS))
    torch.testing.assert_close(dict(norm.named_buffers()), dict(truth.named_buffers()))
    forward.eval()
    assert loss() < 0.1 * ROWS[:, 0].var()


@pytest.mark.parametrize("modes", [(True, False, False, True), (False, False, True, True)])
def test_batch_norm_may_switch_between_train_and_eval(modes):
    model = nn.Sequential(mlp(4, 3), nn.BatchNorm1d(3)).double()
    optimizer, truth = SCBO(model.parameters(), 6, chunk_size=2), nn.BatchNorm1d(3).double()
    for training in modes:
        model.train(training)
        optimizer.step(lambda: digest(model(ROWS)))
        truth.train(training)(model[0](ROWS))
    torch.testing.assert_close(dict(model[1].named_buffers()), dict(truth.named_buffers()))


@pytest.mark.parametrize(
    "dtypes",
    [(torch.bfloat16,) * 2, (torch.float16,) * 2, (torch.float16, torch.float64)],
    ids=str,
)
@pytest.mark.parametrize("vectorize", [True, False])
@pytest.mark.slow
def test_other_dtypes_train_with_a_wide_swarm(dtypes, vectorize):
    a, b = (nn.Parameter(torch.ones(3, dtype=dtype)) for dtype in dtypes)
    optimizer = SCBO([a, b], 20, seed=0, vectorize=vectorize)
    train(optimizer, lambda: (a - 3).abs().sum() + (b + 2).abs().sum(), 150)
    assert (a.dtype, b.dtype) == dtypes
    assert optimizer.particles.dtype == torch.promote_types(dtypes[1], torch.float32)
    assert a.tolist() + b.tolist() == pytest.approx([3] * 3 + [-2] * 3, abs=0.05)


@pytest.mark.filterwarnings("ignore:SCBO's lr")
def test_moves_below_half_precision_add_up():
    x = nn.Parameter(torch.ones(1, dtype=torch.bfloat16))
    optimizer = SCBO([x], lr=1e-3, init_spread=0.1, seed=0)
    train(optimizer, lambda: x.sum(), 100)
    assert x < 1


@pytest.mark.parametrize("vectorize", [True, False])
@pytest.mark.parametrize("around_step", [True, False])
def test_autocast(vectorize, around_step):
    model, x = mlp(4, 40, 1, dtype=torch.float32), ROWS.float()

    def loss(model):
        with torch.autocast("cpu", enabled=True) if not around_step else torch.no_grad():
            return model(x).float().square().mean()

    with torch.autocast("cpu", enabled=around_step):
        optimizer = assert_scores_truly(model, loss, 0.02, vectorize=vectorize)
    assert optimizer.particles.dtype == torch.float32
    assert_same(optimizer.consensus, flat(model))


@pytest.mark.parametrize(
    ("params", "message"),
    [
        (lambda: [nn.Parameter(torch.ones(2, dtype=torch.cfloat))], "view_as_real"),
        (lambda: [torch.ones(2, dtype=torch.long)], "nothing to train"),
        (lambda: [nn.Parameter(torch.eye(2).to_sparse())], "to_dense"),
        (lambda: mlp(2, 2).to("meta").parameters(), "no values"),
        (lambda: nn.LazyLinear(2).parameters(), "forward pass"),
        (lambda: [nn.Parameter(part) for part in torch.ones(3).expand(2, 3)], "share memory"),
    ],
)
def test_unsupported_parameters_are_refused(params, message):
    with pytest.raises((TypeError, ValueError), match=message):
        SCBO(params())


@large_tensors()
def test_a_step_reads_the_device_twice():
    reads = []

    class CountReads(TorchFunctionMode):
        def __torch_function__(self, func, types, args=(), kwargs=None):
            if func.__name__ in ("item", "tolist", "cpu", "numpy", "__bool__", "__float__"):
                reads.append(func.__name__)
            return func(*args, **(kwargs or {}))

    model = mlp(4, 5, 1)
    optimizer, closure = SCBO(model.parameters()), regression(model)
    train(optimizer, closure, 5)  # the first few also look for clamped weights
    with CountReads():
        optimizer.step(closure)
    assert reads == ["tolist", "tolist"]  # the losses, and a few dot products
