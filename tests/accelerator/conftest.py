"""These tests run in a process of their own for each device: see `tests/test_accelerators.py`."""

import contextlib
import os

import pytest
import torch

DEVICE = os.environ.get("DEVICE")
collect_ignore_glob = [] if DEVICE else ["*"]


@pytest.fixture(scope="session")
def accelerator():
    if DEVICE != "standin":
        return torch.zeros((), device=DEVICE).device
    from . import stand_in

    return stand_in.install()


@pytest.fixture
def device(accelerator):
    torch.manual_seed(0)
    return accelerator


@pytest.fixture(params=["named", pytest.param("default", marks=pytest.mark.slow)])
def any_default(request, device):
    """Runs a test twice: with the CPU as torch's default device, and with the accelerator."""
    with device if request.param == "default" else contextlib.nullcontext():
        yield


@pytest.fixture
def tf32():
    before, torch.backends.cuda.matmul.allow_tf32 = torch.backends.cuda.matmul.allow_tf32, True
    yield
    torch.backends.cuda.matmul.allow_tf32 = before
