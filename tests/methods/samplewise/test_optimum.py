"""The method ends at the closure's optimum, whatever is clamped, held, decayed or slowed."""

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from torch import nn

from tests.helpers import train

from .helpers import Samplewise

PROJECTIONS = {
    "none": lambda w: w,
    "positive": lambda w: w.clamp(min=0),
    "box": lambda w: w.clamp(-0.3, 0.5),
    "ball": lambda w: w / w.norm(dim=1, keepdim=True).clamp(min=1),
    "mask": lambda w: w * (torch.arange(w.shape[1]) % 2),
}


class Problem:
    """Least squares on correlated inputs that are far from centred, with random variations."""

    def __init__(self, seed):
        torch.manual_seed(seed)
        choose = np.random.default_rng(seed).choice
        inputs, outputs = int(choose([2, 4, 7])), int(choose([1, 3]))
        mixing = torch.eye(inputs) + 0.3 * torch.randn(inputs, inputs)
        self.x = torch.randn(100, inputs) @ mixing + choose([0, 2])
        self.y = self.x @ torch.randn(inputs, outputs) + 2 + 0.3 * torch.randn(100, outputs)
        self.model = nn.Linear(inputs, outputs)
        self.project = PROJECTIONS[[*PROJECTIONS][seed % len(PROJECTIONS)]]
        self.projects_inside = bool(choose(2))
        self.lrs = [(1, 1), (1, 1), (1, 0), (0.3, 1), (1, 0.3)][choose(5)]
        self.decays = [float(choose([0, 0, 0.3])) for _ in range(2)]

    def objective(self, weight, bias):
        decay = sum(d * p.square().sum() for d, p in zip(self.decays, (weight, bias), strict=True))
        return F.mse_loss(F.linear(self.x, weight, bias), self.y) + decay / 2

    def by_projected_descent(self):
        """With Nesterov's momentum, at the rate that the curvature allows."""
        design, (height, width) = F.pad(self.x, (0, 1), value=1), self.model.weight.shape
        decays = torch.tensor([self.decays[0]] * width + [self.decays[1]])
        hessian = 2 * design.T @ design / self.y.numel() + decays.diag()
        pull = 2 * self.y.T @ design / self.y.numel()
        rates = torch.tensor([1] * width + [self.lrs[1] > 0]) / torch.linalg.eigvalsh(hessian)[-1]
        point = torch.cat([self.model.weight, self.model.bias.view(height, 1)], 1)
        ahead = point
        for _ in range(1500):
            last, point = point, ahead - rates * (ahead @ hessian - pull)
            point[:, :-1] = self.project(point[:, :-1])
            ahead = point + 0.95 * (point - last)
        return self.objective(point[:, :-1], point[:, -1])

    def by_samplewise(self, steps):
        weight, bias = self.model.parameters()
        settings = zip((weight, bias), self.lrs, self.decays, strict=True)
        optimizer = Samplewise(
            [{"params": [p], "lr": lr, "weight_decay": decay} for p, lr, decay in settings], 10
        )

        def closure():
            if self.projects_inside:
                weight.data.copy_(self.project(weight.data))
            return F.mse_loss(self.model(self.x), self.y)

        for _ in range(steps):
            optimizer.step(closure)
            if not self.projects_inside:
                weight.copy_(self.project(weight))
        return self.objective(self.project(weight), bias)


@pytest.mark.parametrize(
    "seed", [pytest.param(seed, marks=[pytest.mark.slow] * (seed > 0)) for seed in range(15)]
)
@torch.no_grad()
def test_it_ends_where_projected_gradient_descent_does(seed):
    problem = Problem(seed)
    best = problem.by_projected_descent().item()
    assert problem.by_samplewise(400).item() == pytest.approx(best, rel=0.02)


@pytest.mark.filterwarnings("ignore:SCBO's lr")
def test_a_rate_that_rises_from_zero_brings_no_jump():
    model, x = nn.Linear(3, 1), torch.randn(16, 3)
    for low in (0.0, 1e-6):
        optimizer, start = Samplewise(model.parameters(), 8, lr=low), model.weight.clone()
        train(optimizer, lambda: (model(x) - x[:, :1]).square(), 60)
        optimizer.param_groups[0]["lr"] = 1
        train(optimizer, lambda: (model(x) - x[:, :1]).square(), 2)
        assert (model.weight - start).norm() < 0.1 * start.norm()
