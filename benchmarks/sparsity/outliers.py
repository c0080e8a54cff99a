"""A linear fit of 20 weights to 200 rows, many of whose targets are grossly wrong."""

import torch
from torch import nn

from torch_scbo import SCBO, ExponentialMu
from torch_scbo.functional import lp_loss

from ..report import table

STEPS, SHARES, SEEDS = 400, (0.5, 0.6, 0.7), range(10)
VARIANTS = {"L½, μ annealed": (0.5, 1.0), "L½, μ = 0": (0.5, 0.0), "L1, μ = 0": (1.0, 0.0)}


def recovers(method: str, p: float, mu: float, share: float, seed: int) -> bool:
    torch.manual_seed(seed)
    x, truth, weights = torch.randn(200, 20), torch.randn(20), nn.Parameter(torch.zeros(20))
    y, wrong = x @ truth, round(200 * share)
    y[:wrong] = 10 * torch.randn(wrong)
    optimizer = SCBO([weights], 20, method=method, mu=mu, seed=seed)
    scheduler = ExponentialMu(optimizer, final_mu=1e-4, total_steps=STEPS) if mu else None
    for _ in range(STEPS):
        optimizer.step(lambda: lp_loss(x @ weights, y, p, mu=optimizer.mu))
        if scheduler:
            scheduler.step()
    return bool((weights - truth).norm() < 0.05 * truth.norm())


def run() -> str:
    rows = [
        [f"{label}, {name}"]
        + [sum(recovers(method, p, mu, share, seed) for seed in SEEDS) for share in SHARES]
        for method, label in (("samplewise", "samplewise"), ("sustained", "default method"))
        for name, (p, mu) in VARIANTS.items()
    ]
    return table(["wrong targets", *(f"{share:.0%}" for share in SHARES)], rows)
