"""With a pair for every element, one samplewise step finds the gradient that autograd finds."""

import functools
import warnings
from unittest import mock

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from hypothesis import given
from hypothesis import strategies as st
from torch import nn
from torch.nn.utils import parametrizations

from tests.helpers import mlp, torchscript
from torch_scbo import SCBO, smoothing
from torch_scbo._methods.samplewise.perturbations import Block
from torch_scbo._methods.samplewise.preconditioners import Covariance
from torch_scbo._methods.samplewise.tape import Cause
from torch_scbo._smoothing.losses import Penalty
from torch_scbo.functional import density_kernel, lp_penalty

from .helpers import IMAGES, ROWS, SEQUENCES, SQUARE, TOKENS, assert_true_gradients, digest


def on(x):
    return lambda model: digest(model(x))


def frozen(model, name):
    model.get_parameter(name).requires_grad_(False)
    return model


def tied():
    model = nn.Sequential(nn.Embedding(5, 4), nn.Tanh(), nn.Linear(4, 5))
    model[2].weight = model[0].weight
    return model


def recurrence(model):
    state = torch.zeros(3, 4, dtype=torch.float64)
    for x in SEQUENCES:
        state = model(x + state).tanh()
    return digest(state)


def with_positions(model):
    return digest(model[0](TOKENS) + model[1](torch.arange(3)))


def adds_in_place(model):
    hidden = model[0](ROWS)
    hidden += model[2](ROWS)
    losses = digest(hidden).sum(1)
    losses += model[0].weight.square().sum()
    losses += lp_penalty(model[2].weight, mu=0.1)
    return losses


def smoothed(model):
    with smoothing(0.1):
        return model(ROWS).abs() + model[0].bias.abs().sum()


