"""Runs `tests/accelerator/` on each accelerator at hand, and on a stand-in for one."""

import os
import subprocess
import sys

import pytest
import torch

from tests.accelerator import stand_in
from tests.helpers import ROOT

AVAILABLE = {
    stand_in.NAME: stand_in.is_available(),
    "cuda": torch.cuda.is_available(),
    "mps": torch.backends.mps.is_available(),
}


@pytest.mark.parametrize("device", AVAILABLE)
@pytest.mark.parametrize("part", ["not slow", pytest.param("slow", marks=pytest.mark.slow)])
def test_on(device, part):
    if not AVAILABLE[device]:
        pytest.skip(f"there is no {device} device here")
    command = [sys.executable, "-m", "pytest", "-q", "-m", part, "tests/accelerator"]
    environment = os.environ | {"DEVICE": device}
    done = subprocess.run(command, cwd=ROOT, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
