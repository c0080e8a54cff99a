"""The patterns of quantised, spiking and simulated models vectorise, and equal the plain model."""

import copy
import functools
from unittest import mock

import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torch.ao import quantization
from torch.distributions import Categorical, Normal

from tests.helpers import (
    assert_same,
    assert_scores_truly,
    flat,
    last_losses,
    losses_one_by_one,
    mlp,
)
from torch_scbo import SCBO

pytestmark = pytest.mark.usefixtures("fixed_first_swarm")

X = torch.randn(6, 4, dtype=torch.float64, generator=torch.Generator().manual_seed(0))


class Round(torch.autograd.Function):
    @staticmethod
    def forward(context, x):
        context.save_for_backward(x)
        return x.round()


class Identity(torch.autograd.Function):
    """In the newer style, but with no rule for vmap. Torch hands back a view of its input."""

    @staticmethod
    def forward(x):
        return x

    @staticmethod
    def setup_context(context, inputs, output):
        pass


class OnHost(torch.autograd.Function):
    """Only its own rule can vectorise it."""

    @staticmethod
    def forward(x):
        return torch.from_numpy(x.numpy().round())

    @staticmethod
    def setup_context(context, inputs, output):
        pass

    @staticmethod
    def vmap(info, dims, x):
        return OnHost.apply(x), dims[0]


class Scaled:
    """Stands in for a tensor without being one, as brevitas's quantised tensors do."""

    def __init__(self, value):
        self.value = value

    @classmethod
    def __torch_function__(cls, func, types, args=(), kwargs=None):
        return func(*(2 * a.value if isinstance(a, cls) else a for a in args))


def accumulates(model):
    total = torch.zeros(6, 4, dtype=torch.float64)
    for t in range(3):
        total += model(X + total) * t
    return total


def fills(model):
    out = torch.ones(3, 6, 4, dtype=torch.float64)
    earlier_view = out.mT[1:]
    out[0] = model(X)
    out[1] += model(out[0])
    out[2, :, 1:].copy_(model(out[1])[:, 1:])
    return out[0] + earlier_view.sum(0).T


def counts(model):
    votes = torch.zeros(6, 4, dtype=torch.float64)
    return votes.scatter_add_(1, model(X).argmax(1, keepdim=True), X[:, :1])


def samples(model):
    torch.manual_seed(1)
    choice = Categorical(logits=3 * model(X)).sample()
    two = torch.multinomial(model(X).exp(), 2)
    return F.one_hot(choice, 4) + F.one_hot(two[:, 1], 4) * X


def spikes(model):
    """It keeps its membrane, and resets it from its shape as snntorch does."""
    model.membrane = torch.zeros_like(getattr(model, "membrane", X))
    for _ in range(3):
        model.membrane = 0.9 * model.membrane + model(X) - Round.apply(model.membrane)
    return model.membrane


round_first = Round.apply
OUTPUTS = {
    "autograd function": lambda m: round_first(9 * F.linear(X, Round.apply(m.weight), m.bias)),
    "function with no rule": lambda m: Identity.apply(m(X)),
    "function with a rule": lambda m: OnHost.apply(9 * m(X)),
    "wrapper": lambda m: F.linear(X, Scaled(m.weight), m.bias),
    "checked distribution": lambda m: Normal(m(X), m.bias.exp(), True).log_prob(X),
    **{f.__name__: f for f in (accumulates, fills, counts, samples, spikes)},
}


def losses(name, model):
    return (OUTPUTS[name](model) - X).square()


@pytest.mark.parametrize("name", OUTPUTS)
@pytest.mark.parametrize("chunk_size", [None, 3])
def test_these_vectorise(name, chunk_size):
    model, options = nn.Linear(4, 4).double(), {"vectorize": True, "chunk_size": chunk_size}
    assert_scores_truly(model, lambda m: losses(name, m).mean(), **options)


@pytest.mark.filterwarnings("ignore:SCBO got the same")
@pytest.mark.parametrize("name", OUTPUTS)
def test_these_make_the_loop_s_samplewise_steps(name):
    def run(vectorize):
        torch.manual_seed(0)
        model = nn.Linear(4, 4).double()
        optimizer = SCBO(model.parameters(), 12, method="samplewise", vectorize=vectorize, seed=0)
        for _ in range(3):
            optimizer.step(functools.partial(losses, name, model))
        return flat(model), last_losses(optimizer)

    torch.testing.assert_close(run(True), run(False))


