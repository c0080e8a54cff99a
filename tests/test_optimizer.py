import math

import pytest
import torch
import torch.nn.functional as F
from sklearn.datasets import load_digits
from torch import nn

from tests.helpers import METHODS, assert_same, flat, mlp, point, regression, snapshot, train
from torch_scbo import SCBO, ExponentialMu, LambdaMu, PolynomialMu

methods = pytest.mark.parametrize("method", METHODS)
# The sustained method has a covariance in few dimensions and none in many.
widths = pytest.mark.parametrize("width", [4, 40])


@pytest.mark.slow
def test_the_defaults_train_digits_on_the_vectorised_path():
    x, y = load_digits(return_X_y=True)
    x, y = torch.tensor(x / 16, dtype=torch.float32), torch.tensor(y)
    scores = []
    for seed in range(3):
        torch.manual_seed(seed)
        test, rest = torch.randperm(len(x)).tensor_split([len(x) // 5])
        model = nn.Sequential(nn.Linear(64, 32), nn.ReLU(), nn.Linear(32, 10))
        optimizer = SCBO(model.parameters(), seed=seed)  # a fall to the loop would warn, and fail
        for _ in range(1000):
            rows = rest[torch.randperm(len(rest))[:128]]
            optimizer.step(lambda m=model, r=rows: F.cross_entropy(m(x[r]), y[r]))
        scores.append(float((model(x[test]).argmax(1) == y[test]).float().mean()))
    assert sorted(scores)[1] >= 0.95


@methods
@widths
@pytest.mark.parametrize("count", [2, 7, 10])
@pytest.mark.parametrize("bounds", [None, (-0.3, 0.4)])
def test_the_attributes_describe_one_swarm(method, width, count, bounds):
    model = mlp(3, width, 1)
    optimizer = SCBO(model.parameters(), count, method=method, bounds=bounds)
    for _ in range(3):
        loss = optimizer.step(regression(model))
    assert loss.shape == ()
    assert optimizer.particles.shape == (count, len(flat(model)))
    assert_same(optimizer.consensus, flat(model))
    distances = (optimizer.particles - flat(model)).norm(dim=1)
    torch.testing.assert_close(optimizer.spread, distances.square().mean().sqrt())


@methods
@widths
def test_ask_and_tell_make_the_same_step(method, width):
    stepped, told = (nn.Parameter(torch.ones(5 * width, dtype=torch.float64)) for _ in range(2))
    first, second = (SCBO([x], 10, method=method, seed=3) for x in (stepped, told))
    for _ in range(5):
        first.step(lambda: stepped.square().sum())
        losses = second.ask().square().sum(1)
        assert losses.min() - 1e-9 <= second.tell(losses.numpy()) <= losses.mean()
    torch.testing.assert_close(snapshot(second), snapshot(first))
    with pytest.raises(ValueError, match="10 real losses"):
        second.tell(torch.ones(9))


@methods
def test_a_seed_gives_the_same_bits_and_spares_the_global_generator(method):
    def run(seed, global_seed):
        torch.manual_seed(0)
        model = nn.Sequential(mlp(3, 8, 8), nn.Dropout(), mlp(8, 1))
        before = torch.manual_seed(global_seed).get_state()
        optimizer = SCBO(model.parameters(), 10, method=method, seed=seed)
        train(optimizer, regression(model), 4)
        assert torch.equal(torch.get_rng_state(), before) == (seed is not None)
        return optimizer.particles

    assert_same(run(1, 5), run(1, 6))
    assert_same(run(None, 5), run(None, 5))
    assert not torch.equal(run(1, 5), run(2, 5))
    assert not torch.equal(run(None, 5), run(None, 6))


@methods
def test_init_sets_the_first_particles(method):
    x, given = point(0.0, 0.0), torch.randn(6, 2, dtype=torch.float64)
    assert_same(SCBO([x], 6, method=method, init=given).particles, given)
    boxed = SCBO([x], 4000, method=method, init=([2, -1], [3, 5]), seed=0).particles
    quartiles = boxed.quantile(torch.tensor([0, 0.25, 1]).double(), dim=0)
    truth = torch.tensor([[2, -1], [2.25, 0.5], [3, 5]]).double()
    torch.testing.assert_close(quartiles, truth, rtol=0, atol=0.1)
    around = SCBO([x], 4000, method=method, init_spread=3, seed=0).particles
    assert around.std(0).tolist() == pytest.approx([3, 3], rel=0.05)


@methods
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_the_closure_never_sees_a_point_outside_the_bounds(method, dtype):
    x = nn.Parameter(torch.tensor([5.0, 0.0], dtype=dtype))
    optimizer = SCBO([x], 10, method=method, bounds=(-0.1, [0.1, 0.3]), vectorize=False, seed=0)
    seen = []

    def closure():
        seen.append(x.tolist())
        return x[1] - x[0]

    train(optimizer, closure, 30)
    assert all(-0.1 <= a <= 0.1 and -0.1 <= b <= 0.3 for a, b in [*seen, x.tolist()])


def test_frozen_parameters_stay_and_tied_ones_count_once():
    model = mlp(3, 3, 3, 1)
    model[2].weight = model[0].weight
    frozen = model[0].bias.requires_grad_(False).clone()
    with pytest.warns(UserWarning, match="duplicate"):
        optimizer = SCBO([*model.parameters(), model[2].weight])
    losses = train(optimizer, regression(model), 40)
    assert optimizer.particles.shape == (100, 9 + 3 + 3 + 1)
    assert_same(model[0].bias.detach(), frozen)
    assert losses[-1] < losses[0] / 2


def test_lr_scales_each_group_s_move():
    def moves(lr):
        a, b = point(1.0, 2.0), point(3.0)
        optimizer = SCBO([{"params": [a], "lr": lr}, {"params": [b]}], seed=0)
        optimizer.step(lambda: a.sum() + b.sum())
        return a.detach() - torch.tensor([1, 2]), b.detach()

    (full, b), (half, same_b) = moves(1.0), moves(0.5)
    torch.testing.assert_close([half, same_b], [full / 2, b])
    assert not moves(0.0)[0].any()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"num_particles": 1}, "at least 2"),
        ({"num_particles": 0.01}, "must be an integer"),
        ({"method": "cbo"}, "one of 'sustained', 'paper'"),
        ({"lam": 0}, "lam must be"),
        ({"sigma": -1}, "sigma must be"),
        ({"beta": math.inf}, "beta must be finite"),
        ({"dt": "0.1"}, "dt must be a number"),
        ({"mu": math.nan}, "mu must be"),
        ({"lr": -1}, "lr must be"),
        ({"momentum": 1}, "momentum must be"),
        ({"lr": 0.1, "method": "paper"}, "has no lr"),
        ({"noise": "isotropic"}, 'needs method="paper"'),
        ({"bounds": (1, 0)}, "low < high"),
        ({"bounds": 3}, "must be a pair"),
        ({"bounds": ([0, 0, 0], 1)}, r"shape \(2,\)"),
        ({"init": (0, math.inf)}, "finite box"),
        ({"init": torch.zeros(3, 2)}, r"shape \(100, 2\)"),
        ({"init": (0, 1), "init_spread": 1}, "not both"),
        ({"seed": 1.5}, "seed must be"),
        ({"vectorize": 1}, "vectorize must be"),
        ({"chunk_size": 0}, "chunk_size must be"),
        ({"shard": "data"}, "needs a process_group"),
        ({"process_group": "world"}, "group.WORLD"),
    ],
)
def test_bad_options_are_refused_at_construction(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        SCBO([point(1.0, 2.0)], **options)


@pytest.mark.parametrize(("option", "message"), [("sigma", "whole swarm"), ("betas", "no betas")])
def test_other_group_options_are_refused(option, message):
    with pytest.raises(ValueError, match=message):
        SCBO([{"params": [point(1.0)], option: 0.1}])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "paper", "lam": 0.5, "sigma": 1}, "2λ ≤ σ²"),
        ({"lam": 1, "sigma": 1}, "too weak"),
    ],
)
def test_doubtful_dynamics_warn(options, message):
    with pytest.warns(UserWarning, match=message):
        SCBO([point(1.0)], **options)


