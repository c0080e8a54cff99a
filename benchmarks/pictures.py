"""Draw the pictures of the tutorial, by running its code, and the algorithm page's."""

import contextlib
import re
import tempfile
from typing import Any

import matplotlib.pyplot as plt
import torch
from matplotlib.figure import Figure
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch import nn

from torch_scbo import SCBO
from torch_scbo.functional import smooth_abs_pow

from .report import IMAGES, ROOT


def save(figure: Figure, name: str) -> None:
    figure.savefig(IMAGES / f"{name}.png", dpi=100)


def fit(names: dict[str, Any]) -> None:
    figure, axes = plt.subplots(figsize=(6, 2.8), layout="constrained")
    x = names["x"]
    axes.plot(x[:, 0], names["y"], ".", color="darkgrey", label="targets")
    axes.plot(x[:, 0], names["model"](x).detach(), ".", markersize=3, label="the net's outputs")
    axes.set(xlabel="input 0")
    figure.legend(loc="outside right center", frameon=False)
    save(figure, "tutorial-fit")


def swarm() -> None:
    point, axis = nn.Parameter(torch.tensor([-2.0, 2.0])), torch.linspace(-4, 4, 81)
    search, heights = SCBO([point], init_spread=0.5), (axis - 1).abs() + (axis[:, None] - 1).abs()
    figure, panels = plt.subplots(1, 4, figsize=(9, 2.8), sharey=True, layout="constrained")
    shown = dict(zip((0, 5, 10, 20), panels, strict=True))
    for step in range(21):
        if (panel := shown.get(step)) is not None:
            panel.contour(axis, axis, heights, colors="lightgrey", linewidths=0.8)
            panel.plot(*search.particles.T, ".", markersize=3, label="particles")
            panel.plot(*search.consensus, "o", color="C1", markersize=4, label="the model")
            panel.set(title=f"step {step}", xlim=(-4, 4), ylim=(-4, 4), aspect="equal")
        search.step(lambda: (point - 1).abs().sum())
    legend = panels[0].get_legend_handles_labels()
    figure.legend(*legend, loc="outside lower center", ncols=2, frameon=False)
    save(figure, "tutorial-swarm")


def penalty() -> None:
    figure, axes = plt.subplots(figsize=(6, 2.6), layout="constrained")
    weight = torch.linspace(-1, 1, 801)
    for mu in (0.3, 0.1, 0.02, 0):
        style = {"label": f"μ = {mu}"} if mu else {"label": "exact", "color": "black"}
        axes.plot(weight, smooth_abs_pow(weight, 0.5, mu), **style)
    axes.set(xlabel="weight", ylabel="penalty")
    figure.legend(loc="outside right center", frameon=False)
    save(figure, "tutorial-mu")


def zeros(layers: dict[str, nn.Linear]) -> None:
    figure, panels = plt.subplots(1, 2, figsize=(6, 2.6), sharey=True, layout="constrained")
    for panel, (title, layer) in zip(panels, layers.items(), strict=True):
        sizes = layer.weight.detach().abs().log10()
        image = panel.imshow(sizes, aspect="auto", vmin=-4, vmax=1, cmap="viridis_r")
        panel.set(title=title, xlabel="input")
    panels[0].set_ylabel("hidden unit")
    figure.colorbar(image, label="log₁₀ |weight|; white is 0")
    save(figure, "tutorial-zeros")


def log(folder: str) -> None:
    events = EventAccumulator(folder).Reload()
    figure, panels = plt.subplots(1, 3, figsize=(9, 2.6), layout="constrained")
    for panel, tag in zip(panels, ("loss/model", "swarm/spread", "swarm/mu"), strict=True):
        points = events.Scalars(tag)
        panel.plot([point.step for point in points], [point.value for point in points])
        panel.set(title=tag, xlabel="step", yscale="linear" if "loss" in tag else "log")
    save(figure, "tutorial-log")


def where_particles_go() -> None:
    stages = ["weights", "layer", "activation", "weights", "layer", "loss"]
    places = [(1, 0.55), (1, 0), (2.6, 0), (4.2, 0.55), (4.2, 0), (5.8, 0)]
    swarms = {
        "default and paper:\non the weights": [(1, 0.55), (4.2, 0.55)],
        "samplewise:\non each layer's output": [(1.75, 0), (5, 0)],
        "BlackBox:\non one step's input": [(1.75, 0)],
        "BlackBoxLoss:\non the net's output": [(5, 0)],
    }
    figure, panels = plt.subplots(4, figsize=(8, 5), layout="constrained")
    for panel, (title, centres) in zip(panels, swarms.items(), strict=True):
        panel.plot([0, 5.8], [0, 0], [1, 1], [0, 0.55], [4.2, 4.2], [0, 0.55], color="grey")
        for stage, place in zip(["data", *stages], [(0, 0), *places], strict=True):
            box = {"boxstyle": "round", "facecolor": "white", "edgecolor": "grey"}
            panel.text(*place, stage, ha="center", va="center", bbox=box)
        for across, up in centres:
            cloud = torch.randn(2, 60) * torch.tensor([[0.35 if up else 0.1], [0.13]])
            panel.plot(across + cloud[0], up + cloud[1], ".", color="C1", markersize=4)
        panel.text(-2.7, 0.2, title, va="center")
        panel.set(xlim=(-2.7, 6.3), ylim=(-0.4, 0.95))
        panel.axis("off")
    save(figure, "particles")


def main() -> None:
    text, names = (ROOT / "docs" / "tutorial.md").read_text("utf-8"), {}
    blocks = re.findall(r"```python\n(.*?)```", text, re.DOTALL)
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        exec("\n".join(blocks[:2]), names)
        fit(names)
        plain = names["model"][0]
        exec("\n".join(blocks[2:]), names)
        log("runs/tutorial")
    zeros({"no penalty": plain, "penalty and sparsify": names["model"][0]})
    swarm()
    penalty()
    where_particles_go()


if __name__ == "__main__":
    main()
