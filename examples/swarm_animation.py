"""Animate the swarm on a 2-D function with many local minima."""

from pathlib import Path

import matplotlib.pyplot as plt
import torch
from matplotlib.animation import FuncAnimation
from torch import nn

from torch_scbo import SCBO, problems

OUTPUT = Path("runs/swarm.gif")

function = problems.f4.shifted([2.5, -2.0])
x = nn.Parameter(torch.zeros(2))
optimizer = SCBO([x], init=((-5, 2), (-2, 5)), bounds=(-5, 5), seed=0)
frames = []
for _ in range(50):
    frames.append(optimizer.particles)
    optimizer.step(lambda: function(x))

axis = torch.linspace(-5, 5, 200)
heights = function(torch.stack(torch.meshgrid(axis, axis, indexing="xy"), -1))
figure, panel = plt.subplots(figsize=(3.6, 3.8), layout="constrained")
panel.contourf(axis, axis, heights, levels=12, cmap="Blues")
panel.plot(2.5, -2.0, "k+", markersize=14)
dots = panel.scatter([], [], s=9, color="orangered", zorder=3)


def draw(step: int) -> None:
    dots.set_offsets(frames[step])
    panel.set_title(f"step {step}")


OUTPUT.parent.mkdir(exist_ok=True)
FuncAnimation(figure, draw, len(frames)).save(OUTPUT, writer="pillow", fps=6, dpi=80)
print(f"ended at ({x[0]:.2f}, {x[1]:.2f}); saved {OUTPUT}")
