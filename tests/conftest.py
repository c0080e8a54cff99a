import os
from unittest import mock

import pytest
import torch
from hypothesis import settings

from torch_scbo._methods.sustained import first_spread

settings.register_profile("seeded", derandomize=True, max_examples=30, deadline=None, database=None)
settings.load_profile("seeded")
torch.set_num_threads(1)
os.environ["OMP_NUM_THREADS"] = "1"  # for the processes that tests start


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


@pytest.fixture(scope="module")
def fixed_first_swarm():
    """The first step scores the particles that were shown before it, however poor they are."""
    with mock.patch.object(first_spread, "_TRIES", 0):
        yield
