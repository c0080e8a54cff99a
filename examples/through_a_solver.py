"""Train a net through SciPy's assignment solver, from nothing but what its plans cost."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import torch
from scipy.optimize import linear_sum_assignment
from torch import nn
from tqdm import trange

from torch_scbo import BlackBoxLoss

SIZE = 5  # drivers, and jobs

torch.manual_seed(0)
places = torch.rand(2000, 2, SIZE, 2)
offsets = places[:, 0, :, None] - places[:, 1, None, :]  # from each driver to each job
hours = offsets.abs() @ torch.tensor([1.0, 4.0])  # the roads to the north are slow
test, train = torch.arange(len(places)).tensor_split([500])
model = nn.Sequential(nn.Linear(2, 32), nn.ReLU(), nn.Linear(32, 1), nn.Flatten(2))


def hours_spent(predicted: np.ndarray, true: np.ndarray) -> list[float]:
    return [t[linear_sum_assignment(p)].sum() for p, t in zip(predicted, true, strict=True)]


criterion = BlackBoxLoss(hours_spent, numpy=True)
optimizer = torch.optim.Adam(model.parameters(), 0.01)
for _ in trange(200):
    rows = train[torch.randperm(len(train))[:32]]
    optimizer.zero_grad()
    criterion(model(offsets[rows]), hours[rows]).backward()
    optimizer.step()

with torch.no_grad():
    plans = {"straight lines": offsets.norm(dim=-1), "the net": model(offsets), "the truth": hours}
    for name, predicted in plans.items():
        print(f"planned by {name}: {criterion(predicted[test], hours[test]):.3f} hours")

figure, axes = plt.subplots(figsize=(6, 3), layout="constrained")
axes.plot(hours[test[:60]].flatten(), plans["the net"][test[:60]].flatten(), ".", markersize=3)
axes.set(title="Learnt from the plans' costs alone", xlabel="true hours", ylabel="predicted cost")
Path("runs").mkdir(exist_ok=True)
figure.savefig("runs/through_a_solver.png", dpi=90)
