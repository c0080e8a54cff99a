"""Find pendulums' lengths and frictions with no labels, through SciPy's ODE solver.

One net reads a trace and guesses the pendulum. SciPy swings it. A second net learns the unknown
sensor, which turns each angle into a reading. Both train on the error of the rebuilt trace.
"""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import torch
from scipy.integrate import odeint
from torch import nn
from tqdm import trange

from torch_scbo import BlackBox

TIMES, OUTPUT = np.linspace(0, 3, 30), Path("runs/simulator_between_nets")


def swing(pendulums: np.ndarray) -> np.ndarray:
    """The angles over time, from rows of a length and a friction."""
    lengths, frictions = pendulums.T

    def rates(state: np.ndarray, time: float) -> np.ndarray:
        angle, speed = state.reshape(2, -1)
        return np.concatenate([speed, -9.81 / lengths * np.sin(angle) - frictions * speed])

    start = np.repeat([1.0, 0.0], len(pendulums))  # at rest, at one radian
    return odeint(rates, start, TIMES, rtol=1e-6, atol=1e-6)[:, : len(pendulums)].T


torch.manual_seed(0)
truth = torch.rand(1200, 2) + torch.tensor([0.8, 0.1])
angles = torch.tensor(swing(truth.numpy()), dtype=torch.float32)
traces = (1.5 * angles + 0.4).tanh() + 0.03 * torch.randn_like(angles)
test, train = torch.arange(len(traces)).tensor_split([200])

encoder = nn.Sequential(nn.Linear(len(TIMES), 64), nn.ReLU(), nn.Linear(64, 2), nn.Softplus())
simulator = BlackBox(swing, numpy=True)
sensor = nn.Sequential(nn.Linear(1, 16), nn.Tanh(), nn.Linear(16, 1))


def rebuild(traces: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
    pendulums = encoder(traces) + torch.tensor([0.5, 0.0])
    return pendulums, sensor(simulator(pendulums)[..., None])[..., 0]


optimizer = torch.optim.Adam([*encoder.parameters(), *sensor.parameters()], 0.01)
for _ in trange(150):
    batch = traces[train[torch.randperm(len(train))[:32]]]
    optimizer.zero_grad()
    (rebuild(batch)[1] - batch).square().mean().backward()
    optimizer.step()

with torch.no_grad():
    found, rebuilt = rebuild(traces[test])
print(f"mean error of the lengths: {(found - truth[test])[:, 0].abs().mean():.3f} m")

figure, (over_time, lengths) = plt.subplots(1, 2, figsize=(8, 3), layout="constrained")
over_time.plot(TIMES, traces[test[:3]].T, ".")
over_time.set_prop_cycle(None)
over_time.plot(TIMES, rebuilt[:3].T)
over_time.set(xlabel="time, s", ylabel="reading", title="measured (dots) and rebuilt")
lengths.scatter(truth[test, 0], found[:, 0], s=8)
lengths.axline((1, 1), slope=1, color="grey")
lengths.set(xlabel="true length, m", ylabel="found length, m")
OUTPUT.mkdir(parents=True, exist_ok=True)
figure.savefig(OUTPUT / "pendulums.png")
print(f"Saved {OUTPUT / 'pendulums.png'}")
