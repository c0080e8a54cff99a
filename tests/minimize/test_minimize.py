import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import Bounds, rosen

from torch_scbo import minimize, problems

BOX = [(-5, 5)] * 2


@given(
    budget=st.integers(1, 400),
    dim=st.integers(1, 4),
    vectorized=st.booleans(),
    mu=st.sampled_from([None, 0.5]),
    dtype=st.sampled_from([torch.float32, torch.float64]),
)
def test_it_keeps_to_the_budget_and_the_box_and_returns_the_exact_best(
    budget, dim, vectorized, mu, dtype
):
    seen, exact = [], []

    def fun(x, mu=0.0):
        values = problems.f2(x - 0.05, mu)
        seen.extend(x.view(-1, dim).tolist())
        if mu == 0:
            exact.extend(values.view(-1).tolist())
        x.zero_()
        return values

    options = {"vectorized": vectorized, "mu": mu, "dtype": dtype, "seed": 0}
    result = minimize(fun, bounds=[(0.1, 0.7)] * dim, max_evals=budget, **options)
    assert result.nfev == len(seen) == budget
    assert all(0.1 <= value <= 0.7 for x in seen for value in x)
    assert result.fun == min(exact) == pytest.approx(float(problems.f2(result.x - 0.05)))


@pytest.mark.parametrize("problem", [problems.f1, problems.f2, problems.f4, problems.f5], ids=str)
@pytest.mark.parametrize("mu", [None, 0.1])
def test_it_finds_shifted_minima(problem, mu):
    options = {"vectorized": True, "seed": 0, "mu": mu, "target": 1e-4}
    result = minimize(problem.shifted([2.3, -1.1]), bounds=BOX, max_evals=24_000, **options)
    assert result.x.tolist() == pytest.approx([2.3, -1.1], abs=1e-3)
    assert result.message == "the target was reached"


def test_a_numpy_objective_in_a_curved_valley():
    options = {"bounds": Bounds(-5, 5), "numpy": True, "seed": 0, "restarts": 0}
    result = minimize(rosen, np.zeros(6), max_evals=10_000, **options)
    assert isinstance(result.x, np.ndarray)
    np.testing.assert_allclose(result.x, 1, atol=1e-5)
    assert result.nfev < 10_000
    assert "settled" in result.message


def test_a_minimum_on_the_boundary_and_beside_nan():
    def fun(x):
        return math.nan if x[1] < 0 else x[0] + (x[1] - 0.01) ** 2 + (x[2:] - 1).square().sum()

    result = minimize(fun, bounds=[(-5, 5)] * 5, max_evals=4000, seed=0)
    assert result.x.tolist() == pytest.approx([-5, 0.01, 1, 1, 1], abs=1e-4)


def test_tolerances_seeds_callbacks_and_progress(capsys):
    def run(**options):
        return minimize(problems.f2, bounds=BOX, max_evals=3000, **{"seed": 1, **options})

    assert run(restarts=0, xtol=1e-3).nfev < run(restarts=0).nfev > run(restarts=0, ftol=1e-2).nfev
    assert run(restarts=0).fun == run(restarts=0).fun != run(restarts=0, seed=2).fun
    assert run(x0=[0, 0], restarts=0).fun == 0
    stopped = run(callback=lambda so_far: so_far.nfev >= 30, progress=True)
    assert 30 <= stopped.nfev < 50
    assert stopped.message == "the callback stopped the search"
    assert f"{stopped.nfev}/3000" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("scale", "offset"), [(1, 0), (1e-12, 0), (1e30, 0), (1e-6, 0.01), (1, -1e4)]
)
def test_the_objectives_scale_and_offset_do_not_matter(scale, offset):
    options = {"bounds": [(-5, 5)] * 3, "numpy": True, "seed": 0, "restarts": 0}
    result = minimize(lambda x: scale * rosen(x) + offset, max_evals=6000, **options)
    np.testing.assert_allclose(result.x, 1, atol=1e-4)
    assert "settled" in result.message


