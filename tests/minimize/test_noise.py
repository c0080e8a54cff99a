"""`minimize` on functions that do not repeat."""

import contextlib
import math
import sqlite3
import time

import numpy as np
import pytest
from scipy.optimize import LinearConstraint, NonlinearConstraint

from torch_scbo import minimize

CENTRE = np.array([1.2, -0.7, 2.4])
OPTIONS = {"bounds": [(-5, 5)] * 3, "numpy": True, "seed": 0}


def bowl(x):
    return ((x - CENTRE) ** 2).sum(-1)


def noisy_bowl(x):
    return bowl(x) + np.random.normal(size=x.shape[:-1])


class Counted:
    """Its noise depends on the number of the call alone."""

    def __init__(self, first=0, last=math.inf):
        self.calls, self.last = first, last

    def __call__(self, x):
        if self.calls == self.last:
            raise KeyboardInterrupt
        self.calls += 1
        return bowl(x) + np.random.default_rng(self.calls).normal()


def search(fun=noisy_bowl, **options):
    np.random.seed(options.get("seed", 0))
    return minimize(fun, **{"noisy": True, "max_evals": 3000, **OPTIONS, **options})


def test_it_ends_far_closer_than_the_noise_and_reports_fresh_values():
    calls = []
    result = search(lambda x: calls.append((x, noisy_bowl(x))) or calls[-1][1])
    assert bowl(result.x) < 0.05 and result.nfev == len(calls) <= 3000
    fresh = [value for x, value in calls if (x == result.x).all()]
    assert len(fresh) > 100 and result.fun == pytest.approx(np.mean(fresh))
    assert result.stderr == pytest.approx(len(fresh) ** -0.5, rel=0.5)


@pytest.mark.parametrize("shared", [False, True])
@pytest.mark.slow
def test_the_standard_error_is_calibrated_even_if_a_batch_shares_its_noise(shared):
    fun = (lambda x: bowl(x) + np.random.normal()) if shared else noisy_bowl
    results = [search(fun, vectorized=True, max_evals=900, seed=seed) for seed in range(30)]
    scores = np.array([(result.fun - bowl(result.x)) / result.stderr for result in results])
    assert abs(scores.mean()) < 0.6 and 0.6 < scores.std() < 1.5


@pytest.mark.parametrize("budget", [1, 2, 5, 12, 30, 101])
def test_any_budget_gives_a_result_within_it(budget):
    fun = Counted()
    result = search(fun, max_evals=budget)
    assert result.nfev == fun.calls <= budget and abs(result.fun - bowl(result.x)) < 4


def test_noise_that_vanishes_at_the_minimum_does_not_limit_the_precision():
    result = search(lambda x: bowl(x) * np.random.lognormal(sigma=0.3))
    assert bowl(result.x) < 1e-12


@pytest.mark.parametrize(
    ("constraint", "best"),
    [
        (LinearConstraint([1, 1, 1], -np.inf, -0.1), CENTRE - 1),
        (LinearConstraint([1, 1, 1], -0.1, -0.1), CENTRE - 1),
        (NonlinearConstraint(np.linalg.norm, 0, 1), CENTRE / np.linalg.norm(CENTRE)),
        (
            NonlinearConstraint(lambda x: np.linalg.norm(x - CENTRE), 1, np.inf),
            CENTRE + np.eye(3)[0],
        ),
    ],
)
@pytest.mark.slow
def test_constraints_hold_at_the_answer(constraint, best):
    result = search(constraints=constraint, max_evals=6000)
    assert result.success and result.constr_violation < 1e-6
    assert bowl(result.x) == pytest.approx(bowl(best), abs=0.3)


def test_constraints_that_cannot_hold_are_reported():
    beyond = LinearConstraint([1, 0, 0], 6, 7)
    result = search(constraints=beyond, integrality=True, max_evals=None, restarts=0)
    assert not result.success and result.constr_violation == 1


@pytest.mark.parametrize("whole", [[True, True, True], [True, False, True]])
def test_whole_numbers_are_scored_again_and_again(whole):
    result = search(lambda x: bowl(x) + np.random.normal() / 2, integrality=whole)
    assert result.x == pytest.approx(np.where(whole, CENTRE.round(), CENTRE), abs=0.2)
    assert result.stderr > 0.01


def test_failed_calls_are_left_out_of_the_mean():
    result = search(lambda x: noisy_bowl(x) if np.random.rand() < 0.8 else math.nan)
    assert abs(result.fun - bowl(result.x)) < 4 * result.stderr < 1


def test_a_function_that_always_fails_is_an_error():
    with pytest.raises(FloatingPointError, match="NaN or infinite"):
        search(lambda x: math.nan, max_evals=200)


def test_the_fresh_values_are_not_smoothed():
    result = search(lambda x, mu: noisy_bowl(x) + 1000 * mu, mu=1.0)
    assert abs(result.fun - bowl(result.x)) < 4 * result.stderr


def test_workers_draw_noise_of_their_own():
    result = search(workers=2, max_evals=600)
    assert bowl(result.x) < 0.5 and 0.1 < result.stderr < 0.4


