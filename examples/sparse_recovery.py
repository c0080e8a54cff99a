"""Recover 5 of 50 weights from 100 measurements, 15 of them grossly wrong, with L1 + L½."""

import torch
from torch import Tensor, nn
from tqdm import trange

from torch_scbo import SCBO, ExponentialMu
from torch_scbo.functional import l1_loss, lp_penalty

STEPS = 1000

torch.manual_seed(0)
x, truth = torch.randn(100, 50), torch.zeros(50)
truth[[3, 11, 20, 34, 47]] = torch.tensor([1.5, -1.0, 2.0, -1.2, 1.1])
y = x @ truth + 0.01 * torch.randn(100)
y[:15] += 10 * torch.randn(15)

weights = nn.Parameter(torch.zeros(50))
optimizer = SCBO([weights], method="samplewise", seed=0)
scheduler = ExponentialMu(optimizer, final_mu=1e-4, total_steps=STEPS)


def closure() -> Tensor:
    mu = optimizer.mu
    return l1_loss(x @ weights, y, mu=mu, reduction="none") + 0.05 * lp_penalty(
        weights, p=0.5, mu=mu
    )


for _ in trange(STEPS):
    optimizer.step(closure)
    scheduler.step()

print("support", (weights.abs() > 0.01).nonzero().flatten().tolist())
print(f"relative error {(weights.detach() - truth).norm() / truth.norm():.4f}")
