"""Train spiking neurons under Adam, with a BlackBox in place of a hand-written surrogate."""

from pathlib import Path

import matplotlib.pyplot as plt
import torch
import torch.nn.functional as F
from sklearn.datasets import load_digits
from torch import Tensor, nn
from tqdm import trange

from torch_scbo import BlackBox
from torch_scbo.tensorboard import SwarmLogger

TICKS, LEAK, OUTPUT = 12, 0.9, Path("runs/spiking_layer")

torch.manual_seed(0)
x, y = map(torch.tensor, load_digits(return_X_y=True))
x = x.float() / 16
test, train = torch.randperm(len(x)).tensor_split([len(x) // 5])
synapses, readout = nn.Linear(64, 64), nn.Linear(64, 10)
fire = BlackBox(lambda potential: (potential > 1).float())


def spikes(images: Tensor) -> Tensor:
    """Of leaky integrate-and-fire neurons, by tick, sample and neuron."""
    current, potential, ticks = synapses(images), torch.zeros(()), []
    for _ in range(TICKS):
        potential = LEAK * potential + current
        ticks.append(fire(potential))
        potential = potential - ticks[-1].detach()
    return torch.stack(ticks)


def accuracy() -> float:
    with torch.no_grad():
        return (readout(spikes(x[test]).mean(0)).argmax(1) == y[test]).float().mean().item()


optimizer, curve = torch.optim.Adam([*synapses.parameters(), *readout.parameters()], 0.01), {}
with SwarmLogger(fire, OUTPUT, every=TICKS):
    for step in trange(1, 301):
        batch = train[torch.randperm(len(train))[:128]]
        optimizer.zero_grad()
        F.cross_entropy(readout(spikes(x[batch]).mean(0)), y[batch]).backward()
        optimizer.step()
        if step % 10 == 0:
            curve[step] = 100 * accuracy()
print(f"test accuracy {accuracy():.1%}")

potentials = torch.linspace(-4, 6, 100).repeat(2000, 1).requires_grad_()
fire(potentials).sum().backward()
figure, (learning, raster, slope) = plt.subplots(1, 3, figsize=(10, 3), layout="constrained")
learning.plot(curve.keys(), curve.values())
learning.set(xlabel="step", ylabel="test accuracy, %")
raster.imshow(spikes(x[test[:1]]).detach()[:, 0].T, cmap="Greys", aspect="auto")
raster.set(xlabel="tick", ylabel="neuron", title=f"spikes for a {y[test[0]]}")
slope.plot(potentials[0].detach(), potentials[0] > 1, label="spike")
slope.plot(potentials[0].detach(), potentials.grad.mean(0), label="gradient")
slope.set(xlabel="potential")
slope.legend(loc="upper left", fontsize="small")
figure.savefig(OUTPUT / "spikes.png")
print(f"Saved {OUTPUT / 'spikes.png'}. To see the spread: tensorboard --logdir {OUTPUT}")
