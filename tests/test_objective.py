"""Options that change what is minimised, or what a failed evaluation means."""

import copy
import math
import pickle

import numpy as np
import pytest
import torch
from torch import nn
from torch.distributions import Normal

from tests.helpers import as_if_large, assert_same, flat, logged, mlp, point, snapshot, train
from torch_scbo import SCBO
from torch_scbo.tensorboard import SwarmLogger

methods = pytest.mark.parametrize("method", ["sustained", "paper", "samplewise"])
X = torch.randn(40, 3, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
Y = X @ torch.tensor([[1.0], [-2.0], [0.5]]).double() + 1


def reduced(method, losses):
    return losses if method == "samplewise" else losses.mean()


@pytest.mark.slow
@pytest.mark.parametrize("method", ["sustained", "samplewise"])
@pytest.mark.parametrize("sign", [1, -1])
def test_weight_decay_gives_ridge_regression(method, sign):
    model = mlp(3, 1)
    groups = [{"params": [model[0].weight]}, {"params": [model[0].bias], "weight_decay": 0}]
    optimizer = SCBO(groups, method=method, weight_decay=0.8, maximize=sign < 0, seed=0)
    values = train(optimizer, lambda: reduced(method, sign * (model(X) - Y).square()), 300)
    a = torch.cat([X, torch.ones(40, 1)], 1)
    matrix = a.T @ a / 40 + torch.tensor([0.4, 0.4, 0.4, 0]).diag()
    truth = torch.linalg.solve(matrix, a.T @ Y[:, 0] / 40)
    torch.testing.assert_close(flat(model), truth, rtol=0, atol=0.01)
    assert values[-1] == pytest.approx(
        sign * (a @ truth - Y[:, 0]).square().mean().item(), rel=0.03
    )


@pytest.mark.parametrize(
    "options", [{}, {"method": "paper"}, {"bounds": (-0.4, 0.4)}, {"num_particles": 7}], ids=str
)
def test_weight_decay_steps_as_a_penalty_in_the_closure_does(options):
    def run(decay):
        torch.manual_seed(0)
        model = mlp(3, 4, 1)
        optimizer = SCBO(model.parameters(), weight_decay=decay, seed=0, **options)

        def closure():
            penalty = sum(p.square().sum() for p in model.parameters()) * (3 - decay) / 2
            return (model(X) - Y).abs().mean() + penalty

        train(optimizer, closure, 5)
        return flat(model)

    with as_if_large():
        torch.testing.assert_close(run(3), run(0))


@methods
def test_maximize_mirrors_a_run_and_keeps_the_closure_s_sign(method, tmp_path):
    def run(sign):
        torch.manual_seed(0)
        model = mlp(3, 4, 1)
        optimizer = SCBO(model.parameters(), 10, method=method, maximize=sign < 0, seed=0)
        with SwarmLogger(optimizer, tmp_path / str(sign)):
            values = train(optimizer, lambda: reduced(method, sign * (model(X) - Y).abs()), 5)
        scalars = logged(tmp_path / str(sign))[0]
        tags = "loss/best", "loss/mean", "loss/weighted"
        return flat(model), sign * torch.tensor([*values, *(scalars[tag][5] for tag in tags)])

    assert_same(run(-1), run(1))


def test_groups_must_agree_on_maximize():
    with pytest.raises(ValueError, match="same in each"):
        SCBO([{"params": [point(1.0)], "maximize": True}, {"params": [point(1.0)]}])


def likelihood(**options):
    mean, deviation = point(0.0), point(1.0)
    data = 2 + 0.02 * X[:, 0]
    optimizer = SCBO([mean, deviation], 20, seed=0, **options)
    return optimizer, lambda: -Normal(mean, deviation, True).log_prob(data).mean(), data


@pytest.mark.filterwarnings("ignore:SCBO loops")
def test_catch_trains_beside_the_edge_of_a_domain():
    optimizer, closure, data = likelihood(catch=ValueError, init_spread=2)
    train(optimizer, closure, 200)
    truth = torch.stack([data.mean(), data.std(correction=0)])
    torch.testing.assert_close(optimizer.consensus, truth, rtol=1e-3, atol=0)


@pytest.mark.slow
def test_catch_covers_every_call_of_a_samplewise_step():
    model, failures = mlp(3, 1), []
    edge = model(X).max().item() + 1e-3

    def closure():
        if (output := model(X)).max() > edge:
            failures.append(None)
            raise ValueError("out of range")
        return (output - (0.1 * Y - 2)).square()

    options = {"method": "samplewise", "vectorize": False, "catch": (ValueError,)}
    losses = train(SCBO(model.parameters(), 8, seed=0, **options), closure, 200)
    assert failures
    assert losses[-1] < 1e-3 * losses[0]


@pytest.mark.filterwarnings("ignore:SCBO loops")
def test_an_uncaught_error_names_the_cure_only_if_a_particle_is_to_blame():
    optimizer, closure, _ = likelihood(catch=(KeyError,), init_spread=2)
    with pytest.raises(ValueError, match=r"catch=\(ValueError,\).*bounds"):
        optimizer.step(closure)
    with pytest.raises(ZeroDivisionError) as raised:
        optimizer.step(lambda: 1 / 0)
    assert not hasattr(raised.value, "__notes__")


@pytest.mark.parametrize("method", ["sustained", "paper"])
@pytest.mark.parametrize("vectorize", [None, True, False])
def test_a_caught_failure_counts_as_nan_and_the_next_step_is_vectorised(method, vectorize):
    def run(score):
        x, calls = point(1.0), []
        options = {"catch": (torch.linalg.LinAlgError,), "vectorize": vectorize}
        optimizer = SCBO([x], 20, method=method, init_spread=2, seed=0, **options)
        optimizer.step(lambda: score(x))
        first = snapshot(optimizer)
        train(optimizer, x.sum, 1)
        optimizer.step(lambda: calls.append(None) or x.sum())
        return first, len(calls)

    ours, calls = run(lambda x: torch.linalg.cholesky(x[None]).sum())
    torch.testing.assert_close(ours, run(lambda x: x.sqrt().sum())[0])
    assert calls == (22 if vectorize is False else 2)


@methods
def test_a_step_in_which_all_fail_shows_the_cause_and_changes_nothing(method):
    model = nn.Sequential(mlp(3, 2), nn.BatchNorm1d(2).double())
    optimizer = SCBO(model.parameters(), 6, method=method, catch=(Exception,))
    before = copy.deepcopy(model.state_dict())
    with pytest.raises(FloatingPointError) as raised:
        optimizer.step(lambda: model(X)[99])
    assert isinstance(raised.value.__cause__, IndexError)
    assert_same(model.state_dict(), before)


def test_catch_hides_no_mistake_in_the_result_and_survives_a_pickle():
    optimizer = pickle.loads(pickle.dumps(SCBO([point(1.0)], catch=(TypeError,))))
    with pytest.raises(TypeError, match="return loss"):
        optimizer.step(lambda: None)
    with pytest.raises(FloatingPointError):
        optimizer.step(lambda: len(1))
    with pytest.raises(TypeError, match="exception types"):
        SCBO([point(1.0)], catch=[KeyboardInterrupt])


@pytest.mark.parametrize("wrap", [list, tuple, np.array])
def test_tell_takes_none_for_a_failure(wrap):
    def run(losses):
        optimizer = SCBO([point(1.0, 2.0)], 4, seed=0)
        return optimizer.tell(losses), snapshot(optimizer)

    assert_same(run(wrap([None, 1.0, 2, 3])), run([math.nan, 1, 2, 3]))


@pytest.mark.parametrize("method", ["sustained", "paper"])
@pytest.mark.parametrize("shape", [(3,), (32, 32)])
@pytest.mark.parametrize("wrap", [torch.clone, torch.Tensor.tolist, torch.Tensor.numpy])
def test_init_spread_takes_one_value_a_coordinate(method, shape, wrap):
    x = nn.Parameter(torch.zeros(shape))
    spreads = torch.logspace(-3, 3, x.numel())
    optimizer = SCBO([x], 600, method=method, init_spread=wrap(spreads), seed=0)
    torch.testing.assert_close(optimizer.particles.std(0), spreads, rtol=0.15, atol=0)


@pytest.mark.parametrize("spreads", [[1.0, 2.0, 3.0], [1.0, 0.0], [1.0, math.inf]])
def test_bad_spreads_are_refused(spreads):
    with pytest.raises(ValueError, match="2 finite numbers above 0"):
        SCBO([point(1.0, 2.0)], init_spread=spreads)


@pytest.mark.parametrize("method", ["sustained", "samplewise"])
def test_a_small_lr_warns_once_but_a_warm_up_does_not(method):
    groups = [{"params": [point(1.0)], "lr": lr} for lr in (1, 0.01, 1e-3)]
    with pytest.warns(UserWarning, match="natural value is 1") as caught:
        SCBO(groups, method=method)
    assert [warning.filename for warning in caught] == [__file__]
    with pytest.raises(TypeError, match="natural value is 1"):
        SCBO([point(1.0)], 1e-3, method=method)

    model = mlp(3, 1)
    optimizer = SCBO(model.parameters(), method=method)
    torch.optim.lr_scheduler.LinearLR(optimizer, start_factor=1e-4)
    copy.deepcopy(optimizer).load_state_dict(optimizer.state_dict())
    optimizer.step(lambda: reduced(method, model(X).abs()))
