import re
import subprocess
import sys

import pytest
import torch

from tests.helpers import ROOT, train
from torch_scbo import SCBO


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="it forks")
def test_training_goes_on_without_any_one_of_them():
    command = [sys.executable, "-m", "tests.common.hidden_names"]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stderr
    assert int(done.stdout) == 31


def test_they_stand_in_one_module():
    files = (ROOT / "torch_scbo").rglob("*.py")
    private = re.compile(r"\btorch(\.\w+)*\._[a-zA-Z]")
    assert [f.name for f in files if private.search(f.read_text("utf-8"))] == ["private.py"]


def test_steps_use_up_no_references_to_none():
    x = torch.nn.Parameter(torch.ones(2))
    optimizer, counts = SCBO([x], 4), []
    for _ in range(2):
        train(optimizer, x.sum, 300)
        counts.append(sys.getrefcount(None))
    assert counts[1] > counts[0] - 300


@pytest.mark.slow
def test_a_seed_s_result_does_not_depend_on_an_earlier_vmap():
    script = """
import torch, torch_scbo
def train():
    torch.manual_seed(0)
    model, x, y = torch.nn.Linear(16, 10), torch.randn(128, 16), torch.randint(10, (128,))
    optimizer = torch_scbo.SCBO(model.parameters(), method="paper", seed=0)
    optimizer.step(lambda: torch.nn.functional.nll_loss(model(x).log_softmax(1), y))
    return optimizer.particles
first = train()
torch.vmap(torch.sin)(torch.ones(2))
assert torch.equal(first, train())
"""
    subprocess.run([sys.executable, "-c", script], cwd=ROOT, check=True)