@pytest.mark.parametrize(
    ("make", "after_50"),
    [
        (lambda o: ExponentialMu(o, 0.9), 2 * math.exp(-0.9)),
        (lambda o: ExponentialMu(o, final_mu=2e-4, total_steps=100), 0.02),
        (lambda o: PolynomialMu(o, power=3), 2 / 8),
        (lambda o: LambdaMu(o, lambda n: 0.5 ** (n // 20)), 0.5),
    ],
)
def test_schedulers_follow_their_formulas_across_a_checkpoint(make, after_50):
    first, second = (SCBO([point(1.0)], mu=mu, dt=0.02) for mu in (2, 7))
    scheduler, resumed = make(first), make(second)
    for _ in range(30):
        scheduler.step()
    resumed.load_state_dict(scheduler.state_dict())
    assert second.mu == first.mu
    for _ in range(20):
        resumed.step()
    assert second.mu == resumed.get_last_mu() == pytest.approx(after_50)


def test_bad_schedules_are_refused():
    optimizer = SCBO([point(1.0)])
    for options in ({}, {"alpha": 1, "final_mu": 0.01, "total_steps": 5}, {"final_mu": 0.01}):
        with pytest.raises(ValueError, match="either alpha"):
            ExponentialMu(optimizer, **options)
    with pytest.raises(TypeError, match="needs an SCBO"):
        ExponentialMu(torch.optim.SGD([point(1.0)]), 1)
    with pytest.raises(ValueError, match=r"mu_lambda\(1\)"):
        LambdaMu(optimizer, lambda n: 1 - 2 * n).step()


def test_unflatten_gives_each_particle_s_trained_tensors():
    model = nn.Sequential(nn.Linear(3, 4), nn.Linear(4, 2).requires_grad_(False))
    scalar = nn.Parameter(torch.tensor(2.0, dtype=torch.float64))
    optimizer = SCBO([*model.parameters(), scalar], 6, seed=0)
    points = optimizer.ask()
    weights, biases, scalars = optimizer.unflatten(points.view(2, 3, -1).numpy())
    assert (weights.shape, biases.shape, scalars.shape) == ((2, 3, 4, 3), (2, 3, 4), (2, 3))
    assert weights[1, 2].equal(points[5, :12].view(4, 3).float()) and scalars[0, 1] == points[1, 16]
    assert_same(optimizer.unflatten(optimizer.consensus), [*model[0].parameters(), scalar])
    with pytest.raises(ValueError, match="17 trained values"):
        optimizer.unflatten(points.T)
