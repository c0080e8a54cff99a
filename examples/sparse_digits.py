"""Train a digits classifier with an L½ penalty, then prune the weights that it drove to zero."""

from pathlib import Path

import matplotlib.pyplot as plt
import torch
import torch.nn.functional as F
from sklearn.datasets import load_digits
from torch import Tensor, nn
from tqdm import trange

from torch_scbo import SCBO, ExponentialMu
from torch_scbo.functional import lp_penalty
from torch_scbo.tensorboard import SwarmLogger

STEPS = 1000
OUTPUT = Path("runs/sparse_digits")

torch.manual_seed(0)
x, y = map(torch.tensor, load_digits(return_X_y=True))
x = x.float() / 16
test, train = torch.randperm(len(x)).tensor_split([len(x) // 5])

model = nn.Linear(64, 10)
optimizer = SCBO(model.named_parameters(), method="samplewise", mu=0.3, seed=0)
scheduler = ExponentialMu(optimizer, final_mu=0.01, total_steps=STEPS)


def closure() -> Tensor:
    penalty = lp_penalty(model.weight, p=0.5, mu=optimizer.mu)
    return F.cross_entropy(model(x[batch]), y[batch], reduction="none") + 1e-3 * penalty


def accuracy() -> float:
    return (model(x[test]).argmax(1) == y[test]).float().mean().item()


with SwarmLogger(optimizer, OUTPUT, every=10):
    for _ in trange(STEPS):
        batch = train[torch.randperm(len(train))[:256]]
        optimizer.step(closure)
        scheduler.step()

print(f"test accuracy {accuracy():.1%}")
weights = model.weight.detach()
small = weights.abs() < 0.1 * weights.abs().max()
weights[small] = 0
print(f"with {small.sum()} of {small.numel()} weights pruned: {accuracy():.1%}")

figure, panels = plt.subplots(2, 5, figsize=(8, 3.8), layout="constrained")
limit = weights.abs().max()
for digit, panel in enumerate(panels.flat):
    panel.imshow(weights[digit].view(8, 8), cmap="bwr", vmin=-limit, vmax=limit)
    panel.set(title=str(digit), xticks=[], yticks=[])
figure.suptitle("Weights left after pruning: red for the digit, blue against it")
figure.savefig(OUTPUT / "weights.png")
print(f"Saved {OUTPUT / 'weights.png'}. To see the swarm: tensorboard --logdir {OUTPUT}")
