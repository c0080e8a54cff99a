import itertools
import math

import numpy as np
import pytest
import scipy.sparse
import torch
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint, linprog, milp

from benchmarks.cec import PROBLEMS
from torch_scbo import minimize

BOX = [(-5, 5)] * 3


def distance(x):
    return ((x - 2) ** 2).sum()


@pytest.mark.slow
@pytest.mark.parametrize("name", PROBLEMS)
def test_cec_problems_end_feasible_at_their_optima(name):
    fun, g, bounds, optimum = PROBLEMS[name]
    options = {"numpy": True, "max_evals": 50_000, "target": optimum + 1e-3 * abs(optimum)}
    limits, found = NonlinearConstraint(g, -np.inf, 0), []
    for seed in range(3):  # one seed's path depends on the release of torch
        result = minimize(fun, bounds=bounds, constraints=limits, seed=seed, **options)
        assert (result.success, result.constr_violation) == (True, 0)
        assert max(g(result.x)) <= 0
        assert result.fun == fun(result.x)
        found.append(result.fun)
    assert np.median(found) == pytest.approx(optimum, rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    "constraints",
    [
        LinearConstraint([1, 1, 1], ub=3),
        LinearConstraint(scipy.sparse.csr_array([[1, 1, 1], [1, 0, 0]]), [3, -9], [3, 9]),
        NonlinearConstraint(lambda x: x.norm(), 1, math.sqrt(3)),
        NonlinearConstraint(lambda x: 1e-12 * x.sum(), 3e-12, 3e-12),
        NonlinearConstraint(lambda x: 1e12 * x.sum(), 3e12, 3e12),
        NonlinearConstraint(lambda x: x.sum() if x[0] > 0 else math.nan, -np.inf, 3),
        Bounds(-1, 1),
        {"type": "ineq", "fun": lambda x, most: most - x.sum(), "args": (3,)},
        [{"type": "eq", "fun": lambda x: x[:2] - 1}, {"type": "ineq", "fun": lambda x: 1 - x[2]}],
    ],
)
def test_each_spelling_gives_the_nearest_feasible_point(constraints):
    result = minimize(distance, bounds=BOX, constraints=constraints, max_evals=4000, seed=0)
    assert result.success
    assert result.x.tolist() == pytest.approx([1, 1, 1], abs=2e-3)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"mu": 0.1}, {"dtype": torch.float32}])
def test_ackley_on_the_unit_sphere(options):
    goal = torch.tensor([0.6, 0, -0.8])

    def ackley(x, mu=0):
        z = 3 * (x - goal)
        waves = torch.cos(2 * math.pi * z).mean(1).exp()
        return -20 * torch.exp(-0.2 * (z.square().mean(1) + mu**2).sqrt()) - waves

    options = {"vectorized": True, "seed": 0, "max_evals": 8000, **options}
    sphere = {"type": "eq", "fun": lambda x: x @ x - 1}
    result = minimize(ackley, bounds=[(-2, 2)] * 3, constraints=sphere, **options)
    assert result.success
    assert result.constr_violation == abs(result.x @ result.x - 1) < 2e-6
    assert result.x.tolist() == pytest.approx(goal.tolist(), abs=1e-4)


@pytest.mark.slow
def test_linear_programs_agree_with_scipy():
    random = np.random.default_rng(0)
    costs, rows = -random.uniform(1, 2, 5), random.uniform(0, 1, (3, 5))
    options = {"bounds": [(0, None)] * 5, "numpy": True, "seed": 0, "max_evals": 8000}
    limits = LinearConstraint(rows, ub=6)
    result = minimize(costs.dot, np.ones(5), constraints=limits, **options)
    assert result.fun == pytest.approx(linprog(costs, rows, [6] * 3).fun, rel=1e-6)
    result = minimize(costs.dot, np.ones(5), constraints=limits, integrality=True, **options)
    assert result.fun == pytest.approx(milp(costs, constraints=limits, integrality=1).fun)


def test_whole_numbers_with_a_fixed_sum():
    goal, total = np.arange(6) * 2.0, LinearConstraint(np.ones(6), 12, 12)
    options = {"constraints": total, "integrality": True, "numpy": True, "seed": 0}
    result = minimize(
        lambda x: distance(x + 2 - goal), bounds=[(0, 20)] * 6, max_evals=4000, **options
    )
    assert result.x.tolist() == [0, 0, 0, 2, 4, 6]


def test_with_no_feasible_point_it_says_so_and_gives_the_nearest_miss():
    beyond = LinearConstraint([1, 1, 1], lb=16)
    result = minimize(distance, bounds=BOX, constraints=beyond, max_evals=2000, target=99, seed=0)
    assert not result.success
    assert "no feasible point" in result.message
    assert (result.constr_violation, result.nfev, len(result.minima)) == (1, 2000, 0)


