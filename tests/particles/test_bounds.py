import contextlib
import copy

import numpy as np
import pytest
import torch
from scipy.optimize import Bounds

from tests.helpers import train
from torch_scbo import SCBO, minimize


def box_of_scbo(bounds, dim):
    x = torch.nn.Parameter(torch.zeros(dim, dtype=torch.float64))
    optimizer, corners = SCBO([x], bounds=bounds), []
    for far in (-99, 99):
        x.data.fill_(far)
        corners.append(optimizer.consensus.tolist())
    return corners


def box_of_minimize(bounds, dim):
    seen = []
    minimize(lambda x: seen.append(x) or -x.norm(), bounds=bounds, max_evals=1000, seed=0)
    return [side.tolist() for side in torch.stack(seen).aminmax(dim=0)]


@pytest.mark.slow
@pytest.mark.parametrize("box_of", [box_of_scbo, box_of_minimize])
@pytest.mark.parametrize(
    ("bounds", "box"),
    [
        ([(0, 1), (2, 3), (4, 4)], [[0, 2, 4], [1, 3, 4]]),
        (np.array([[0, 1], [2, 3], [4, 5]]), [[0, 2, 4], [1, 3, 5]]),
        (torch.tensor([[0, 2, 4], [1, 3, 5]]), [[0, 2, 4], [1, 3, 5]]),
        (zip([0, 2, 4], [1, 3, 5], strict=True), [[0, 2, 4], [1, 3, 5]]),
        (([0, 1, 2], 9), [[0, 1, 2], [9, 9, 9]]),
        ([(-1, 2)], [[-1], [2]]),
        (Bounds([0, 1], [2, 3]), [[0, 1], [2, 3]]),
        ((torch.tensor([0, 1]), torch.tensor([2, 3])), [[0, 1], [2, 3]]),
        ((np.array([0, 2]), np.array([1, 2])), [[0, 2], [1, 2]]),
        (([-5, -4], [5, 5]), [[-5, -4], [5, 5]]),
        (((-5, 5), (-5, 5)), [[-5, -5], [5, 5]]),
        ([[0, 1], [0, 20]], [[0, 0], [1, 20]]),
        ([np.array([0, 9]), np.array([1, 2])], [[0, 1], [9, 2]]),
        ([(-5, 5), (2, 2)], [[-5, 2], [5, 2]]),
    ],
)
def test_every_usual_spelling_means_the_same_to_both(box_of, bounds, box):
    assert box_of(copy.deepcopy(bounds), len(box[0])) == box


def test_none_opens_a_side():
    assert box_of_scbo([(0, None), (None, 1), (None, None)], 3) == [[0, -99, -99], [99, 1, 99]]
    assert box_of_scbo([(0, None), (0, None)], 2) == [[0, 0], [99, 99]]


CORNERS, PAIRS = [[0, 1], [10, 20]], [[0, 10], [1, 20]]


@pytest.mark.parametrize(
    ("box_of", "bounds", "box", "warns"),
    [
        (box_of_scbo, [(0, 1), (10, 20)], CORNERS, True),
        (box_of_minimize, [(0, 1), (10, 20)], PAIRS, False),
        (box_of_minimize, [np.array([0, 1]), np.array([10, 20])], CORNERS, True),
        (box_of_minimize, np.array([[0, 1], [10, 20]]), PAIRS, True),
        (box_of_minimize, [[0, 1], [5, 5]], [[0, 1], [5, 5]], True),
    ],
)
def test_two_valid_readings_keep_the_released_one_and_warn(box_of, bounds, box, warns):
    warning = pytest.warns(UserWarning, match="tuple of two tensors")
    with warning if warns else contextlib.nullcontext():
        assert box_of(bounds, 2) == box


@pytest.mark.slow
@pytest.mark.parametrize("dim", [3, 200])
@pytest.mark.parametrize("options", [{}, {"init": (-1, 1)}, {"method": "paper"}])
def test_equal_bounds_fix_a_parameter(dim, options):
    x, low = torch.nn.Parameter(torch.zeros(dim)), torch.full((dim,), -2.0, dtype=torch.float64)
    high = -low
    low[1] = high[1] = 0.7
    optimizer = SCBO([x], bounds=(low, high), seed=0, **options)
    train(optimizer, lambda: (x - 0.1).square().sum(), 200)
    optimizer.load_state_dict(optimizer.state_dict())
    assert (optimizer.particles[:, 1] == 0.7).all()
    if "method" not in options:
        torch.testing.assert_close(x.data, torch.where(low < high, 0.1, 0.7), atol=0.01, rtol=0)


def test_equal_bounds_fix_a_variable_of_minimize():
    def fun(x):
        return (x - 1).square().sum()

    result = minimize(fun, bounds=[(-5, 5), (2, 2), (-5, 5)], max_evals=1000, seed=0)
    assert result.x.tolist() == pytest.approx([1, 2, 1], abs=1e-4)
    result = minimize(fun, bounds=[(3, 3)] * 3, max_evals=1000)
    assert (result.fun, result.nfev, result.minima.tolist()) == (12, 1, [[3, 3, 3]])
