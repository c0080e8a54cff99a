"""Which of 50 inputs matter? Friedman's first function depends on five."""

import statistics

import torch
import torch.nn.functional as F
from sklearn.datasets import make_friedman1
from torch import Tensor

from torch_scbo import SCBO, ExponentialMu, sparsify
from torch_scbo.functional import lp_penalty

from ..training.tasks import mlp

STEPS, STRENGTH, SEEDS = 1000, 0.01, range(5)


def selected(seed: int) -> tuple[list[int], float]:
    """The inputs that keep a weight, and the test error as a share of the variance."""
    torch.manual_seed(seed)
    x, y = (torch.tensor(v).float() for v in make_friedman1(2000, 50, noise=0.5, random_state=seed))
    x, y = ((v - v.mean(0)) / v.std(0) for v in (x, y[:, None]))
    model = mlp(50, 32, 1)
    optimizer = SCBO(model.parameters(), 32, method="samplewise", mu=0.1, seed=seed)
    scheduler = ExponentialMu(optimizer, final_mu=1e-4, total_steps=STEPS)

    def objective(rows: Tensor, mu: float = 0.0) -> Tensor:
        penalty = lp_penalty(model[0].weight, mu=mu, dim=0)
        return F.mse_loss(model(x[rows]), y[rows]) + STRENGTH * penalty

    for rows in torch.randint(1000, (STEPS, 256)):
        optimizer.step(lambda rows=rows: objective(rows, optimizer.mu))
        scheduler.step()
    sparsify(model[0].weight, lambda: objective(torch.arange(1000)))
    kept = model[0].weight.any(0).nonzero().flatten().tolist()
    return kept, F.mse_loss(model(x[1000:]), y[1000:]).item()


def run() -> str:
    kept, errors = zip(*map(selected, SEEDS), strict=True)
    return (
        f"It keeps exactly the five on {kept.count([0, 1, 2, 3, 4])} of {len(SEEDS)} seeds, and "
        f"its median test error is {statistics.median(errors):.1%} of the targets' variance."
    )
