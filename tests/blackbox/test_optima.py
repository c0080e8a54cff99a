"""Losses that mislead a careless spread: `BlackBoxLoss` ends at their optima all the same."""

import pytest
import torch
from torch import nn

from torch_scbo import BlackBoxLoss

from .helpers import errors, fitted, gradient

pytestmark = pytest.mark.slow


def trained(model, criterion, x, steps, lr, *args):
    optimizer = torch.optim.Adam(model.parameters(), lr)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    for _ in range(steps):
        optimizer.zero_grad()
        criterion(model(x), *args).backward()
        optimizer.step()
        schedule.step()
    return model(x).detach()


def test_a_fee_beside_a_smooth_cost():
    """The mean is level² + 1 + 6 Φ(−level), which is least where 2 level = 6 φ(level)."""
    criterion = BlackBoxLoss(lambda level, y: (level - y) ** 2 + 6.0 * (level < y))
    found = fitted(lambda level: criterion(level.expand(256), torch.randn(256)))
    assert found == pytest.approx([0.839], abs=0.05)


@pytest.mark.parametrize(("unit", "origin"), [(1, 0), (1, -0.5), (100, 300)])
@pytest.mark.parametrize("per_sample", [False, True])
def test_a_lone_threshold(per_sample, unit, origin):
    def wrong(threshold):
        mistakes = ((scores > threshold) != labels).float()
        return mistakes if per_sample else mistakes.mean()

    labels, criterion = torch.rand(2000) < 0.27, BlackBoxLoss(wrong)
    scores = origin + unit * (0.5 * torch.randn(2000) + 1.2 * labels - 1.2).sigmoid()
    rows = 2000 if per_sample else 1
    (found,) = fitted(lambda t: criterion(t.expand(rows)), [origin + unit / 2], 150, 0.01 * unit)
    assert wrong(found).mean() < min(wrong(score).mean() for score in scores) + 0.01


@pytest.mark.parametrize("shape", [(4,), (1, 4)])
@pytest.mark.parametrize("start", [(10.0, 12, 24, 28), (18.0, 20, 28, 30)])
def test_pixel_coordinates(start, shape):
    def rectangle(corners):
        image, (top, left, bottom, right) = torch.zeros(32, 32), corners.flatten().int().tolist()
        image[top:bottom, left:right] = 1
        return image

    target = rectangle(torch.tensor([6, 9, 20, 26]))
    criterion = BlackBoxLoss(lambda corners: (rectangle(corners) != target).sum())
    found = fitted(lambda corners: criterion(corners.view(shape)), start, 200, 0.4)
    assert (rectangle(torch.tensor(found)) != target).sum() <= 17  # one row


def test_a_steep_wall():
    criterion = BlackBoxLoss(lambda x: (40 * x).exp() - 40 * x)
    assert fitted(lambda x: criterion(x.expand(32)), [-0.5]) == pytest.approx([0], abs=0.002)


def test_rows_that_all_reach_one_optimum_stay_there():
    """Their gaps shrink to rounding errors and then to 0, which must not upset the spread."""
    criterion = BlackBoxLoss(lambda x: (1 - (-3 * (x - 0.4)).exp()).square().sum(1), seed=0)
    x = nn.Parameter(0.6 + 0.02 * torch.randn(32, 3))
    optimizer, losses = torch.optim.Adam([x], 0.01), []
    for _ in range(800):
        optimizer.zero_grad()
        (loss := criterion(x)).backward()
        optimizer.step()
        losses.append(loss.item())
    assert max(losses[300:]) < 1e-10


def test_probabilities_under_a_clamp():
    labels = torch.tensor([0] * 90 + [1] * 9 + [2])[:, None]
    criterion = BlackBoxLoss(lambda p: -p.gather(1, labels).clamp(min=1e-9).log())
    logits = fitted(lambda z: criterion(z.softmax(0).expand(100, 3)), [0.0] * 3, lr=0.1)
    shares = torch.tensor([0.9, 0.09, 0.01])
    assert (
        criterion(torch.tensor(logits).softmax(0).expand(100, 3)) < -1.005 * shares @ shares.log()
    )


def test_a_column_with_no_effect_spoils_no_other_and_comes_back():
    x, model = torch.randn(64, 3), nn.Linear(3, 3)
    criterion = BlackBoxLoss(lambda out, mask: ((out - x).square() * mask).sum(1))
    for mask in torch.tensor([[1.0, 1, 0], [1, 1, 1]]):
        assert ((trained(model, criterion, x, 200, 0.1, mask) - x) * mask).abs().max() < 0.01


def test_a_solved_column_stays_solved():
    x, criterion = torch.randn(128, 3), BlackBoxLoss(lambda out, y: ((out - y).abs() > 0.5).float())
    y = x + torch.randn(128, 3) * torch.tensor([0.01, 0.3, 0.3])
    found = trained(nn.Linear(3, 3), criterion, x, 600, 0.03, y)
    assert criterion(found, y) < criterion(x, y) + 0.02


def test_a_map_of_pixels_with_a_rare_class():
    mask = torch.rand(8, 1, 20, 20) < 0.1
    x, criterion = mask + 0.2 * torch.randn(mask.shape), BlackBoxLoss(lambda o: (o > 0) != mask)
    assert criterion(trained(nn.Conv2d(1, 1, 3, padding=1), criterion, x, 200, 0.05)) < 0.02


def test_a_solver_that_refuses_negative_costs_teaches_as_well_as_one_that_does_not():
    def chosen_cost(guess, is_strict):
        if is_strict and (guess < 0).any():
            raise ValueError
        return cost.gather(1, guess.topk(3, largest=False).indices).sum(1)

    def result(is_strict):
        torch.manual_seed(0)
        model = nn.Sequential(nn.Linear(4, 12), nn.Softplus())
        criterion = BlackBoxLoss(chosen_cost, catch=ValueError)
        return criterion(trained(model, criterion, x, 300, 0.05, is_strict), is_strict)

    x = torch.randn(256, 4)
    cost = (x @ torch.randn(4, 12) / 2).exp()
    assert result(True) < 1.02 * result(False) < 1.1 * chosen_cost(cost, False).mean()


def test_a_ranking_pushes_no_common_way():
    def reciprocal_rank(scores):
        return 1 / (scores >= scores[0]).sum()

    criterion, scores = BlackBoxLoss(reciprocal_rank, maximize=True), torch.randn(16)
    found = sum(gradient(criterion, scores) for _ in range(10))
    assert found[0] < 0
    assert found.sum().abs() < 1e-5 * found.abs().sum()


def test_outputs_of_two_scales_warn():
    criterion, labels = BlackBoxLoss(errors), torch.randint(3, (32,))
    with pytest.warns(UserWarning, match="a criterion for each"):
        for scale in [1, 100] * 25:
            gradient(criterion, scale * torch.randn(32, 3), labels)