def test_a_box_that_is_far_too_wide_costs_no_precision():
    result = minimize(
        lambda x: (x - 1).square().sum(), bounds=[(-1e9, 1e9)] * 2, max_evals=3000, seed=0
    )
    np.testing.assert_allclose(result.x, 1, atol=1e-3)
    result = minimize(lambda x: (1e9 * x - 3).square().sum(), [1e-9] * 2, max_evals=3000, seed=0)
    assert result.x.tolist() == pytest.approx([3e-9] * 2, rel=1e-3, abs=0)


def test_a_scale_that_rounds_nothing_changes_nothing():
    options = {"bounds": BOX, "max_evals": 4000, "seed": 0, "vectorized": True}
    small = minimize(lambda x: 2.0**-60 * problems.f2(x - 1), **options)
    assert torch.equal(small.x, minimize(lambda x: problems.f2(x - 1), **options).x)


@pytest.mark.parametrize(
    ("bounds", "expected"),
    [(None, [3e4, -0.2]), ([(0, None)] * 2, [3e4, 0]), ([(None, 7), (-1, 1)], [7, -0.2])],
)
def test_sides_may_be_open_given_x0(bounds, expected):
    def fun(x, goal):
        return (x - goal).square().sum()

    goal = torch.tensor([3e4, -0.2], dtype=torch.float64)
    result = minimize(fun, [1, 1], bounds=bounds, args=(goal,), max_evals=4000, seed=0)
    assert result.x.tolist() == pytest.approx(expected, abs=3e-3)


def test_a_function_with_no_least_value_sees_finite_points():
    seen = []
    minimize(lambda x: seen.append(x) or x[0], [0, 0], max_evals=6000, seed=0)
    assert torch.stack(seen).isfinite().all()
    assert torch.stack(seen).min() < -1e20


def test_args_follow_mu():
    seen = set()
    minimize(lambda x, mu, a: seen.add((mu > 0, a)) or 0, [0], mu=1, args="a", max_evals=30)
    assert seen == {(True, "a"), (False, "a")}


def test_a_float32_start_on_a_wall_and_bounds_of_one_variable():
    result = minimize(torch.sum, torch.tensor([0.1, 0.1]), bounds=(0, 0.1), max_evals=1)
    assert result.x.tolist() == [0.1, 0.1]
    assert minimize(torch.sum, bounds=Bounds([-5], [5]), max_evals=300).x.tolist() == [-5]


def test_a_numpy_objective_is_told_of_the_option():
    with pytest.raises(TypeError, match="numpy=True"):
        minimize(lambda x: np.sum(x**2), np.ones(3), max_evals=99)


def test_max_time_ends_a_batch_early(monkeypatch):
    seen = []
    monkeypatch.setattr("torch_scbo._minimize.objective.time.monotonic", lambda: len(seen))
    result = minimize(lambda x: seen.append(x.sum()) or x.sum(), bounds=BOX, max_time=20.5)
    assert (result.nfev, result.fun, result.message) == (21, min(seen), "max_time was reached")


def test_ctrl_c_carries_the_best_point_so_far():
    seen = []

    def fun(x):
        if len(seen) == 5:
            raise KeyboardInterrupt
        seen.append(float(x.sum()))
        return seen[-1]

    with pytest.raises(KeyboardInterrupt) as interruption:
        minimize(fun, bounds=BOX, max_evals=100)
    result = interruption.value.result
    assert (result.nfev, result.fun, float(result.x.sum())) == (5, min(seen), min(seen))
    assert repr(result.fun) in interruption.value.__notes__[0]


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_himmelblaus_four_minima_are_listed_best_first(seed):
    def fun(x):
        return (x[:, 0] ** 2 + x[:, 1] - 11) ** 2 + (x[:, 0] + x[:, 1] ** 2 - 7) ** 2

    minima = minimize(fun, bounds=BOX, max_evals=20_000, vectorized=True, seed=seed).minima
    known = [[-3.779310, -3.283186], [-2.805118, 3.131312], [3, 2], [3.584428, -1.848126]]
    np.testing.assert_allclose(sorted(minima.tolist()), known, atol=1e-4)
    assert fun(minima).diff().min() >= 0


@pytest.mark.slow
@pytest.mark.parametrize(
    "fun", [lambda x: rosen(x.T), lambda x: x**2 @ [1, 1e3, 1e6], lambda x: abs(x).max(1).round()]
)
def test_one_basin_gives_one_minimum(fun):
    options = {"vectorized": True, "numpy": True, "seed": 0}
    assert minimize(fun, bounds=[(-5, 5)] * 3, max_evals=20_000, **options).minima.shape == (1, 3)