CREDITED = {
    "mlp": (lambda: mlp(4, 5, 2), on(ROWS)),
    "no bias": (lambda: nn.Linear(4, 2, bias=False), on(ROWS)),
    "frozen weight": (lambda: frozen(mlp(4, 5, 2), "0.weight"), on(ROWS)),
    "frozen bias": (lambda: frozen(mlp(4, 5, 2), "2.bias"), on(ROWS)),
    "keywords": (
        lambda: nn.Linear(4, 2),
        lambda m: digest(F.linear(bias=m.bias, input=ROWS, weight=m.weight)),
    ),
    "one sample": (lambda: mlp(4, 5, 2), on(ROWS[:1])),
    "one unbatched sample": (lambda: mlp(4, 5, 2), lambda m: digest(m(ROWS[0]))[None]),
    "sequences": (lambda: mlp(4, 5, 2), on(SEQUENCES)),
    "time first": (lambda: mlp(4, 5, 2), lambda m: digest(m(SEQUENCES).transpose(0, 1))),
    "time first, square": (lambda: mlp(4, 5, 2), lambda m: digest(m(SQUARE).transpose(0, 1))),
    "flattened": (lambda: mlp(4, 5, 2), lambda m: digest(m(SEQUENCES.flatten(0, 1)).view(5, 6))),
    "flattened, time first": (
        lambda: mlp(4, 5, 2),
        lambda m: digest(m(SEQUENCES.flatten(0, 1)).view(5, 3, 2).sum(0)),
    ),
    "a loss a token": (lambda: mlp(4, 5, 2), lambda m: digest(m(SEQUENCES).reshape(15, 2))),
    "recurrence": (lambda: nn.Linear(4, 4), recurrence),
    "conv1d": (lambda: nn.Conv1d(3, 2, 2, stride=2, padding=1), on(SEQUENCES)),
    "conv2d": (
        lambda: nn.Sequential(
            nn.Conv2d(2, 3, (2, 3), (1, 2), dilation=(2, 1)), nn.Tanh(), nn.Conv2d(3, 1, 2)
        ),
        on(IMAGES),
    ),
    "grouped": (lambda: nn.Conv2d(2, 4, 2, groups=2, padding="same", bias=False), on(IMAGES)),
    "reflected": (lambda: nn.Conv2d(2, 1, 3, padding=1, padding_mode="reflect"), on(IMAGES)),
    "channels last": (lambda: nn.Conv2d(2, 2, 3).to(memory_format=torch.channels_last), on(IMAGES)),
    "embedding": (lambda: nn.Embedding(5, 2, padding_idx=0), on(TOKENS)),
    "tied embedding": (tied, on(TOKENS)),
    "shared positions": (
        lambda: nn.Sequential(nn.Embedding(5, 2), nn.Embedding(3, 2)),
        with_positions,
    ),
    "layer norm": (lambda: nn.Sequential(nn.Linear(4, 3), nn.LayerNorm(3)), on(ROWS)),
    "batch norm, eval": (
        lambda: nn.Sequential(nn.Linear(4, 3), nn.BatchNorm1d(3)).eval(),
        on(ROWS),
    ),
    "product": (lambda: nn.Linear(4, 2), lambda m: digest(ROWS @ m.weight.T + m.bias)),
    "weight norm": (lambda: parametrizations.weight_norm(nn.Linear(4, 3)), on(ROWS)),
    "lstm": (lambda: nn.LSTM(4, 2, batch_first=True), lambda m: digest(m(SEQUENCES)[0])),
    "transformer": (
        lambda: nn.TransformerEncoderLayer(4, 2, 3, 0, batch_first=True),
        on(SEQUENCES),
    ),
    "sample weights": (lambda: mlp(4, 5, 1), lambda m: digest(m(ROWS)) * ROWS[:, :1].exp()),
    "ridge": (
        lambda: mlp(4, 5, 2),
        lambda m: digest(m(ROWS)) + 0.3 * sum(p.square().sum() for p in m.parameters()),
    ),
    "two penalties": (
        lambda: frozen(mlp(4, 5, 2), "0.bias"),
        lambda m: (
            digest(m(ROWS))
            + 0.1 * lp_penalty(m.parameters(), mu=0.05)
            - lp_penalty(m[2].weight, 1) / 7
        ),
    ),
    "a penalty on groups": (
        lambda: mlp(4, 5, 2),
        lambda m: digest(m(ROWS)) + lp_penalty([m[0].weight, m[2].weight], mu=0.1, dim=0),
    ),
    "a penalty on a part": (
        lambda: mlp(4, 2),
        lambda m: digest(m(ROWS)) + lp_penalty(m[0].weight[0], mu=0.1),
    ),
    "a penalty on outputs": (
        lambda: mlp(4, 2),
        lambda m: digest(m(ROWS[:1])) + lp_penalty([m[0].bias, m(ROWS[:1])], mu=0.1),
    ),
    "weighted l1": (
        lambda: mlp(4, 4),
        lambda m: F.l1_loss(m(ROWS), ROWS, weight=ROWS.exp(), reduction="none"),
    ),
    "in place": (lambda: mlp(4, 4, 4), adds_in_place),
    "smoothing": (lambda: mlp(4, 5, 2), smoothed),
}


@pytest.mark.filterwarnings("ignore:Using padding")
@pytest.mark.parametrize("name", CREDITED)
@pytest.mark.parametrize(
    "options", [{"vectorize": True, "chunk_size": 151}, {"vectorize": False}], ids=str
)
def test_true_gradients(name, options):
    make, loss = CREDITED[name]
    assert_true_gradients(make().double(), loss, count=400, **options)


def contrastive(model):
    z = model(ROWS)
    return F.cross_entropy(z @ model(ROWS.roll(1, 1)).T, torch.arange(6), reduction="none")


def physics(model):
    with torch.enable_grad():
        x = ROWS.clone().requires_grad_()
        return digest(torch.autograd.grad(model(x).sum(), x, create_graph=True)[0])


