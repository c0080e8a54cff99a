"""Fit a thermistor's three constants to measurements, of which a few are faulty."""

from pathlib import Path

import matplotlib.pyplot as plt
import torch
from torch import Tensor, nn

from torch_scbo import SCBO

OUTPUT = Path("runs/physical_constants")
NAMES = "R₀ in Ω", "B in K", "leads in Ω"


def resistance(constants: Tensor, kelvin: Tensor) -> Tensor:
    r0, b, leads = constants
    return r0 * (b / kelvin).exp() + leads


torch.manual_seed(0)
truth, kelvin = torch.tensor([0.0175, 3950.0, 120.0]), torch.linspace(273, 423, 60)
measured = resistance(truth, kelvin) * (1 + 0.01 * torch.randn(60))
measured[7::12] *= 3  # a loose contact

guess = torch.tensor([0.05, 3000.0, 0.0])  # rough sizes, and 0 for what is unknown
constants = nn.Parameter(guess.clone())
optimizer = SCBO([constants], seed=0)
for _ in range(300):
    # The mean relative error, which faulty readings hardly move.
    optimizer.step(lambda: (resistance(constants, kelvin) / measured - 1).abs().mean())
for name, found, true in zip(NAMES, constants.tolist(), truth.tolist(), strict=True):
    print(f"{name}: {found:.4g}, truly {true:.4g}")

figure, panel = plt.subplots(figsize=(6, 3.5), layout="constrained")
panel.plot(kelvin, measured, ".", color="black", label="measured")
panel.plot(kelvin, resistance(guess, kelvin), "--", color="grey", label="first guess")
panel.plot(kelvin, resistance(constants.detach(), kelvin), label="fit")
panel.set(yscale="log", xlabel="temperature in K", ylabel="resistance in Ω")
panel.legend()
OUTPUT.mkdir(parents=True, exist_ok=True)
figure.savefig(OUTPUT / "fit.png")