@pytest.mark.parametrize("bounds", [None, (-30.5, 30.7)])
def test_whole_numbers_do_not_freeze(bounds):
    """The real variables outweigh them at first, and each whole number depends on the others."""
    goal, whole = np.array([7, -12, 3, 25, -1, 0.3, -2.2]), np.arange(7) < 5
    mixing = (np.eye(7) + 0.3) * np.where(whole, 1, 1e3)

    def fun(x):
        assert (x[:, whole] % 1 == 0).all()
        return (((x - goal) @ mixing.T) ** 2).sum(1)

    options = {"integrality": whole, "vectorized": True, "numpy": True, "target": 1e-8}
    for seed in range(5):
        result = minimize(fun, np.zeros(7), bounds=bounds, max_evals=15_000, seed=seed, **options)
        np.testing.assert_allclose(result.x, goal, atol=1e-4)


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
@pytest.mark.parametrize(
    ("bounds", "size"), [([(0, 1)] * 8, 256), ([(-3, 60), (0.5, 0.5), (0, 4)], 320)]
)
def test_a_finite_space_ends_with_each_point_scored_once(bounds, size, dtype):
    values, random = {}, np.random.default_rng(0)

    def fun(x):
        assert tuple(x.tolist()) not in values
        return values.setdefault(tuple(x.tolist()), random.normal())

    whole = [low < high for low, high in bounds]
    result = minimize(fun, bounds=bounds, integrality=whole, max_evals=1000, dtype=dtype)
    assert (result.nfev, len(values), result.fun) == (size, size, min(values.values()))
    assert result.message == "every point has been scored"


def test_whole_numbers_without_bounds_spend_their_budget_on_new_points():
    seen = []
    minimize(lambda x: seen.append(float(x)) or x.abs(), [0], integrality=True, max_evals=200)
    assert len(set(seen)) == 200


def test_whole_numbers_reach_their_last_and_no_further():
    def fun(x):
        return x[0] - x[1]

    result = minimize(fun, bounds=[(-2.5, 9), (0, 3.9)], integrality=True, max_evals=300)
    assert result.x.tolist() == [-2, 3]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"bounds": (-1, 1)}, "dimension"),
        ({"bounds": ([0, 1], [2, 3])}, "could be"),
        ({"bounds": [(0, math.inf)]}, "finite"),
        ({"x0": [9, 9]}, "outside"),
        ({"x0": [0, 0, 0]}, r"shape \(3,\)"),
        ({"max_evals": 0}, "max_evals"),
        ({"max_evals": None}, "needs a limit"),
        ({"max_time": -1}, "max_time"),
        ({"bounds": None}, "pass x0"),
        ({"x0": [0, math.nan]}, "x0 must be finite"),
        ({"integrality": [1, 0, 1]}, "each of the 2 variables"),
        ({"integrality": True, "bounds": [(0, 1), (0.2, 0.8)]}, "no whole number .* variable 1"),
        ({"workers": 0}, "workers"),
        ({"workers": lambda function, items: [function(items[0])]}, "act like map"),
        ({"vectorized": True}, "one number for each point"),
        ({"fun": lambda x: x}, "one number for each point"),
        ({"fun": lambda x: None}, "returned None"),
        ({"fun": lambda x: math.nan}, "at all 50 points"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises((ValueError, TypeError, FloatingPointError), match=message):
        minimize(**{"fun": torch.sum, "bounds": BOX, "max_evals": 50, **options})


@pytest.mark.parametrize("start", [(500, 1e-9, 10), (500, 0, 0)])
def test_an_x0_may_have_constants_of_unlike_sizes(start):
    times = np.linspace(0, 2e9, 30)

    def error(x):
        with np.errstate(over="ignore"):
            return abs(
                x[0] * np.exp(-x[1] * times) + x[2] - 900 * np.exp(-2e-9 * times) - 40
            ).mean()

    assert minimize(error, start, max_evals=4000, restarts=0, numpy=True, seed=0).fun < 0.1