MIXED = {
    "contrastive": (lambda: mlp(4, 3), contrastive),
    "reversed": (lambda: mlp(4, 3), lambda m: digest(m(ROWS).flip(0))),
    "two rows swapped": (lambda: mlp(4, 3), lambda m: digest(m(ROWS).tanh()[[0, 1, 2, 3, 5, 4]])),
    "a batch's mean": (lambda: mlp(4, 3), lambda m: digest(m(ROWS)) + m(ROWS).mean().square()),
    "batch norm without gains": (
        lambda: nn.Sequential(nn.Linear(4, 3), nn.BatchNorm1d(3, affine=False), nn.Linear(3, 2)),
        on(ROWS),
    ),
    "a sample at a time": (lambda: mlp(4, 3), lambda m: digest(torch.stack([m(x) for x in ROWS]))),
    "torch.func": (lambda: mlp(4, 3), lambda m: digest(torch.vmap(m)(ROWS))),
    "a derivative in the loss": (lambda: mlp(4, 3, 1), physics),
}
CAUSES = {
    "a sample at a time": Cause.RAGGED_ROWS,
    "torch.func": Cause.TRANSFORM,
    "a derivative in the loss": Cause.DIFFERENTIATED,
}


@pytest.mark.filterwarnings("ignore:SCBO loops")
@pytest.mark.parametrize("name", MIXED)
def test_rows_that_mix_are_trained_in_weight_space_with_one_warning(name):
    make, loss = MIXED[name]
    with pytest.warns(UserWarning, match="cannot estimate") as caught:
        assert_true_gradients(make().double(), loss, steps=2, count=100)
    (message,) = (str(w.message) for w in caught if "cannot estimate" in str(w.message))
    assert message.endswith(CAUSES.get(name, Cause.MIXED_ROWS).value)


@pytest.mark.parametrize(("before", "mixed"), [(3, 1), (8, 7)])
def test_rows_that_start_to_mix_later_are_noticed(before, mixed):
    model, orders = mlp(4, 3), [torch.arange(6)] * before + [torch.arange(6).roll(1)] * mixed
    optimizer = SCBO(model.parameters(), method="samplewise", seed=0)
    with warnings.catch_warnings(record=True, action="always") as caught:
        for order in orders:
            assert not caught
            optimizer.step(lambda order=order: digest(model(ROWS)[order]))
    assert "cannot estimate" in str(caught[0].message)


def test_a_closure_that_changes_is_tested_at_once():
    model = mlp(4, 3)
    optimizer = SCBO(model.parameters(), method="samplewise", seed=0)
    for _ in range(9):
        optimizer.step(lambda: digest(model(ROWS).roll(1, 1)))
    with pytest.warns(UserWarning, match="cannot estimate"):
        optimizer.step(lambda: digest(model(ROWS).flip(0)))


HIDDEN = {
    "numpy": (lambda m: m[0].weight.detach().numpy(), lambda w: float(np.square(w).sum())),
    "view": (lambda m: m[0].weight.detach().T, lambda w: w.square().sum()),
    "script": (lambda m: torchscript().script(m[0]), lambda layer: layer(ROWS).square().mean()),
}


@pytest.mark.parametrize("name", HIDDEN)
def test_a_use_that_no_mode_can_see_still_counts(name):
    model = mlp(4, 3, 2)
    extra = functools.partial(HIDDEN[name][1], HIDDEN[name][0](model))

    def reference(m):
        return digest(m(ROWS)) + (
            m[0](ROWS).square().mean() if name == "script" else m[0].weight.square().sum()
        )

    with pytest.warns(UserWarning, match="loops over"):
        assert_true_gradients(
            model, lambda m: digest(m(ROWS)) + extra(), reference=reference, count=100
        )


def test_a_numpy_loss_loops():
    with pytest.warns(UserWarning, match="loops over"):
        assert_true_gradients(
            mlp(4, 3, 2), lambda m: digest(m(ROWS)).numpy(), reference=on(ROWS), count=40
        )


@pytest.mark.parametrize("outputs", [10, 17])
def test_unmirrored_particles_find_nearly_a_direction_each(outputs):
    """Two of the twenty are the narrow pair, and mirrored ones would find nine directions."""
    model = nn.Linear(4, outputs).double()
    slopes = torch.arange(outputs).double().cos()
    assert_true_gradients(model, lambda model: model(ROWS) @ slopes, 1e-5, count=20, beta=0.01)


