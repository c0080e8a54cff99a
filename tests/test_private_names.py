import re
import subprocess
import sys
from pathlib import Path

import pytest
import torch

from torch_scbo import SCBO

from .helpers import train

ROOT = Path(__file__).parents[1]


@pytest.mark.skipif(sys.platform != "linux", reason="it forks")
def test_training_goes_on_without_any_one_of_them():
    command = [sys.executable, "-m", "tests.hidden_names"]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stderr
    assert int(done.stdout) == 18


def test_they_stand_in_one_module():
    files = (ROOT / "torch_scbo").rglob("*.py")
    private = re.compile(r"\btorch(\.\w+)*\._[a-zA-Z]")
    assert [f.name for f in files if private.search(f.read_text("utf-8"))] == ["_private.py"]


def test_steps_use_up_no_references_to_none():
    x = torch.nn.Parameter(torch.ones(2))
    optimizer, counts = SCBO([x], 4), []
    for _ in range(2):
        train(optimizer, x.sum, 300)
        counts.append(sys.getrefcount(None))
    assert counts[1] > counts[0] - 300
