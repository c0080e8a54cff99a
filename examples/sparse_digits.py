"""Train a digits classifier with an L½ penalty, and end with most weights at exactly 0."""

from pathlib import Path

import matplotlib.pyplot as plt
import torch
import torch.nn.functional as F
from sklearn.datasets import load_digits
from torch import Tensor, nn
from tqdm import trange

from torch_scbo import SCBO, ExponentialMu, sparsify
from torch_scbo.functional import lp_penalty
from torch_scbo.tensorboard import SwarmLogger

STEPS = 1000
OUTPUT = Path("runs/sparse_digits")

torch.manual_seed(0)
x, y = map(torch.tensor, load_digits(return_X_y=True))
x = x.float() / 16
test, train = torch.randperm(len(x)).tensor_split([len(x) // 5])

model = nn.Linear(64, 10)
optimizer = SCBO(model.named_parameters(), method="samplewise", mu=0.1, seed=0)
scheduler = ExponentialMu(optimizer, final_mu=1e-4, total_steps=STEPS)


def objective(rows: Tensor, mu: float = 0.0) -> Tensor:
    return F.cross_entropy(model(x[rows]), y[rows]) + 1e-3 * lp_penalty(model.weight, p=0.5, mu=mu)


def accuracy() -> float:
    return (model(x[test]).argmax(1) == y[test]).float().mean().item()


with SwarmLogger(optimizer, OUTPUT, every=10):
    for _ in trange(STEPS):
        batch = train[torch.randperm(len(train))[:256]]
        optimizer.step(lambda batch=batch: objective(batch, optimizer.mu))
        scheduler.step()

print(f"test accuracy {accuracy():.1%}")
zeros, weights = sparsify(model.weight, lambda: objective(train)), model.weight.detach()
print(f"with {zeros} of {weights.numel()} weights at zero: {accuracy():.1%}")

figure, panels = plt.subplots(2, 5, figsize=(8, 3.8), layout="constrained")
limit = weights.abs().max()
for digit, panel in enumerate(panels.flat):
    panel.imshow(weights[digit].view(8, 8), cmap="bwr", vmin=-limit, vmax=limit)
    panel.set(title=str(digit), xticks=[], yticks=[])
figure.suptitle("The weights that are left: red for the digit, blue against it")
figure.savefig(OUTPUT / "weights.png", dpi=90)
print(f"Saved {OUTPUT / 'weights.png'}. To see the spread and μ: tensorboard --logdir {OUTPUT}")
