"""Train a network whose gradient is zero everywhere: ternary weights and sign activations."""

from pathlib import Path

import matplotlib.pyplot as plt
import torch
import torch.nn.functional as F
from sklearn.datasets import load_digits
from torch import Tensor, nn
from tqdm import trange

from torch_scbo import SCBO

torch.manual_seed(0)
x, y = map(torch.tensor, load_digits(return_X_y=True))
x = x.float() / 8 - 1
test, train = torch.randperm(len(x)).tensor_split([len(x) // 5])


class Ternary(nn.Linear):
    """Its weights act as −1, 0 or 1. No straight-through estimator is needed."""

    def forward(self, x: Tensor) -> Tensor:
        scale = self.in_features**-0.5
        weight = (self.weight / scale).round().clamp(-1, 1)
        return F.linear(x, weight) * scale + self.bias


hidden, output = Ternary(64, 32), Ternary(32, 10)


def logits(x: Tensor) -> Tensor:
    return 2 * output(hidden(x).sign())


optimizer = SCBO([*hidden.parameters(), *output.parameters()], method="samplewise", seed=0)
for _ in trange(300):
    batch = train[torch.randperm(len(train))[:128]]
    optimizer.step(lambda batch=batch: F.cross_entropy(logits(x[batch]), y[batch]))

print(f"test accuracy {(logits(x[test]).argmax(1) == y[test]).float().mean():.1%}")

figure, axes = plt.subplots(figsize=(6, 3), layout="constrained")
axes.imshow((8 * hidden.weight.detach()).round().clamp(-1, 1), cmap="bwr")
axes.set(title="The first layer's weights: −1, 0 and 1", xlabel="pixel", ylabel="unit")
Path("runs").mkdir(exist_ok=True)
figure.savefig("runs/sign_network.png", dpi=90)
