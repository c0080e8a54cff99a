"""Recover 16 of 100 weights from only 40 measurements, which takes an annealed μ."""

from pathlib import Path

import matplotlib.pyplot as plt
import torch
import torch.nn.functional as F
from torch import Tensor, nn
from tqdm import trange

from torch_scbo import SCBO, ExponentialMu, sparsify
from torch_scbo.functional import lp_penalty
from torch_scbo.tensorboard import SwarmLogger

STEPS = 1500
OUTPUT = Path("runs/sparse_recovery")

torch.manual_seed(0)
x, truth = torch.randn(40, 100), torch.zeros(100)
truth[torch.randperm(100)[:16]] = torch.randn(16)
y = x @ truth


def recovered(first_mu: float) -> Tensor:
    weights = nn.Parameter(torch.zeros(100))
    optimizer = SCBO([("weights", weights)], mu=first_mu, seed=0)
    scheduler = ExponentialMu(optimizer, alpha=0.5)

    def objective(mu: float = 0.0) -> Tensor:
        return F.mse_loss(x @ weights, y) + 0.01 * lp_penalty(weights, p=0.5, mu=mu)

    with SwarmLogger(optimizer, OUTPUT / f"mu_{first_mu}", every=10):
        for _ in trange(STEPS):
            optimizer.step(lambda: objective(optimizer.mu))
            scheduler.step()
    sparsify(weights, objective)
    return weights.detach()


figure, panels = plt.subplots(2, figsize=(7, 3.8), sharex=True, sharey=True, layout="constrained")
for panel, (name, first_mu) in zip(panels, {"annealed": 0.3, "exact": 0.0}.items(), strict=True):
    weights = recovered(first_mu)
    error = (weights - truth).norm() / truth.norm()
    print(f"{name} penalty: {(weights == 0).sum()} weights are zero, relative error {error:.3f}")
    panel.bar(range(100), truth, color="lightgrey", label="true weight")
    panel.plot(weights.where(weights != 0, torch.nan), ".", label="nonzero weight found")
    panel.set_title(f"{name} penalty")
figure.legend(
    *panel.get_legend_handles_labels(), loc="outside lower center", ncols=2, frameon=False
)
figure.savefig(OUTPUT / "weights.png", dpi=110)
print(f"Saved {OUTPUT / 'weights.png'}. To see the spread and μ: tensorboard --logdir {OUTPUT}")
