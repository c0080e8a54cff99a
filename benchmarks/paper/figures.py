"""The paper's figures. Each function saves one; some also return what they measured."""

from pathlib import Path

import matplotlib.pyplot as plt
import torch

from torch_scbo import theory
from torch_scbo.baselines import smoothing_gradient
from torch_scbo.problems import example1, f1

from . import published, tables
from .runs import DT, Setup, cell, succeeded, swarms

DPI = 80


def snapshots(folder: Path) -> None:
    setup = Setup(count=100, beta=10, mu=0.5, alpha=0.1, dim=3, reach=2, steps=700)
    history = list(swarms(example1, setup, runs=1))
    figure, panels = plt.subplots(1, 4, figsize=(13, 3.4), subplot_kw={"projection": "3d"})
    for panel, t in zip(panels, (0, 1, 2, 7), strict=True):
        panel.scatter(*history[round(t / DT)].points()[0].T, s=8)
        panel.set(title=f"t = {t}", xlim=(-2, 2), ylim=(-2, 2), zlim=(-2, 2))
    figure.savefig(folder / "paper-snapshots.png", dpi=DPI, bbox_inches="tight")


def trajectories(folder: Path, draws: int) -> str:
    dynamics = {"beta": 0.2, "lam": 0.1, "sigma": 0.3, "mu": 0.0005, "alpha": 0.1}
    setup = Setup(count=150, dim=1, reach=0.2, steps=8000, **dynamics)
    paths = torch.stack([swarm.points()[0, :, 0] for swarm in swarms(example1, setup, 1)][::10])
    figure, panel = plt.subplots(figsize=(6, 3.4), layout="constrained")
    panel.plot(torch.arange(len(paths)) * 10 * DT, paths, linewidth=0.4)
    panel.set(xlabel="t", ylabel="x", title="150 particles on the first example")
    figure.savefig(folder / "paper-trajectories.png", dpi=DPI)

    generator = torch.Generator().manual_seed(0)
    starts = torch.empty(draws, 150, 1, dtype=torch.float64).uniform_(
        -0.2, 0.2, generator=generator
    )
    kink = theory.constants()  # the cosine adds at most π² μ₀ to η
    constants = theory.Constants(kink.kappa / 10, (kink.eta + torch.pi**2 * setup.mu) / 10)
    end = paths[-1].mean(0, keepdim=True)
    report = theory.report(example1, starts, constants, delta=0.01, **dynamics)
    return f"```text\n{report}\nx∞ = {end.item():.2e}, f(x∞) = {example1(end):.2e}\n```"


def surfaces(folder: Path) -> None:
    axis = torch.linspace(-5, 5, 121)
    grid = torch.stack(torch.meshgrid(axis, axis, indexing="ij"), -1)
    figure, panels = plt.subplots(1, 5, figsize=(16, 3.4), subplot_kw={"projection": "3d"})
    for panel, problem in zip(panels, tables.PROBLEMS, strict=True):
        x, y, z = (t.numpy() for t in (*grid.unbind(-1), problem(grid)))
        panel.plot_surface(x, y, z, rstride=1, cstride=1, cmap="viridis", antialiased=False)
        panel.set(title=problem.name, xticks=(-5, 0, 5), yticks=(-5, 0, 5))
    figure.savefig(folder / "paper-surfaces.png", dpi=DPI, bbox_inches="tight")


def gradient_starts(folder: Path) -> str:
    generator = torch.Generator().manual_seed(0)
    starts = torch.empty(100, 2, dtype=torch.float64).uniform_(-5, 5, generator=generator)
    figure, panels = plt.subplots(1, 2, figsize=(8, 4.2), layout="constrained")
    counts = []
    for panel, step_size in zip(panels, (0.01, 1.0), strict=True):
        found = succeeded(f1, f1(smoothing_gradient(f1, starts, step_size=step_size)))
        panel.scatter(*starts[~found].T, marker="x", color="grey", label="stuck")
        panel.scatter(*starts[found].T, color="crimson", label="found the minimum")
        panel.set_title(f"backtracking from a step of {step_size:g}")
        counts.append(f"{found.sum()} of 100 starts succeed from a first step of {step_size:g}")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=2)
    figure.savefig(folder / "paper-gradient.png", dpi=DPI)
    return ", and ".join(counts) + "."


def success_rates(folder: Path, runs: int) -> None:
    figure, panels = plt.subplots(1, 2, figsize=(10, 4), sharey=True, layout="constrained")
    sweeps = [
        ("N", published.COUNTS, tables.BY_COUNT, published.RATES_BY_COUNT),
        ("β", published.BETAS, tables.BY_BETA, published.RATES_BY_BETA),
    ]
    for panel, (name, values, columns, paper) in zip(panels, sweeps, strict=True):
        for i, problem in enumerate(tables.PROBLEMS):
            cells = [tables.interval(cell(problem, setup, runs)) for setup in columns.values()]
            rate, low, high = zip(*cells, strict=True)
            panel.plot(values, rate, f"C{i}o-", label=problem.name)
            panel.fill_between(values, low, high, color=f"C{i}", alpha=0.15)
            panel.plot(values, paper[i], f"C{i}:")
        panel.set(xlabel=name, title="measured (solid, 95% band) and published (dotted)")
    panels[0].set_ylabel("success, %")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside right center")
    figure.savefig(folder / "paper-rates.png", dpi=DPI)
