"""`minimize` for slow functions: its workers and its checkpoint."""

import contextlib
import multiprocessing
import os
import random
import shutil
import signal
import sqlite3
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch

from tests.helpers import FIXTURES, ROOT
from torch_scbo import minimize, smoothing

from .long_search import fun, search

BOX = [(-5, 5)] * 2


def outcome(result):
    return result.x.tolist(), result.fun, result.nfev, result.message, result.minima.tolist()


def counting(calls, most=None, error=KeyboardInterrupt):
    def counted(*args):
        if len(calls) == most:
            raise error
        calls.append(args)
        return fun(args[0], args[-1])

    return counted


def process_id(x):
    time.sleep(0.01)
    return os.getpid()


def die(x):
    os._exit(3)


def sleep_or_fail(x, failing):
    if not x.equal(failing):
        time.sleep(600)
    raise ZeroDivisionError


@pytest.mark.filterwarnings("ignore:.*fun is noisy")  # as a process id is
def test_a_pool_gives_the_serial_result_from_other_processes():
    options = {"bounds": BOX, "args": (1,), "max_evals": 700, "seed": 0}
    assert outcome(minimize(fun, workers=2, **options)) == outcome(minimize(fun, **options))
    assert minimize(process_id, bounds=BOX, max_evals=20, workers=2).fun != os.getpid()
    assert not multiprocessing.active_children()


@pytest.mark.parametrize("vectorized", [False, True])
def test_batches_fill_the_users_pool(vectorized):
    sizes = []

    class Pool(ThreadPoolExecutor):
        def map(self, function, items):
            sizes.append(len(items))
            return super().map(function, items)

    def sphere(x):
        return (x - 1).square().sum(-1)

    with Pool(32) as pool:
        options = {"workers": pool.map, "vectorized": vectorized, "seed": 0}
        result = minimize(sphere, bounds=BOX, max_evals=3000, **options)
    assert result.x.tolist() == pytest.approx([1, 1], abs=1e-5)
    assert sum(sizes) / sum(size + -size % 32 for size in sizes) > 0.9


def test_a_worker_that_dies_ends_the_search():
    with pytest.raises(RuntimeError, match="a worker process died"):
        minimize(die, bounds=BOX, max_evals=100, workers=2)


def test_a_workers_error_arrives_and_ends_the_other_workers():
    seen, options = [], {"bounds": BOX, "max_evals": 100, "seed": 0}
    minimize(lambda x: seen.append(x) or 0, **options)
    with pytest.raises(ZeroDivisionError):
        minimize(sleep_or_fail, args=(seen[0],), workers=2, **options)
    assert not multiprocessing.active_children()


def test_smoothing_is_not_silently_lost_on_workers():
    with smoothing(0.1), pytest.raises(ValueError, match="move it into fun"):
        minimize(torch.sum, bounds=BOX, max_evals=10, workers=2)


@pytest.mark.slow
def test_a_killed_process_resumes_to_the_same_result(tmp_path):
    path, calls = tmp_path / "search.db", []
    killed = subprocess.run(
        [sys.executable, "-m", "tests.minimize.long_search", path, "333"], cwd=ROOT
    )
    assert killed.returncode == -signal.SIGKILL
    assert outcome(search(path, counting(calls))) == outcome(search(None))
    assert 900 - 333 < len(calls) <= 900 - 333 + 8 + 2  # a batch is 8 points, and two are checked


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"mu": 0.1}, {"dtype": torch.float32, "x0": [0, 0, 0]}])
def test_interruptions_lose_no_evaluation(tmp_path, options):
    path, calls = tmp_path / "search.db", []
    for most in (0, 3, 200, 411):
        with pytest.raises(KeyboardInterrupt):
            search(path, counting(calls, most), **options)
    assert search(path, counting(calls), max_time=0, **options).message == "max_time was reached"
    expected = search(None, counting([]), **options)
    assert outcome(search(path, counting(calls), **options)) == outcome(expected)
    assert len(calls) == 900 + 2 * 4  # each resumption checks two stored points


@pytest.mark.slow
def test_the_file_keeps_a_drawn_seed_and_allows_a_larger_budget(tmp_path):
    first, calls = search(tmp_path / "a", seed=None, max_evals=100), []
    assert outcome(search(tmp_path / "a", seed=None, max_evals=100)) == outcome(first)
    longer = search(tmp_path / "a", counting(calls), seed=None, max_evals=2000)
    assert (longer.nfev, len(calls)) == (2000, 1902)


@pytest.mark.parametrize(
    ("changes", "differs"),
    [
        ({"bounds": [(-5, 6)] * 3}, "bounds"),
        ({"seed": 1}, "seed"),
        ({"x0": [0, 0, 0]}, "x0"),
        ({"integrality": None}, "integrality"),
        ({"args": (1.4,)}, "fun, args"),
        ({"fun": lambda x, shift: x.sum()}, "fun, args"),
        ({"constraints": ()}, "fun, args or constraints"),
        ({"constraints": {"type": "eq", "fun": lambda x: 1 - x[2]}}, "fun, args or constraints"),
    ],
)
def test_another_problems_file_is_refused_unchanged(tmp_path, changes, differs):
    search(tmp_path / "a", max_evals=50)
    before = (tmp_path / "a").read_bytes()
    with pytest.raises(ValueError, match=f"another problem: it differs in {differs}"):
        search(tmp_path / "a", **changes)
    assert (tmp_path / "a").read_bytes() == before