def test_curvature_does_not_bias_unmirrored_particles():
    """The shifts are so wide that a loss's even part is about as large as its odd part."""
    model = nn.Linear(4, 12).double()
    assert_true_gradients(
        model, lambda model: digest(model(ROWS)), 0.15, steps=150, count=12, spread=1.0
    )


@pytest.mark.slow
def test_with_few_pairs_the_gradient_is_right_on_average():
    """Six things to shift take turns with three pairs."""

    def loss(model):
        return (
            digest(model(ROWS)) + model[0].weight.sin().sum() + 0.2 * lp_penalty(model[2].weight, 1)
        )

    assert_true_gradients(mlp(4, 3, 3, 3, 2), loss, 0.25, steps=600, count=8)


def test_a_written_ridge_is_sharp_however_many_weights_it_has():
    model = nn.Linear(300, 10).double()

    def loss(model):
        return 1e-6 * model(ROWS.repeat(1, 75)).sum(1) + model.weight.square().sum()

    assert_true_gradients(frozen(model, "bias"), loss, 0.4, steps=40, count=60)  # else about 2.4


@given(
    p=st.sampled_from([0.3, 0.5, 1, 2]),
    mu=st.sampled_from([0, 1e-4, 0.1]),
    kernel=st.sampled_from(["softplus", "sqrt", density_kernel(lambda u: 1 - u.abs(), support=1)]),
    weights=st.lists(st.floats(1e-6, 3) | st.floats(-3, -1e-6), min_size=1, max_size=5),
)
def test_a_penalty_knows_its_gradient(p, mu, kernel, weights):
    w = torch.tensor(weights, dtype=torch.float64, requires_grad=True)
    (truth,) = torch.autograd.grad(lp_penalty(w, p, mu=mu, kernel=kernel), w)
    torch.testing.assert_close(Penalty(p, mu, kernel).stiffness(w) * w, truth, rtol=0.02, atol=1e-9)


@pytest.mark.parametrize("has_bias", [False, True])
def test_a_whitened_gradient_gives_the_damped_least_squares_move(has_bias):
    generator = torch.Generator().manual_seed(0)
    inputs = 3 + torch.randn(40, 5, dtype=torch.float64) @ torch.randn(5, 5, dtype=torch.float64)
    preconditioner = Covariance.start(5, inputs, generator)
    matrix = mock.Mock(
        inputs=lambda: inputs,
        is_centred=has_bias,
        is_derived=False,
        has_moving_inputs=False,
        gradient=[0, 0],
    )
    for count in range(300):
        preconditioner = Covariance.of(preconditioner.statistics(matrix, count, generator), matrix)
    damping = float(preconditioner.damping)
    gaps = (inputs - inputs.mean(0) * has_bias).numpy()
    gram = gaps.T @ gaps / 40 + np.diag(damping / preconditioner.scale.numpy() ** 2)
    if has_bias:
        mean = np.append(inputs.mean(0).numpy(), 1)
        gram = np.pad(gram, (0, 1)) + (1 + damping) * np.outer(mean, mean)
    gradient = torch.randn(2, len(gram), dtype=torch.float64)
    move = preconditioner.unwhiten(preconditioner.whiten(gradient))
    np.testing.assert_allclose(move, np.linalg.solve(gram, gradient.numpy().T).T, rtol=1e-6)


@pytest.mark.parametrize("beta", [1e-9, 0.3, 1e4])
def test_a_particle_s_weight_is_its_mean_share_of_the_samples_consensus(beta):
    losses = torch.randn(8, 5, dtype=torch.float64)
    block = Block(None, 0, 4, has_narrow_pair=False, chance=1, elements=3, scale=1, spread=1)
    weights, _, _ = block.weigh(losses.numpy(), beta)
    assert weights == pytest.approx((-beta * losses).softmax(0).mean(1).numpy(), abs=1e-12)
