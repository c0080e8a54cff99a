"""Train a net of leaky integrate-and-fire neurons, with no surrogate gradient."""

from pathlib import Path

import matplotlib.pyplot as plt
import torch
import torch.nn.functional as F
from sklearn.datasets import load_digits
from torch import Tensor, nn
from tqdm import trange

from torch_scbo import SCBO

TICKS, LEAK = 8, 0.9

torch.manual_seed(0)
x, y = map(torch.tensor, load_digits(return_X_y=True))
x = x.float() / 16
test, train = torch.randperm(len(x)).tensor_split([len(x) // 5])


class Spiking(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.synapses, self.readout = nn.Linear(64, 64), nn.Linear(64, 10)

    def forward(self, x: Tensor) -> Tensor:
        current = self.synapses(x)
        potential = spikes = torch.zeros_like(current)
        for _ in range(TICKS):
            potential = LEAK * potential + current
            fired = (potential >= 1).float()
            potential, spikes = potential - fired, spikes + fired
        return self.readout(spikes / TICKS)


model = Spiking()
optimizer = SCBO(model.parameters(), method="samplewise", seed=0)
losses = []
for _ in trange(200):
    batch = train[torch.randperm(len(train))[:128]]
    losses.append(optimizer.step(lambda batch=batch: F.cross_entropy(model(x[batch]), y[batch])))

print(f"test accuracy {(model(x[test]).argmax(1) == y[test]).float().mean():.1%}")

figure, axes = plt.subplots(figsize=(6, 3), layout="constrained")
axes.semilogy(losses)
axes.set(title="A spiking net, by forward passes alone", xlabel="step", ylabel="cross-entropy")
Path("runs").mkdir(exist_ok=True)
figure.savefig("runs/spiking_network.png", dpi=90)