def hollow(x):
    return 100 * (1 - x.norm()).relu()


@pytest.mark.slow
@pytest.mark.parametrize("budget", [200, 300, 900])
@pytest.mark.parametrize("in_fun", [True, False])
def test_a_change_near_the_optimum_alone_is_refused(tmp_path, budget, in_fun):
    def run(weight, **options):
        rule = {"type": "ineq", "fun": lambda x: 1 - (not in_fun) * weight * hollow(x)}
        options |= {"bounds": [(-5, 5)] * 3, "constraints": rule, "checkpoint": tmp_path / "a"}
        minimize(lambda x: x @ x + in_fun * weight * hollow(x), seed=1, **options)

    run(0, max_evals=300)
    before = (tmp_path / "a").read_bytes()
    with pytest.raises(ValueError, match="another problem") as caught:
        run(1, max_evals=budget)
    assert (tmp_path / "a").read_bytes() == before and not hasattr(caught.value, "result")


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_rounding_that_depends_on_the_batch_is_no_change(tmp_path, dtype):
    def single(x):
        return ((x - 0.3).abs().sum(1) + 1e-7 * (len(x) > 1)).float()

    options = {"bounds": BOX, "vectorized": True, "dtype": dtype, "checkpoint": tmp_path / "a"}
    assert [minimize(single, max_evals=n, **options).nfev for n in (900, 950)] == [900, 950]


def test_a_larger_budget_keeps_a_smoothed_path(tmp_path):
    def smooth(x, mu):
        return (x * x + mu * mu).sqrt().sum()

    options = {"bounds": BOX, "mu": 0.1, "seed": 1}
    for budget in (1, 4, 100, 203):
        result = minimize(smooth, max_evals=budget, checkpoint=tmp_path / "a", **options)
    assert outcome(result) == outcome(minimize(smooth, max_evals=203, **options))


def fragile(x, shift):
    if (x[..., 0] < 0).any():
        raise SolverError(3, "mesh folded")
    return (x - shift).square().sum(-1)


@pytest.mark.parametrize("options", [{}, {"vectorized": True}, {"workers": 2}])
def test_a_caught_failure_counts_as_the_worst_value(options):
    options |= {"bounds": BOX, "args": (-1,), "max_evals": 1500, "seed": 0}
    result = minimize(fragile, catch=SolverError, **options)
    assert result.x.tolist() == pytest.approx([0, -1], abs=0.05)
    with pytest.raises(FloatingPointError, match="a type in catch"):
        minimize(
            fragile, catch=SolverError, **options | {"bounds": [(-2, -1)] * 2, "max_evals": 50}
        )


def test_a_constraint_may_fail_too_even_for_the_whole_first_swarm(tmp_path):
    rule = {"type": "ineq", "fun": lambda x: 1 - fragile(x, 1)}
    options = {
        "bounds": [(-40, 2), (-2, 2)],
        "constraints": rule,
        "catch": (SolverError,),
        "seed": 0,
    }
    for budget in (2000, 4000):
        result = minimize(
            torch.sum, [-30, 0], max_evals=budget, checkpoint=tmp_path / "a", **options
        )
    assert result.x.tolist() == pytest.approx([1 - 0.5**0.5] * 2, abs=1e-3)


@pytest.mark.filterwarnings("ignore:.*fun is noisy")
def test_a_noisy_function_resumes(tmp_path):
    random = np.random.default_rng(0)
    for budget in (50, 100):
        result = search(tmp_path / "a", lambda x, a: fun(x, a) + random.normal(), max_evals=budget)
    assert result.nfev == 100


def edit(path, statement):
    with contextlib.closing(sqlite3.connect(path)) as file, file:
        file.execute(statement)


def test_a_foreign_damaged_or_newer_file_is_refused(tmp_path):
    search(tmp_path / "newer", max_evals=300)
    (tmp_path / "cut").write_bytes((tmp_path / "newer").read_bytes()[:9000])
    (tmp_path / "text").write_text("the user's notes")
    for name in ("cut", "text", "no/folder"):
        with pytest.raises(ValueError, match="cannot use the checkpoint"):
            search(tmp_path / name)
    assert (tmp_path / "text").read_text() == "the user's notes"
    edit(tmp_path / "newer", "UPDATE search SET format = 99")
    with pytest.raises(ValueError, match="upgrade"):
        search(tmp_path / "newer")


