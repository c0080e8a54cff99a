"""Random closures, scored by SCBO and by a plain copy of the model. CASES sets how many."""

import copy
import functools
import os
import warnings
from unittest import mock

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from hypothesis import example, given, settings
from hypothesis import strategies as st
from torch import nn

from tests.helpers import SIZES, known_spread, last_losses, losses_one_by_one
from torch_scbo import SCBO
from torch_scbo._closures import evaluator
from torch_scbo._closures.evaluator import Evaluator

pytestmark = pytest.mark.usefixtures("fixed_first_swarm")

CASES = int(os.environ.get("CASES", 150))
B, T, D = 3, 4, 4
RANDOM = torch.Generator().manual_seed(0)
X, WEIGHTS = torch.randn(2, B, T, D, dtype=torch.float64, generator=RANDOM)
CAUSAL = torch.ones(T, T, dtype=torch.bool).triu(1)
PADDING = torch.arange(T) >= torch.tensor([[4], [2], [3]])
SCRIPTED_VIEW = functools.partial(torch.transpose, dim0=1, dim1=2)
if hasattr(torch.jit, "trace"):
    with warnings.catch_warnings(action="ignore"):
        SCRIPTED_VIEW = torch.jit.trace(lambda h: h.transpose(1, 2), X)
LABELS = torch.tensor([0, 3, -100] * T)


def make_model():
    model = nn.ModuleDict(
        {
            "linear": nn.Linear(D, D),
            "bare": nn.Linear(D, D, bias=False),
            "conv1d": nn.Conv1d(T, T, 3, padding=1),
            "conv2d": nn.Conv2d(2, 2, 3, padding=1),
            "norm": nn.LayerNorm(D),
            "batch": nn.BatchNorm1d(T),
            "gru": nn.GRU(D, D, batch_first=True),
            "lstm": nn.LSTM(D, D),
            "attention": nn.MultiheadAttention(D, 2, batch_first=True),
        }
    ).double()
    model.calls, model.memory, model.history = 0, X.clone(), []
    return model


def attend(m, h, **options):
    return m.attention(h, h, h, **options)[0]


def sdpa(h, **options):
    return F.scaled_dot_product_attention(h[:, None], X[:, None], h[:, None], **options)[:, 0]


def after_seeding(h):
    torch.manual_seed(1)
    return h


class Cube(torch.autograd.Function):
    @staticmethod
    def forward(context, x):
        return x.tanh() ** 3


def filled(h):
    out = X.mT.contiguous().mT
    for t in range(1, T):
        out[:, t] += h[:, t] * out[:, t - 1]
    return out


def remembers(m, h):
    m.calls, m.memory = m.calls + 1, (m.memory + m.linear(h)).tanh()
    m.history.append(m.memory)
    return m.memory / m.calls + m.history[0]


def beside_its_activation(h, alias):
    return alias(h) * h.relu() + h.tanh()


def images(h):
    return h.reshape(B, 2, 2, D)


