"""Real gloo processes on loopback. Each team runs every scenario once, for all tests."""

import functools
import tempfile
from pathlib import Path

import pytest
import torch
import torch.multiprocessing as mp

from tests.helpers import assert_same, logged

from . import ranks

pytestmark = pytest.mark.xdist_group("distributed")
sizes = pytest.mark.parametrize("size", [2, pytest.param(3, marks=pytest.mark.slow)])


@pytest.fixture(scope="module")
def team():
    context = mp.get_context("forkserver")
    context.set_forkserver_preload(["torch._dynamo", ranks.__name__])  # once, and not in each rank

    @functools.cache
    def results(size):
        folder = Path(root) / str(size)
        folder.mkdir()
        workers = [context.Process(target=ranks.main, args=(r, size, folder)) for r in range(size)]
        for worker in workers:
            worker.start()
        for worker in workers:
            worker.join(240)
            worker.kill()
        return [torch.load(folder / f"{rank}.pt") | {"folder": folder} for rank in range(size)]

    with tempfile.TemporaryDirectory() as root:
        yield results


def close(ours, theirs):
    torch.testing.assert_close(ours, theirs, rtol=0, atol=1e-8)


@sizes
@pytest.mark.parametrize("shard", ["particles", "data"])
@pytest.mark.parametrize("case", ranks.CASES)
def test_ranks_match_one_process(team, size, shard, case):
    alone = ranks.Run(case, shard).train(2 * ranks.HALF)
    results = [result[case, shard] for result in team(size)]
    for result in results:
        close({**result, "particles": None}, {**alone, "particles": None})
    shares = [result["particles"] for result in results]
    close(torch.cat(shares) if shard == "particles" else shares[-1], alone["particles"])


@pytest.mark.slow
@pytest.mark.parametrize("case", ranks.CASES)
def test_a_checkpoint_resumes_on_another_number_of_ranks(team, case):
    truth = ranks.Run(case).train(2 * ranks.HALF)
    resumed = ranks.Run(case, seed=9)
    resumed.load(team(3)[2][case, "saved"])
    close(resumed.train(ranks.HALF), truth)
    for size in (2, 3):
        close(team(size)[1][case, "resumed"]["model"], truth["model"])


@sizes
def test_one_rank_s_error_reaches_all_and_spoils_nothing(team, size):
    for rank, result in enumerate(team(size)):
        assert ("simulator crashed" if rank == 1 else "another rank") in result["error"]
        close(result["after error"]["model"], ranks.Run("pairs").train(5)["model"])


@sizes
@pytest.mark.parametrize(
    ("mistake", "cure"),
    [
        ("own batches", 'shard="data"'),
        ("lone edit", "on every rank"),
        ("lone checkpoint", "call it on every rank"),
        ("ddp without a group", "pass process_group"),
        ("too few", "too few"),
        ("own options", "same options"),
    ],
)
def test_mistakes_raise_on_every_rank(team, size, mistake, cure):
    assert all(cure in result[mistake] for result in team(size))


def test_a_ddp_wrapped_model_trains_as_the_bare_one(team):
    close(team(2)[1]["ddp"]["model"], ranks.Run("pairs", "data").train(5)["model"])


@sizes
def test_the_whole_swarm_is_logged_once(team, size):
    logs = team(size)[0]["folder"] / "logs"
    assert len(list(logs.iterdir())) == 1
    spread = ranks.Run("paper").train(3)["spread"]
    assert logged(logs)[0]["swarm/spread"][3] == pytest.approx(float(spread))


@sizes
def test_a_killed_rank_ends_the_others(team, size):
    assert all(result["killed"] for result in team(size)[:-1])


@sizes
def test_samplewise_particles_match_one_process(team, size):
    alone = ranks.SamplewiseRun().train(10)
    for result in team(size):
        close(result["samplewise"]["particles"], alone)
    resumed = ranks.SamplewiseRun(seed=9)
    resumed.load(result["samplewise"]["saved"])
    close(resumed.train(5), alone)


@sizes
def test_samplewise_data_ranks_score_the_whole_batch_and_move_alike(team, size):
    first, *others = (result["samplewise"]["data"] for result in team(size))
    close(first[0]["loss"], ranks.SamplewiseRun().closure().mean().detach())
    for other in others:
        assert_same(other, first)


def test_samplewise_data_ranks_minimise_the_mean_of_their_losses(team):
    first, second = (result["samplewise"] for result in team(2))
    assert first["mean"].sum().item() == pytest.approx(0.5, abs=0.01)
    assert first["trained"]["loss"] < first["data"][0]["loss"] / 3
    assert_same([second["mean"], second["trained"]], [first["mean"], first["trained"]])


@sizes
def test_ranks_that_round_at_random_keep_the_same_weights(team, size):
    first, *others = (result["samplewise"]["rounded"] for result in team(size))
    assert all(torch.equal(first, other) for other in others)


@sizes
def test_a_samplewise_step_makes_four_collective_calls(team, size):
    assert team(size)[0]["samplewise"]["collectives"] == [4] * 10


@sizes
def test_samplewise_mistakes_raise_on_every_rank(team, size):
    for rank, result in enumerate(result["samplewise"] for result in team(size)):
        assert ("no losses" if rank else "another rank") in result["error"]
        assert ("no losses" if rank else "another rank") in result["failed particle"]
        assert 'shard="data"' in result["own batches"]
        assert "skip a layer" in result["skipped"]
        assert "not finite" in result["nan"]


@sizes
def test_ddp_averages_the_gradients_of_a_black_box_loss(team, size):
    for result in team(size):
        torch.testing.assert_close(result["black box"], torch.full((2,), 1.0 - size))