def test_a_path_that_cannot_be_retraced_keeps_its_evaluations(tmp_path):
    first, calls = search(tmp_path / "a", max_evals=400), []
    edit(tmp_path / "a", "UPDATE search SET choices = json_set(choices, '$.first', 12)")
    with pytest.warns(UserWarning, match="cannot retrace"):
        result = search(tmp_path / "a", counting(calls), max_evals=420)
    assert (result.nfev, len(calls)) == (420, 22)
    assert result.fun == first.fun


@pytest.mark.filterwarnings("ignore:.*cannot retrace")  # as on another processor
def test_a_format_1_file_opens_whole(tmp_path):
    path, calls = shutil.copy(FIXTURES / "v1_search.db", tmp_path), []
    result = search(path, counting(calls), max_evals=40)
    assert (result.nfev, len(calls)) == (40, 2)
    assert result.fun == pytest.approx(float(fun(result.x, 1.3))) == pytest.approx(5.6276179)


@pytest.mark.filterwarnings("ignore:.*cannot retrace")
@pytest.mark.parametrize("noisy", [False, True])
def test_a_format_2_file_opens_whole(noisy, tmp_path):
    path, calls = shutil.copy(FIXTURES / f"v2_search{'_noisy' * noisy}.db", tmp_path), []
    result = search(path, counting(calls), max_evals=40, noisy=noisy)
    assert (result.nfev, len(calls)) == ((34, 11) if noisy else (40, 2))
    assert (
        result.fun
        == pytest.approx(float(fun(result.x, 1.3)))
        == pytest.approx(4.0109419 if noisy else 5.6276179)
    )


def load_and_score(x, flat, view, calls):
    """It writes to one tensor, and reads another that shares its memory."""
    flat.copy_(x)
    time.sleep(0.001)
    with calls.get_lock():
        calls.value += 1
    return (view - 0.5).square().sum()


@pytest.mark.slow
@pytest.mark.parametrize("method", multiprocessing.get_all_start_methods())
def test_each_worker_has_its_own_tensors(method):
    flat, usual = torch.zeros(3, dtype=torch.float64), multiprocessing.get_start_method()
    multiprocessing.set_start_method(method, force=True)
    try:
        calls = multiprocessing.Value("i")
        options = {"bounds": [(-2, 2)] * 3, "args": (flat, flat[:], calls), "seed": 0}
        result = minimize(load_and_score, max_evals=200, workers=2, **options)
    finally:
        multiprocessing.set_start_method(usual, force=True)
    assert calls.value == 200 and not flat.any() and not flat.is_shared()
    assert outcome(result) == outcome(minimize(load_and_score, max_evals=200, **options))


def overwrite(x, tensor):
    return tensor.copy_(x).square().sum()


def test_so_has_each_worker_of_the_users_pool():
    tensor = torch.zeros(3, dtype=torch.float64)
    with multiprocessing.Pool(2) as pool:
        minimize(overwrite, bounds=[(1, 2)] * 3, args=(tensor,), max_evals=20, workers=pool.map)
    assert not tensor.any()


def log_draws(x, path):
    with open(path, "a") as file:
        print(np.random.rand(), random.random(), torch.rand((), dtype=float).item(), file=file)
    return x @ x


def test_workers_draw_their_own_random_numbers_after_resuming_too(tmp_path):
    options = {"bounds": BOX, "args": (tmp_path / "draws",), "checkpoint": tmp_path / "db"}
    minimize(log_draws, max_evals=40, workers=2, **options)
    with multiprocessing.Pool(2) as pool:
        minimize(log_draws, max_evals=80, workers=pool.map, **options)
    draws = (tmp_path / "draws").read_text().split()
    assert len(set(draws)) == len(draws) >= 240


class SolverError(Exception):
    def __init__(self, code, reason):
        super().__init__(f"exit {code}: {reason}")


def fold(x):
    raise SolverError(3, "mesh folded")


def test_an_error_that_cannot_be_unpickled_keeps_its_text():
    with pytest.raises(RuntimeError, match="SolverError: exit 3: mesh folded"):
        minimize(fold, bounds=BOX, max_evals=20, workers=2)


@pytest.mark.slow
@pytest.mark.parametrize("default", [torch.float16, torch.float64])
def test_the_default_dtype_leaves_a_seeds_path_alone(default):
    def path():
        points = []

        def rugged(x):
            points.append(x.tolist())
            return (x * x - 5 * (7 * x).cos()).sum()

        options = {"bounds": [(-5, 5)] * 2, "integrality": [True, False], "xtol": 1e-3}
        minimize(rugged, restarts=4, seed=0, **options)
        return points

    usual = path()
    torch.set_default_dtype(default)
    try:
        assert path() == usual
    finally:
        torch.set_default_dtype(torch.float32)


@pytest.mark.slow
def test_the_default_device_is_the_users_alone(tmp_path):
    def elsewhere(x, shift):
        assert torch.ones(1).is_meta
        return fun(x, shift)

    with torch.device("meta"):
        for budget in (500, 4000):
            result = search(tmp_path / "a", elsewhere, max_evals=budget)
    assert outcome(result) == outcome(search(tmp_path / "a", max_evals=4000))
