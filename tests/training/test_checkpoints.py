import copy
import pickle
import re
import subprocess
import sys

import pytest
import torch

from tests.helpers import FIXTURES, ROOT, assert_same, mlp, regression, snapshot, train
from torch_scbo import SCBO, BlackBox, BlackBoxLoss, ExponentialMu, PolynomialMu, Result
from torch_scbo.functional import l1_loss

from . import resumable


@pytest.mark.slow
def test_a_run_resumes_bit_for_bit_in_a_new_process(tmp_path):
    expected = {}
    for name in resumable.CASES:
        run = resumable.Run(name)
        run.train(5)
        torch.save(run.state_dict(), tmp_path / f"{name}.pt")
        run.train(5)
        expected[name] = [run.outcome()] * 2
    command = [sys.executable, "-m", "tests.training.resumable", str(tmp_path)]
    subprocess.run(command, check=True, cwd=ROOT)
    assert_same(torch.load(tmp_path / "resumed.pt"), expected)


def values_in(saved):
    """Every tensor and number, wherever a format keeps it."""
    if isinstance(saved, dict | list):
        items = saved.values() if isinstance(saved, dict) else saved
        return [value for item in items for value in values_in(item)]
    is_kept = isinstance(saved, torch.Tensor | float)
    return [torch.as_tensor(saved, dtype=torch.float64).float().tolist()] if is_kept else []


@pytest.mark.parametrize(("version", "name"), resumable.FIXTURES)
def test_released_checkpoints_open_whole(version, name):
    saved = torch.load(FIXTURES / f"v{version}_{name}.pt", weights_only=True)
    run = resumable.Run(name)
    run.load_state_dict(saved, ["model", "optimizer", "scheduler"])
    torch.testing.assert_close(run.outcome(), saved["outcome"])
    assert (saved["optimizer"]["format"], saved["scheduler"]["format"]) == (version, 1)
    again = run.optimizer.state_dict()
    swarm = saved["optimizer"]["swarm"]
    if name == "samplewise" and version < 4:  # the run's age has replaced two other factors
        old, new = swarm.pop("pace"), again["swarm"]["step_size"]
        assert (new["age"], new["coherence"]) == (5, old["coherence"])
        assert new["most_progress"] == old["most_progress"] / 4
        for *_, spread in swarm["spreads"]:
            spread.pop("linear_range", None)  # which nothing reads
    kept = values_in(again["swarm"])
    assert [value for value in values_in(swarm) if value not in kept] == []
    assert again["options"] == saved["optimizer"]["options"]
    run.train(1)
    assert run.optimizer.state_dict()["steps"] == 6


@pytest.mark.parametrize(("version", "name"), resumable.FIXTURES)
def test_released_pickles_open_whole(version, name):
    pickled = torch.load(FIXTURES / f"v{version}_{name}_pickled.pt", weights_only=False)
    run, twin = resumable.Run(name), resumable.Run(name)
    run.model, run.optimizer, run.scheduler, saved = pickled.values()
    torch.testing.assert_close(run.outcome(), saved["outcome"])
    twin.load_state_dict(saved, ["model", "optimizer", "scheduler"])
    run.train(3)
    twin.train(3)
    assert_same(run.outcome(), twin.outcome())


@pytest.mark.parametrize("name", resumable.CASES)
def test_a_new_pickle_names_no_private_class(name):
    run = resumable.Run(name)
    run.train(1)
    saved = run.scheduler, BlackBox(abs, workers=2), BlackBoxLoss(l1_loss), Result(0, 0, 0, "")
    names = re.findall(rb"c(torch_scbo[\w.]*\n\w+)", pickle.dumps(saved, protocol=2))
    public = [b"ExponentialMu", b"SCBO", b"BlackBox", b"BlackBoxLoss", b"Result"]
    assert {*names} == {b"torch_scbo.functional\nl1_loss", *(b"torch_scbo\n" + n for n in public)}


def test_a_checkpoint_is_not_changed_by_later_steps():
    model = mlp(3, 4, 1)
    optimizer = SCBO(model.parameters(), 6)
    saved = optimizer.state_dict()
    before = copy.deepcopy(saved["swarm"])
    train(optimizer, regression(model), 2)
    assert_same(saved["swarm"], before)


@pytest.mark.parametrize(
    ("other", "message"),
    [
        (lambda: SCBO(mlp(4, 3).parameters(), 6).state_dict(), "parameter shapes"),
        (lambda: SCBO(mlp(3, 4).parameters(), 8).state_dict(), "num_particles 8"),
        (lambda: SCBO(mlp(3, 4).parameters(), 6, method="paper").state_dict(), "method 'paper'"),
        (lambda: SCBO([{"params": [p]} for p in mlp(3, 4).parameters()], 6).state_dict(), "group"),
        (lambda: {**SCBO(mlp(3, 4).parameters(), 6).state_dict(), "format": 6}, "upgrade"),
        (lambda: {**SCBO(mlp(3, 4).parameters(), 6).state_dict(), "swarm": {}}, "damaged"),
        (lambda: torch.optim.Adam(mlp(3, 4).parameters()).state_dict(), "no format version"),
    ],
)
def test_a_foreign_checkpoint_is_refused_with_nothing_changed(other, message):
    optimizer = SCBO(mlp(3, 4).parameters(), 6, lr=0.5, mu=3)
    before = snapshot(optimizer)
    with pytest.raises(ValueError, match=message):
        optimizer.load_state_dict(other())
    assert_same(snapshot(optimizer), before)
    assert (optimizer.param_groups[0]["lr"], optimizer.mu) == (0.5, 3)


def test_a_foreign_schedule_is_refused():
    optimizer = SCBO(mlp(3, 4).parameters())
    scheduler = ExponentialMu(optimizer, 1)
    with pytest.raises(ValueError, match="PolynomialMu"):
        scheduler.load_state_dict(PolynomialMu(optimizer).state_dict())
    with pytest.raises(ValueError, match="upgrade"):
        scheduler.load_state_dict({**scheduler.state_dict(), "format": 2, "last_epoch": 9})
    assert scheduler.last_epoch == 0


def test_a_result_that_a_release_pickled_opens():
    result = Result([1.0], 2.0, 3, "done")
    released = pickle.dumps(result, 0).replace(b"torch_scbo\n", b"torch_scbo._search.minimize\n")
    assert pickle.loads(released) == result