# Each gives a new (B, T, D) tensor.
LAYERS = [
    lambda m, h: m.linear(h),
    lambda m, h: m.bare(h.tanh()),
    lambda m, h: F.linear(input=h, weight=m.linear.weight, bias=m.linear.bias),
    lambda m, h: F.linear(h, m.bare.weight.T, bias=m.norm.bias),
    lambda m, h: m.linear(h.reshape(-1, D)).view(B, T, D),
    lambda m, h: m.conv1d(h),
    lambda m, h: m.conv2d(images(h)).reshape(B, T, D),
    lambda m, h: F.conv2d(images(h), weight=m.conv2d.weight, padding="same").reshape(B, T, D),
    lambda m, h: F.max_pool2d(images(h), 3, stride=1, padding=1).reshape(B, T, D),
    lambda m, h: F.avg_pool2d(input=images(h), kernel_size=3, stride=1, padding=1).reshape(B, T, D),
    lambda m, h: m.norm(h),
    lambda m, h: F.layer_norm(h, [D], weight=m.norm.weight),
    lambda m, h: F.group_norm(m.conv2d(images(h)), 1).reshape(B, T, D),
    lambda m, h: m.batch(h),
    lambda m, h: m.gru(h)[0],
    lambda m, h: m.lstm(h)[0],
    lambda m, h: attend(m, h, key_padding_mask=PADDING),
    lambda m, h: attend(m, h, attn_mask=CAUSAL, is_causal=True, need_weights=False),
    lambda m, h: sdpa(h, is_causal=True),
    lambda m, h: sdpa(h, attn_mask=CAUSAL, scale=0.5),
    lambda m, h: torch.tanh(input=h),
    lambda m, h: h.masked_fill(PADDING[..., None], 0),
    lambda m, h: h @ m.bare.weight,
    lambda m, h: F.dropout(after_seeding(h).contiguous(), 0.3),
    lambda m, h: after_seeding(h) + torch.rand(D),
    lambda m, h: h + np.float64(np.random.random() > 2),
    lambda m, h: Cube.apply(m.linear(h)),
    lambda m, h: X.clone().add_(m.bare(h)),
    lambda m, h: filled(m.linear(h)),
    lambda m, h: setattr(m, "kept", m.norm(h)) or m.kept + 0,
    lambda m, h: X + m.linear(h),
    lambda m, h: h * m.linear(h).mean(1)[:, None] + m.bare(h).sum(dim=-3),
    lambda m, h: F.max_pool2d(m.conv2d(images(h)), 2).flatten(1)[:, None] * h,
    lambda m, h: m.conv2d(images(h).to(memory_format=torch.channels_last)).flatten(1).view_as(h),
    lambda m, h: m.bare(m.linear(h).relu()),
    lambda m, h: torch.sigmoid(m.batch(h)),
    lambda m, h: m.conv2d(images(h)).tanh().reshape(B, T, D),
    lambda m, h: F.relu(before := m.linear(h)) - before,
    lambda m, h: beside_its_activation(m.linear(h), lambda t: t.as_subclass(torch.Tensor)),
    lambda m, h: beside_its_activation(m.bare(h), lambda t: nn.Parameter(t, requires_grad=False)),
    lambda m, h: beside_its_activation(m.linear(h), SCRIPTED_VIEW),
    remembers,
]
# Each may share the memory of its input.
VIEWS = [
    lambda h: h,
    lambda h: h.mT,
    lambda h: h.data,
    lambda h: h.contiguous(),
    lambda h: h.mT.contiguous(),
    lambda h: h.view(-1),
    lambda h: h.view(size=(B, -1)),
    lambda h: h.view_as(X.flatten(1)),
    lambda h: h.flatten(1),
    lambda h: torch.flatten(input=h),
    lambda h: h.mT.reshape(B, -1),
    lambda h: h.reshape(-1, D),
    lambda h: h.ravel(),
    lambda h: h.as_subclass(torch.Tensor),
    lambda h: nn.Parameter(h, requires_grad=False),
    SCRIPTED_VIEW,
    lambda h: h.unflatten(2, (2, 2)),
    lambda h: h.to(memory_format=torch.contiguous_format),
]
WRITES = [
    lambda h: None,
    lambda h: h.clamp_(-0.4, 0.4),
    lambda h: F.relu(h, inplace=True),
    lambda h: h[1:].mul_(2),
    lambda h: h.__setitem__(0, 0.3),
    lambda h: h.__ipow__(2),
    lambda h: h.masked_fill_(h > 0.5, 0),
    lambda h: h.tanh_(),
]
LOSSES = [
    lambda h: (h * WEIGHTS).sum(),
    lambda h: F.l1_loss(h, X, weight=WEIGHTS.exp()),
    lambda h: F.l1_loss(h, X) + F.mse_loss(input=h, target=WEIGHTS),
    lambda h: F.cross_entropy(h.reshape(-1, D), LABELS),
    lambda h: F.cross_entropy(target=LABELS, input=h.reshape(-1, D), reduction="sum"),
    lambda h: F.cross_entropy(h.reshape(-1, D), LABELS, ignore_index=-100, weight=X[0, 0].exp()),
]
stages = st.tuples(
    *(st.integers(0, len(table) - 1) for table in (LAYERS, VIEWS, WRITES)), st.booleans()
)
programs = st.tuples(st.lists(stages, min_size=1, max_size=3), st.integers(0, len(LOSSES) - 1))


def run(program, model):
    return LOSSES[program[1]](output(program, model))


