import copy
import math

import pytest
import torch
from torch import nn

from tests.helpers import METHODS, assert_same, mlp, point, regression, snapshot, train
from torch_scbo import SCBO, ExponentialMu
from torch_scbo.functional import lp_penalty

methods = pytest.mark.parametrize("method", METHODS)


@methods
@pytest.mark.parametrize("bad", [math.nan, math.inf, -math.inf])
def test_a_loss_that_is_not_finite_gets_no_weight(method, bad):
    particles = torch.tensor([[1.0], [2.0], [9.0]])
    x = point(0.0)
    optimizer = SCBO([x], 3, method=method, init=particles)
    loss = optimizer.step(lambda: torch.where(x > 5, bad, 7.0).sum())
    assert (x.item(), loss.item()) == pytest.approx((1.5, 7))


def test_training_goes_on_beside_a_forbidden_region():
    x = point(1.0, 1.0)
    train(SCBO([x], seed=0), lambda: (x - 0.01 * x.log()).sum(), 300)
    assert x.tolist() == pytest.approx([0.01, 0.01], rel=1e-3)


def nan_loss(calls):
    return math.nan


def interrupt(calls):
    if calls > 1:
        raise KeyboardInterrupt
    return 0


def crash(calls):
    if calls > 1:
        raise OSError("the simulator crashed")
    return 0


@methods
@pytest.mark.parametrize("options", [{"vectorize": False}, {"chunk_size": 2}], ids=str)
@pytest.mark.parametrize(
    ("fault", "error"),
    [(nan_loss, FloatingPointError), (interrupt, KeyboardInterrupt), (crash, OSError)],
)
def test_a_failed_step_leaves_no_trace(method, options, fault, error):
    model = nn.Sequential(mlp(3, 4), nn.BatchNorm1d(4), nn.Dropout(), mlp(4, 1)).double()
    optimizer = SCBO(model.parameters(), 6, method=method, seed=0, **options)
    closure, calls = regression(model), []
    train(optimizer, closure, 2)
    twin, untroubled = copy.deepcopy((model, optimizer))
    generator = torch.get_rng_state()

    with pytest.raises(error):
        optimizer.step(lambda: calls.append(None) or closure() + fault(len(calls)))
    assert_same(model.state_dict(), twin.state_dict())
    assert_same(torch.get_rng_state(), generator)
    assert train(optimizer, closure, 2) == train(untroubled, regression(twin), 2)
    assert_same(snapshot(optimizer), snapshot(untroubled))


def test_a_flat_loss_moves_nothing_and_the_spread_stays_finite():
    x = nn.Parameter(torch.ones(3))
    optimizer = SCBO([x], 10)
    with pytest.warns(UserWarning, match="same loss"):
        for _ in range(2500):
            optimizer.tell(torch.zeros(10))
    assert x.tolist() == [1, 1, 1]
    assert optimizer.particles.isfinite().all()


@pytest.mark.parametrize(("method", "end"), [("sustained", 3), ("paper", 1)])
def test_a_collapsed_swarm_revives_or_stays(method, end):
    x = point(0.0, 0.0)
    optimizer = SCBO([x], 10, method=method, init=torch.ones(10, 2), seed=0)
    with pytest.warns(UserWarning, match="same loss"):
        train(optimizer, lambda: (x - 3).abs().sum(), 200)
    assert x.tolist() == pytest.approx([end, end], abs=1e-3)


@pytest.mark.slow
def test_a_converged_swarm_follows_a_minimum_that_moves():
    x = nn.Parameter(torch.ones(3))
    optimizer = SCBO([x], 20, seed=0)
    for target in (2, 5):
        train(optimizer, lambda target=target: (x - target).abs().sum(), 600)
        assert x.tolist() == pytest.approx([target] * 3, abs=1e-3)


def test_mu_may_underflow_to_zero():
    x = nn.Parameter(torch.ones(2))
    optimizer = SCBO([x], seed=0)
    scheduler = ExponentialMu(optimizer, 1000)
    for _ in range(100):
        loss = optimizer.step(lambda: lp_penalty(x, mu=optimizer.mu))
        scheduler.step()
    assert optimizer.mu == 0
    assert loss < 0.3


def test_divergence_is_reported_before_the_model_is_spoilt():
    x = nn.Parameter(torch.ones(2))
    with pytest.warns(UserWarning, match="2λ"):
        optimizer = SCBO([x], method="paper", sigma=1e4, seed=0)
    with pytest.raises(FloatingPointError, match="diverged"):
        train(optimizer, lambda: x.sum(), 100)
    assert x.isfinite().all()


def test_a_swarm_too_large_for_memory_is_refused_at_once():
    with pytest.raises(MemoryError, match="lower num_particles"):
        SCBO([nn.Parameter(torch.ones(10**6))], 10**8)


def test_an_error_raised_only_once_is_not_retried_away():
    x, faults = point(1.0), []

    def closure():
        if faults:
            raise faults.pop()
        return x.sum()

    optimizer = SCBO([x])
    optimizer.step(closure)
    faults.append(RuntimeError("lost the connection"))
    with pytest.raises(RuntimeError, match="lost the connection"):
        optimizer.step(closure)
