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
    ("bounds", "low"),
    [
        ([(0, 1), (2, 3)], [0, 2]),
        ((torch.tensor([0, 1]), torch.tensor([2, 3])), [0, 1]),
        (([-5, -4], [5, 5]), [-5, -4]),
        (((-5, 5), (-5, 5)), [-5, -5]),
        (np.array([[0, 1], [2, 3], [4, 5]]), [0, 2, 4]),
        (([0, 1, 2], 9), [0, 1, 2]),
    ],
)
def test_bounds_may_be_written_either_way(bounds, low):
    result = minimize(torch.sum, bounds=bounds, max_evals=600, seed=0)
    assert result.x.tolist() == pytest.approx(low)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"bounds": (-1, 1)}, "dimension"),
        ({"bounds": ([0, 1], [2, 3])}, "could be"),
        ({"bounds": [(0, math.inf)]}, "finite"),
        ({"x0": [9, 9]}, "outside"),
        ({"x0": [0, 0, 0]}, r"shape \(3,\)"),
        ({"max_evals": 0}, "max_evals"),
        ({"vectorized": True}, "one number for each point"),
        ({"fun": lambda x: x}, "one number for each point"),
        ({"fun": lambda x: None}, "returned None"),
        ({"fun": lambda x: math.nan}, "at all 50 points"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises((ValueError, TypeError, FloatingPointError), match=message):
        minimize(**{"fun": torch.sum, "bounds": BOX, "max_evals": 50, **options})