@pytest.mark.parametrize("method", ["sustained", "samplewise"])
@pytest.mark.parametrize("first_step", [0, 2])
def test_what_a_closure_keeps_comes_from_the_consensus(method, first_step):
    model, kept = mlp(4, 3), {}
    optimizer = SCBO(model.parameters(), 8, method=method, vectorize=True)

    def closure():
        output = model(X)
        if step >= first_step:
            kept["output"] = output
        return output.abs() if method == "samplewise" else output.abs().mean()

    for step in range(4):
        optimizer.step(closure)
        if step >= first_step:
            assert_same(kept["output"], model(X).detach())


@pytest.mark.parametrize("keeps", [False, True], ids=["autocast", "a kept output"])
def test_later_audits_collect_no_garbage(keeps):
    model, kept = mlp(4, 3, dtype=torch.float32), {}
    optimizer = SCBO(model.parameters(), 8, vectorize=True)

    def closure():
        output = model(X.float())
        kept["output"] = output if keeps else None
        return output.float().abs().mean()

    with torch.autocast("cpu", enabled=not keeps):
        optimizer.step(closure)
        with mock.patch("gc.collect") as collect:
            for _ in range(61):
                optimizer.step(closure)
    assert not collect.called


def test_a_buffer_takes_each_particle_s_values_and_ends_with_the_consensus_s():
    def loss(model):
        return model.trace.add_(model(X).sum(0)).square().sum()

    model = nn.Linear(4, 4).double()
    model.register_buffer("trace", X[0].clone())
    assert_scores_truly(model, loss, steps=1, vectorize=True)
    torch.testing.assert_close(model.trace, X[0] + model(X).sum(0).detach())


@pytest.mark.parametrize("last", [torch.round, Round.apply])
def test_a_failed_step_leaves_ordinary_tensors_and_no_vmap(last):
    model, kept = mlp(4, 3), {}

    def closure(fails=False):
        kept["output"] = last(9 * model(X))
        if fails:
            raise OSError
        return kept["output"].sum()

    optimizer = SCBO(model.parameters(), 8)
    optimizer.step(closure)
    with pytest.raises(OSError):
        optimizer.step(lambda: closure(True))
    assert kept["output"].numpy().shape == (6, 3)
    assert Round.apply(X).equal(X.round())


def test_a_closure_may_take_up_and_drop_functions_and_transforms():
    model = mlp(4, 3)
    optimizer = SCBO(model.parameters(), 6, vectorize=True, seed=0, init_spread=0.2)
    plain, rounds = (lambda m: m(X).sum()), (lambda m: Round.apply(9 * m(X)).sum())
    for loss in (plain, rounds, rounds, lambda m: torch.vmap(m)(X).sum(), rounds, plain):
        truth = losses_one_by_one(model, optimizer.particles, loss)
        optimizer.step(functools.partial(loss, model))
        torch.testing.assert_close(last_losses(optimizer), truth)


def test_the_loop_s_warning_looks_past_a_function():
    with pytest.warns(UserWarning, match=r"\.item\(\)"):
        assert_scores_truly(mlp(4, 3), lambda m: Round.apply(9 * m(X)).sum().item())


@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore:Please use quant_min")
@pytest.mark.parametrize("fused", [0, 1])
@pytest.mark.parametrize("backend", ["x86", "qnnpack"])
def test_fake_quantisation_observes_each_particle_alone(fused, backend):
    model = nn.Sequential(quantization.QuantStub(), mlp(4, 5, 3).float())
    model.qconfig = quantization.get_default_qat_qconfig(backend, fused)
    model, x = quantization.prepare_qat(model), X.float()
    optimizer = SCBO(model.parameters(), 8, vectorize=True, seed=0)
    for _ in range(3):
        truth = []
        for particle in optimizer.particles:
            nn.utils.vector_to_parameters(particle, (twin := copy.deepcopy(model)).parameters())
            truth.append(twin(x).square().mean().item())
        optimizer.step(lambda: model(x).square().mean())
        assert last_losses(optimizer).tolist() == pytest.approx(truth, rel=1e-5)