def test_keep_feasible_spares_the_objective():
    def fun(x):
        assert x.norm() <= 0.5
        return distance(x)

    ball = NonlinearConstraint(lambda x: x.norm(), 0, 0.5, keep_feasible=True)
    result = minimize(fun, bounds=BOX, constraints=ball, max_evals=6000, seed=0)
    assert result.x.tolist() == pytest.approx([0.5 / math.sqrt(3)] * 3, abs=1e-2)


@pytest.mark.parametrize(
    ("constraints", "message"),
    [
        (lambda x: x[0], "must be SciPy's"),
        ({"type": "le", "fun": sum}, "ineq"),
        ({"type": "ineq", "fun": lambda x: x[0] <= 1}, "by how much"),
        ({"type": "ineq", "fun": lambda x: None}, "returned None"),
        (LinearConstraint([1, 1], 0, 1), "3 columns"),
        (NonlinearConstraint(sum, 1, 0), "lb <= ub"),
        (NonlinearConstraint(lambda x: x, [0, 0], 1), "2 limits, but 3 values"),
    ],
)
def test_a_bad_constraint_is_named(constraints, message):
    with pytest.raises((TypeError, ValueError), match=message):
        minimize(distance, bounds=BOX, constraints=constraints, max_evals=50)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("fun", "args"),
    [
        (lambda x, a, b=0.0: a * x[0] - b, np.array([1.0, 3.0])),
        (lambda x, *both: both[0] * x[0] - both[1], range(1, 4, 2)),
        (lambda x, whole: whole[0] * x[0] - whole[1], torch.tensor([1.0, 3.0])),
        (lambda x, b: x[0] - b, 3.0),
    ],
)
def test_a_dict_s_args_are_unpacked_as_by_scipy(fun, args):
    rule = {"type": "ineq", "fun": fun, "args": args}
    result = minimize(distance, bounds=BOX, constraints=rule, max_evals=1500, seed=0)
    assert result.x.tolist() == pytest.approx([3, 2, 2], abs=0.01)


def test_keep_feasible_on_an_equality_warns():
    plane = LinearConstraint([1, 1, 1], 1, 1, keep_feasible=True)
    with pytest.warns(UserWarning, match="keep_feasible"):
        minimize(distance, bounds=BOX, constraints=plane, max_evals=20)


@pytest.mark.parametrize("far_away", [math.nan, 1e30])
def test_an_inequality_that_the_first_swarm_cannot_read_gets_no_tolerance(far_away):
    calls = itertools.count()
    rule = NonlinearConstraint(lambda x: far_away if next(calls) < 40 else x[0], 0, 1)
    result = minimize(distance, bounds=BOX, constraints=rule, max_evals=3000, seed=0)
    assert result.success and 0.999 < result.x[0] <= 1


def cusp(x):
    return [(1 - x[0]) ** 3 - x[1], x[1] + x[0] ** 2 / 4 - 1]


@pytest.mark.parametrize(
    ("fun", "rule", "dim", "least"),
    [
        (lambda x: x[1] - 2 * x[0], NonlinearConstraint(cusp, 0, np.inf), 2, 1),
        (lambda x: -x[0], NonlinearConstraint(lambda x: x**3 - 3 * x + 8.125, 0, 0), 1, 2.5),
        (np.sum, NonlinearConstraint(lambda x: float(x @ x <= 4), 1, np.inf), 4, -4),
    ],
    ids=["an infeasible dip", "a dip of an equality", "pass or fail"],
)
@pytest.mark.slow
def test_constraints_that_mislead_or_give_no_hint(fun, rule, dim, least):
    options = {"bounds": [(-3, 3)] * dim, "constraints": rule, "numpy": True, "seed": 0}
    result = minimize(fun, max_evals=1500 * dim, **options)
    assert result.success and result.fun == pytest.approx(least, abs=1e-3)


@pytest.mark.parametrize("seed", [10, pytest.param(11, marks=pytest.mark.slow)])
def test_a_narrow_valley_that_meets_a_wall_is_followed_back_inside(seed):
    """The tension spring of the engineering literature, whose least weight is 0.012665."""

    def limits(v):
        wire, coil, turns = v
        shear = (4 * coil - wire) * coil / (12566 * wire**3 * (coil - wire)) + 1 / (5108 * wire**2)
        deflection, surge = coil**3 * turns / (71785 * wire**4), 140.45 * wire / (coil**2 * turns)
        return [deflection - 1, 1 - shear, surge - 1, 1.5 - coil - wire]

    result = minimize(
        lambda v: (v[2] + 2) * v[1] * v[0] ** 2,
        bounds=[(0.05, 2), (0.25, 1.3), (2, 15)],
        constraints={"type": "ineq", "fun": limits},
        max_evals=5000,
        numpy=True,
        seed=seed,
    )
    assert result.success and result.fun == pytest.approx(0.012665, rel=1e-3)