@pytest.mark.parametrize(
    ("limit", "message"),
    [
        ({"target": 2.0}, "target"),
        ({"callback": lambda so_far: so_far.nfev > 300}, "callback"),
        ({"restarts": 1}, "settled"),
        ({"max_time": 0.3}, "max_time"),
    ],
)
def test_every_ending_gives_fresh_values(limit, message):
    result = search(lambda x: time.sleep(1e-4) or noisy_bowl(x), max_evals=10**6, **limit)
    assert message in result.message and abs(result.fun - bowl(result.x)) < 4 * result.stderr


def test_an_interrupted_search_resumes_to_the_same_result(tmp_path):
    whole = search(Counted(), max_evals=600)
    for last, checks in ((100, 5), (whole.nfev - 5, 25)):  # the calls that check the function
        options = {"max_evals": 600, "checkpoint": tmp_path / str(last)}
        with pytest.raises(KeyboardInterrupt) as stop:
            search(Counted(last=last), **options)
        assert stop.value.result.nfev == last and math.isnan(stop.value.result.stderr)
        fun = Counted(last - checks)
        resumed = search(fun, **options)
        assert (resumed.x == whole.x).all() and resumed.nfev == whole.nfev
        assert resumed.fun == whole.fun


def test_a_finished_search_is_recalled_or_goes_on(tmp_path):
    first = search(checkpoint=tmp_path / "a", max_evals=500)
    for budget in (500, 100):
        again = search(checkpoint=tmp_path / "a", max_evals=budget)
        assert (again.fun, again.stderr, again.nfev) == (first.fun, first.stderr, first.nfev)
    fun = Counted()
    longer = search(fun, checkpoint=tmp_path / "a")
    assert longer.nfev == first.nfev + fun.calls - 25 <= 3000 and longer.stderr < first.stderr


def test_a_path_that_cannot_be_retraced_keeps_its_answer_and_its_budget(tmp_path):
    first = search(checkpoint=tmp_path / "a", max_evals=2000)
    with contextlib.closing(sqlite3.connect(tmp_path / "a")) as file, file:
        file.execute("UPDATE search SET choices = json_set(choices, '$.first', 30)")
    with pytest.warns(UserWarning, match="cannot retrace"):
        again = search(checkpoint=tmp_path / "a", max_evals=first.nfev)
        longer = search(checkpoint=tmp_path / "a", max_evals=first.nfev + 200)
    assert (again.x == first.x).all() and (again.fun, again.nfev) == (first.fun, first.nfev)
    assert first.nfev < longer.nfev <= first.nfev + 200
    assert (longer.x != first.x).any() and bowl(longer.x) < bowl(first.x) + 0.3


def test_a_checkpoint_of_another_function_or_mode_is_refused(tmp_path):
    search(checkpoint=tmp_path / "a", max_evals=100)
    with pytest.raises(ValueError, match="differs in fun"):
        search(lambda x: noisy_bowl(x) + 100, checkpoint=tmp_path / "a")
    with pytest.raises(ValueError, match="differs in noisy"):
        search(checkpoint=tmp_path / "a", noisy=False)


@pytest.mark.parametrize("options", [{}, {"integrality": [True, False, True]}, {"target": 5.0}])
def test_unannounced_noise_gets_one_warning_within_the_budget(options):
    fun = Counted()
    with pytest.warns(UserWarning, match="noisy=True") as seen:
        result = search(fun, noisy=False, max_evals=200, **options)
    assert len(seen) == 1 and result.nfev == fun.calls <= 200


def test_rounding_is_not_taken_for_noise():
    result = search(lambda x: bowl(x) * (1 + 1e-7 * np.random.normal()), noisy=False, max_evals=99)
    assert result.stderr is None


def test_a_good_x0_is_kept():
    def truth(x):
        return -np.exp(-10 * ((x - 1) ** 2).sum())

    random, start = np.random.default_rng(0), np.full(3, 1.1)
    options = {"bounds": [(-5, 5)] * 3, "noisy": True, "numpy": True, "seed": 0}
    for budget in (100, 2000):
        found = minimize(
            lambda x: truth(x) + random.normal(0, 0.01), start, max_evals=budget, **options
        )
        assert truth(found.x) <= truth(start)
    assert truth(found.x) < -0.99


@pytest.mark.parametrize("best", [1, 3])
def test_a_failure_rate_is_lowered_further_than_by_random_search(best):
    def rate(x):
        return 0.32 - 0.3 * np.exp(-((x - best) ** 2).sum(-1) / 8)

    random, ours, theirs = np.random.default_rng(0), [], []
    options = {"bounds": [(-5, 5)] * 3, "noisy": True, "numpy": True, "vectorized": True}
    for seed in range(9):
        found = minimize(
            lambda x: 1.0 * random.binomial(1, rate(x)), max_evals=3000, seed=seed, **options
        )
        points = random.uniform(-5, 5, (60, 3))
        ours.append(rate(found.x))
        theirs.append(rate(points[random.binomial(50, rate(points)).argmin()]))
    assert np.median(ours) < np.median(theirs)


def test_a_checkpoint_is_refused_if_only_its_answer_has_changed(tmp_path):
    first = search(checkpoint=tmp_path / "a", max_evals=1000)
    with pytest.raises(ValueError, match="another problem"):
        search(
            lambda x: noisy_bowl(x) + 5 * (abs(x - first.x).max() < 0.1),
            checkpoint=tmp_path / "a",
            max_evals=1000,
        )
