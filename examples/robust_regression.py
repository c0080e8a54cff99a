"""Fit the diabetes data although a tenth of its training targets are corrupted."""

import functools
from collections.abc import Callable
from pathlib import Path

import matplotlib.pyplot as plt
import torch
from sklearn.datasets import load_diabetes
from torch import Tensor, nn
from tqdm import trange

from torch_scbo import SCBO, ExponentialMu
from torch_scbo.functional import l1_loss, lp_loss
from torch_scbo.tensorboard import SwarmLogger

STEPS = 300
OUTPUT = Path("runs/robust_regression")

torch.manual_seed(0)
x, y = (torch.tensor(data).float() for data in load_diabetes(return_X_y=True))
x, y = (x - x.mean(0)) / x.std(0), ((y - y.mean()) / y.std()).unsqueeze(1)
test, train = torch.randperm(len(x)).tensor_split([len(x) // 5])
y[train[::10]] += 12


def fit(name: str, loss: Callable[..., Tensor]) -> Tensor:
    torch.manual_seed(0)
    model = nn.Sequential(nn.Linear(10, 4), nn.Tanh(), nn.Linear(4, 1))
    optimizer = SCBO(model.named_parameters(), mu=0.3, seed=0)
    scheduler = ExponentialMu(optimizer, final_mu=0.03, total_steps=STEPS)
    with SwarmLogger(optimizer, OUTPUT / name):
        for _ in trange(STEPS, desc=name):
            optimizer.step(lambda: loss(model(x[train]), y[train], mu=optimizer.mu))
            scheduler.step()
    return model(x[test]).detach()


design = torch.cat([x, torch.ones(len(x), 1)], 1)
predictions = {
    "least squares": design[test] @ torch.linalg.lstsq(design[train], y[train]).solution,
    "L1": fit("L1", l1_loss),
    "Lp": fit("Lp", functools.partial(lp_loss, p=0.5)),
}

figure, panels = plt.subplots(1, 3, figsize=(10, 3.5), sharey=True, layout="constrained")
for panel, (name, predicted) in zip(panels, predictions.items(), strict=True):
    summary = f"{name}: test error {l1_loss(predicted, y[test]):.2f}"
    print(summary)
    panel.scatter(y[test], predicted, s=12)
    panel.axline((0, 0), slope=1, color="grey")
    panel.set(title=summary, xlabel="true target (standardised)")
panels[0].set_ylabel("prediction")
figure.savefig(OUTPUT / "fits.png")
print(f"Saved {OUTPUT / 'fits.png'}. To see the swarm: tensorboard --logdir {OUTPUT}")
