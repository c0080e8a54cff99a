"""Closures as people write them."""

import copy
import functools
import linecache
import random
import time
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from torch import nn

from tests.helpers import (
    assert_same,
    assert_scores_truly,
    last_losses,
    losses_one_by_one,
    mlp,
    point,
    regression,
    torchscript,
    train,
)
from torch_scbo import SCBO
from torch_scbo._closures.rules import RULES
from torch_scbo.functional import l1_loss

X = torch.randn(5, 3, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
paths = pytest.mark.parametrize("vectorize", [True, False])


def swallows_errors(model):
    try:
        return float(model(X).sum())
    except RuntimeError:
        return 1e9


def accumulates(model):
    total = 0
    for row in X:
        total += model(row).square().sum()
    return total


@pytest.mark.parametrize(
    "loss",
    [
        lambda m: m(X).sum().reshape(1),
        lambda m: (m(X) > 0).sum() + m(X).sum(),
        lambda m: sum(p.abs().sum() for p in m.parameters() if p.requires_grad),
        lambda m: m[0].weight.data.sum() + m[0].weight.detach().T[0].sum(),
        lambda m: torch.cat([p.view(-1) for p in m.parameters()]).norm(),
        lambda m: F.linear(X, weight=m[0].weight, bias=m[0].bias).view(-1).cumsum(0).sum(),
        lambda m: m[0].weight[0, 0],
        lambda m: torch.vmap(m)(X).sum(),
        accumulates,
    ],
)
@paths
def test_these_work_on_both_paths(loss, vectorize):
    assert_scores_truly(mlp(3, 4, 2), loss, vectorize=vectorize)


@pytest.mark.parametrize(
    "loss",
    [
        lambda m: m(X).sum().item(),
        lambda m: np.float64(m(X).numpy().sum()),
        lambda m: np.asarray(m(X).numpy().sum()),
        lambda m: m(X).sum() if m(X).sum() > 0 else m(X).square().sum(),
        lambda m: m(X)[m(X) > 0].sum() + m(X).mean(),
        lambda m: m[0].weight.clamp_(-0.2, 0.2).sum() + m(X).sum(),
        swallows_errors,
    ],
)
def test_these_loop_and_say_so_once(loss):
    with pytest.warns(UserWarning, match="loops over the particles") as caught:
        assert_scores_truly(mlp(3, 4, 2), loss)
    assert len(caught) == 1
    model = mlp(3, 4, 2)
    with pytest.raises(RuntimeError, match="cannot vectorise"):
        SCBO(model.parameters(), vectorize=True).step(lambda: loss(model))


ALIASES = {
    "view": lambda m: functools.partial(torch.matmul, X, m[0].weight.detach().T),
    "state_dict": lambda m: functools.partial(F.linear, X, m.state_dict()["0.weight"]),
    "numpy": lambda m: functools.partial(np.matmul, X.numpy(), m[0].weight.detach().numpy().T),
    "script": lambda m: functools.partial(torchscript().script(m[0]), X),
}


@pytest.mark.parametrize("alias", ALIASES)
@pytest.mark.parametrize("late", [False, True])
@pytest.mark.parametrize("hides_nan", [False, True])
def test_an_alias_made_outside_is_caught(alias, late, hides_nan):
    model = mlp(3, 4, 2)
    product = ALIASES[alias](model)
    optimizer = SCBO(model.parameters(), 20, seed=0)

    def loss(output, model):
        return ((output > 0) if hides_nan else output).sum() + model[2].bias.sum()

    train(optimizer, regression(model), 2 * late)
    truth = losses_one_by_one(model, optimizer.particles, lambda m: loss(ALIASES[alias](m)(), m))
    with pytest.warns(UserWarning, match="loops over the particles"):
        optimizer.step(lambda: loss(product(), model))
    torch.testing.assert_close(last_losses(optimizer), truth)


def test_a_closure_that_keeps_its_tensors_gets_real_ones():
    x, kept = point(1.0, 2.0), []
    optimizer = SCBO([x], 6, init_spread=1.0)
    particles = optimizer.particles
    with pytest.warns(UserWarning, match="keeps a tensor"):
        optimizer.step(lambda: kept.append(x * 1) or x.sum())
    assert_same(torch.stack(kept[-7:-1]), particles)


@paths
def test_the_lbfgs_habit_works_and_leaves_other_gradients_alone(vectorize):
    def run(habit):
        torch.manual_seed(0)
        model = mlp(3, 4, 1)
        loss = regression(model)
        optimizer = SCBO(model[2].parameters(), 10, seed=0, vectorize=vectorize)
        adam = torch.optim.Adam(model[0].parameters())

        def closure():
            optimizer.zero_grad()
            value = loss()
            value.backward()
            return value

        for _ in range(3):
            adam.zero_grad()
            loss().backward()
            gradient = model[0].weight.grad.clone()
            optimizer.step(closure if habit else loss)
            assert_same(model[0].weight.grad, gradient)
            adam.step()
        return model.state_dict()

    assert_same(run(habit=True), run(habit=False))


def test_a_closure_may_change_from_step_to_step():
    model = mlp(3, 4, 2)
    optimizer = SCBO(model.parameters(), 6, seed=0, init_spread=0.2)
    large = torch.randn(300, 3, dtype=torch.float64)
    losses = [lambda m: m(X).sum(), lambda m: m(large).abs().mean(), lambda m: m[0].bias.norm()] * 2
    with warnings.catch_warnings(action="ignore"):
        for loss in [*losses, lambda m: m(X).sum().item(), losses[0]]:
            truth = losses_one_by_one(model, optimizer.particles, loss)
            optimizer.step(lambda loss=loss: loss(model))
            torch.testing.assert_close(last_losses(optimizer), truth)


@pytest.mark.parametrize("vectorize", [None, False])
def test_a_closure_that_ignores_the_parameters_warns(vectorize):
    x = point(1.0, 2.0)
    stale = x.detach().sum()
    with pytest.warns(UserWarning, match="ignores the parameters"):
        SCBO([x], vectorize=vectorize).step(lambda: stale)
    assert x.tolist() == [1, 2]


def test_replaced_parameters_are_noticed():
    model = mlp(3, 1)
    optimizer, closure = SCBO(model.parameters(), 4), regression(model)
    optimizer.step(closure)
    model.load_state_dict(mlp(3, 1).state_dict(), assign=True)
    with pytest.warns(UserWarning, match="ignores the parameters"):
        train(optimizer, closure, 60)


@pytest.mark.parametrize("vectorize", [None, True, False])
@pytest.mark.parametrize(
    ("result", "message"),
    [
        (lambda x: x * 2, r"shape \(2,\); reduce it"),
        (lambda x: None, "return loss"),
        (lambda x: (x.sum(), x), "returned a tuple"),
        (lambda x: x.sum() * 1j, "real number"),
        (lambda x: torch.autograd.grad(x.sum(), x)[0].sum(), "enable_grad"),
    ],
)
def test_wrong_results_are_errors(result, message, vectorize):
    x = point(1.0, 2.0)
    with pytest.raises((TypeError, ValueError, RuntimeError), match=message):
        SCBO([x], vectorize=vectorize).step(lambda: result(x))


@pytest.mark.parametrize("closure", [None, torch.tensor(1.0)])
def test_a_missing_closure_is_an_error(closure):
    with pytest.raises(TypeError, match="needs a closure"):
        SCBO([point(1.0)]).step(closure)


@pytest.mark.filterwarnings("ignore:SCBO loops")
def test_a_closure_may_use_torch_func_inside():
    assert_scores_truly(mlp(3, 4, 1), lambda m: torch.func.jacrev(m)(X[0]).square().sum())


def test_a_closure_may_use_autograd_inside():
    def slope(model):
        with torch.enable_grad():
            x = X.clone().requires_grad_()
            return torch.autograd.grad(model(x).sum(), x)[0].square().sum()

    with pytest.warns(UserWarning, match="loops over"):
        assert_scores_truly(mlp(3, 4, 1), slope)


@pytest.mark.parametrize("options", [{"vectorize": False}, {"chunk_size": 3}])
@pytest.mark.parametrize("draw", [lambda: torch.rand(()), random.random, np.random.random])
def test_all_particles_of_a_step_share_their_random_numbers(draw, options):
    x = point(1.0)
    optimizer, draws = SCBO([x], 8, seed=0, **options), []
    before = random.getstate(), np.random.get_state()[1].tolist()
    for _ in range(3):
        particles = optimizer.particles[:, 0]
        optimizer.step(lambda: x.sum() + draw())
        noise = last_losses(optimizer) - particles
        assert noise.std() < 1e-12
        draws.append(round(float(noise[0]), 6))
    assert len(set(draws)) == 3
    assert before == (random.getstate(), np.random.get_state()[1].tolist())


@pytest.mark.parametrize("options", [{"vectorize": False}, {"chunk_size": 2}])
def test_a_batch_changed_in_place_is_changed_once_for_every_particle(options):
    x = point(1.0)
    optimizer = SCBO([x], 6, seed=0, **options)
    optimizer.step(lambda: (torch.ones(1) * x).sum())  # the habit begins after the first audit
    for _ in range(3):
        batch, particles = torch.tensor([8.0], dtype=torch.float64), optimizer.particles[:, 0]
        optimizer.step(lambda batch=batch: (batch.div_(2) * x).sum())
        torch.testing.assert_close(last_losses(optimizer), 4 * particles)
        assert batch == 4


@pytest.mark.parametrize(
    ("options", "first", "later"),
    [
        ({}, 7, 2),
        ({"init_spread": 1.0}, 6, 2),
        ({"chunk_size": 4}, 9, 4),
        ({"vectorize": False}, 13, 12),
    ],
)
def test_the_closure_runs_as_often_as_documented(options, first, later):
    x, calls = nn.Parameter(torch.ones(2)), []
    optimizer = SCBO([x], 10, **options)
    train(optimizer, lambda: calls.append(None) or x.sum(), 3)
    assert len(calls) == first + 2 * later


def test_chunks_shrink_when_the_batch_grows():
    model = mlp(2, 64, 1, dtype=torch.float32)
    optimizer, calls = SCBO(model.parameters(), 20), []
    for rows in (10, 20_000, 20_000):
        x = torch.randn(rows, 2)
        calls.clear()
        optimizer.step(lambda x=x: calls.append(None) or model(x).mean())
    assert len(calls) == 10 + 1


@pytest.mark.parametrize("vectorize", [None, False])
@pytest.mark.parametrize("steady_steps", [0, 3])
def test_a_closure_that_does_not_repeat_is_named(vectorize, steady_steps):
    model, batches = mlp(3, 1), iter(torch.randn(999, 4, 3).double())
    optimizer = SCBO(model.parameters(), 6, vectorize=vectorize)
    train(optimizer, lambda: model(X).sum(), steady_steps)
    with pytest.warns(UserWarning, match="different losses for the same parameters") as caught:
        train(optimizer, lambda: model(next(batches)).abs().sum(), 3)
    assert len(caught) == 1


def converts(model, kept):
    output = model(X)
    return output.sum().item()


def clamps(model, kept):
    loss = model(X).sum()
    return loss + model[0].weight.clamp_(-1, 1).sum()


def keeps(model, kept):
    output = model(X)
    kept.append(output.sum())
    return output.mean()


@pytest.mark.parametrize("loss", [converts, clamps, keeps])
def test_the_loop_s_warning_points_at_the_step_and_names_the_cause(loss):
    model, kept = mlp(3, 1), []
    with pytest.warns(UserWarning, match="loops over") as caught:
        SCBO(model.parameters(), 4).step(lambda: loss(model, kept))
    assert ".step(" in linecache.getline(caught[0].filename, caught[0].lineno)
    assert f"{__file__}:{loss.__code__.co_firstlineno + 2} " in str(caught[0].message).replace(
        ". ", " "
    )


@pytest.mark.parametrize(
    "provoke",
    [
        lambda: SCBO([point(1.0)], lam=1, sigma=1),
        lambda: SCBO([point(1.0)]).step(lambda: 0.0),
        lambda: SCBO([point(1.0)], 4).tell([1] * 4),
        lambda: SCBO((m := mlp(3, 1)).parameters(), method="samplewise").step(lambda: m(X).flip(0)),
        lambda: l1_loss(X, X[0]),
    ],
)
def test_warnings_point_at_the_user_s_line(provoke):
    with pytest.warns(UserWarning) as caught:
        provoke()
    assert [(w.filename, w.lineno) for w in caught] == [(__file__, provoke.__code__.co_firstlineno)]


@pytest.mark.parametrize("options", [{"vectorize": False}, {"chunk_size": 3}])
@pytest.mark.parametrize(
    "draw", [lambda: float(torch.rand(())), random.random, np.random.random, np.random.randn]
)
def test_randomness_that_starts_late_is_shared_too(draw, options):
    x = point(1.0)
    optimizer = SCBO([x], 8, seed=0, **options)
    train(optimizer, lambda: x.sum() + 0.5, 2)
    particles = optimizer.particles[:, 0]
    optimizer.step(lambda: x.sum() + draw())
    assert (last_losses(optimizer) - particles).std() < 1e-12


@pytest.mark.parametrize("vectorize", [True, False])
def test_threads_keep_their_own_random_numbers_and_leave_torch_compile_on(vectorize):
    def run(model):
        optimizer = SCBO(model.parameters(), 6, seed=0, vectorize=vectorize, chunk_size=2)
        train(optimizer, lambda: time.sleep(1e-4) or model(X).square().mean(), 8)
        return optimizer.consensus

    models = [nn.Sequential(mlp(3, 8), nn.Dropout(rate), mlp(8, 1)) for rate in (0.5, 0.2, 0, 0)]
    alone, before = list(map(run, copy.deepcopy(models))), torch.get_rng_state()
    with ThreadPoolExecutor(4) as pool:
        assert_same(list(pool.map(run, models)), alone)
    assert_same(torch.get_rng_state(), before)
    assert (
        torch.compile(lambda x: x + torch.compiler.is_compiling(), backend="eager")(X[0, 0])
        > X[0, 0]
    )


@pytest.mark.parametrize("vectorize", [None, False])
def test_a_gradient_from_a_skipped_backward_is_refused(vectorize):
    model, delta = mlp(3, 1), torch.zeros_like(X, requires_grad=True)
    delta.grad = torch.zeros_like(delta)

    def closure(attack):
        with torch.enable_grad():
            model(X + delta).sum().backward()
        nn.utils.clip_grad_norm_([delta, *model.parameters()], 1)
        return model(X + (delta.grad.sign() if attack else 0)).sum()

    optimizer = SCBO(model.parameters(), 4, vectorize=vectorize)
    with warnings.catch_warnings(action="ignore"):
        optimizer.step(lambda: closure(attack=False))
    with pytest.raises(RuntimeError, match="skips backward"):
        optimizer.step(lambda: closure(attack=True))


def test_a_fault_that_only_later_values_show_is_found(monkeypatch):
    monkeypatch.setitem(RULES, torch.sin, lambda x: x.clamp(max=5).sin())
    x, offset = point(0.0), torch.zeros(())
    optimizer = SCBO([x], 6, lr=0, seed=0)
    train(optimizer, lambda: torch.sin(x + offset).sum(), 2)
    offset += 9
    with pytest.warns(UserWarning, match="differ from the plain model's"):
        train(optimizer, lambda: torch.sin(x + offset).sum(), 61)


@pytest.mark.slow
@pytest.mark.parametrize("loss", [torch.abs, torch.square])
def test_rounding_at_a_loss_of_zero_is_no_fault(loss):
    x, model = torch.randn(40, 12), nn.Linear(12, 2)
    y = nn.Linear(12, 2)(x).detach()
    optimizer = SCBO(model.parameters(), seed=0, vectorize=True)
    assert train(optimizer, lambda: loss(model(x) - y).mean(), 1200)[-1] < 1e-6