def output(program, model):
    h = X.clone()
    for layer, view, write, through_view in program[0]:
        h = LAYERS[layer](model, h)
        other = VIEWS[view](h)
        WRITES[write](other if through_view else h)
        h = h if through_view else other.reshape(B, T, D)
    return h


@pytest.mark.slow
@settings(max_examples=CASES)
@given(
    history=st.lists(programs, min_size=1, max_size=2),
    method=st.sampled_from(["sustained", "paper"]),
    chunk_size=st.sampled_from([None, 3]),
    size=st.sampled_from(SIZES),
)
def test_every_step_scores_the_plain_model(history, method, chunk_size, size):
    torch.manual_seed(0)
    model = make_model()
    # No audit may come to the rescue: the vectorised losses must be right by themselves.
    with (
        warnings.catch_warnings(action="ignore"),
        mock.patch.object(evaluator, "agrees", return_value=True),
        size(),
    ):
        options = {"method": method, "chunk_size": chunk_size, **known_spread(model)}
        optimizer = SCBO(model.parameters(), 4, seed=0, **options)
        for program in [*history, history[-1]]:
            try:
                truth = losses_one_by_one(
                    model, optimizer.particles, lambda m, p=program: run(p, m)
                )
            except RuntimeError:  # a view that the layout does not allow
                return
            optimizer.step(lambda program=program: run(program, model))
            torch.testing.assert_close(last_losses(optimizer), truth, rtol=1e-7, atol=1e-7)


@settings(max_examples=CASES // 5)
@given(
    layers=st.lists(st.sampled_from(LAYERS), min_size=1, max_size=2),
    dtype=st.sampled_from([torch.float16, torch.bfloat16]),
    scale=st.sampled_from([1, 100]),
    size=st.sampled_from(SIZES),
)
def test_half_precision_scores_the_plain_model(layers, dtype, scale, size):
    def loss(model, dtype):
        with mock.patch.dict(globals(), X=X.to(dtype)):
            h = scale * X
            for layer in layers:
                h = layer(model, h).to(dtype)
        return h.double().abs().mean()

    torch.manual_seed(0)
    model = make_model().to(dtype)
    model.memory = model.memory.to(dtype)
    with (
        warnings.catch_warnings(action="ignore"),
        mock.patch.object(evaluator, "agrees", return_value=True),
        size(),
    ):
        optimizer = SCBO(model.parameters(), 4, seed=0, **known_spread(model))
        plain = losses_one_by_one(model, optimizer.particles, lambda m: loss(m, dtype))
        if not plain.isfinite().all():
            return
        optimizer.step(lambda: loss(model, dtype))
    tolerance = 16 * torch.finfo(dtype).eps
    torch.testing.assert_close(last_losses(optimizer), plain, rtol=tolerance, atol=tolerance)


@pytest.mark.slow
@settings(max_examples=CASES // 5)
@given(
    history=st.lists(programs, min_size=1, max_size=2),
    chunk_size=st.sampled_from([None, 3]),
    size=st.sampled_from(SIZES[::2]),
)
@example(history=[([(16, 8, 1, False), (0, 0, 0, False)], 0)], chunk_size=None, size=SIZES[0])
def test_shifted_particles_score_as_they_do_one_by_one(history, chunk_size, size):
    torch.manual_seed(0)
    model, together = make_model(), Evaluator.losses
    optimizer = SCBO(model.parameters(), 8, method="samplewise", chunk_size=chunk_size, seed=0)

    def compared(evaluator, replay, particles):
        losses = together(evaluator, replay, particles)
        truth = [replay.call(particles.alone(i)) for i in range(particles.count)]
        torch.testing.assert_close(losses, torch.stack(truth), rtol=1e-7, atol=1e-7)
        return losses

    with (
        warnings.catch_warnings(action="ignore"),
        mock.patch.object(evaluator, "agrees", return_value=True),
        mock.patch.object(Evaluator, "losses", compared),
        size(),
    ):
        for program in [*history, history[-1]]:
            try:
                with torch.no_grad():
                    truth = (output(program, copy.deepcopy(model)) * WEIGHTS).mean()
            except RuntimeError:  # a view that the layout does not allow
                return
            optimizer.param_groups[0]["lr"] = 0  # so that the step reports the model's own loss
            loss = optimizer.step(lambda program=program: output(program, model) * WEIGHTS)
            torch.testing.assert_close(loss, truth)
