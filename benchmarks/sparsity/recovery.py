"""Find a few nonzero weights among 100, from 40 Gaussian measurements."""

import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import torch
import torch.nn.functional as F
from scipy.optimize import linprog
from skglm import GeneralizedLinearEstimator, datafits, penalties, solvers
from torch import Tensor, nn

from torch_scbo import SCBO, ExponentialMu, sparsify
from torch_scbo.functional import lp_penalty

from ..report import store, stored, table

WEIGHTS, MEASUREMENTS, STRENGTH, STEPS = 100, 40, 0.01, 1500
NONZEROS, SEEDS = (12, 16, 20, 24), range(20)
Solver = Callable[[Tensor, Tensor], Any]


def scbo(x: Tensor, y: Tensor, mu: float, **options: Any) -> Tensor:
    weights = nn.Parameter(torch.zeros(WEIGHTS))
    optimizer = SCBO([weights], mu=mu, **options)
    scheduler = ExponentialMu(optimizer, final_mu=1e-4, total_steps=STEPS) if mu else None

    def objective(mu: float = 0.0) -> Tensor:
        return F.mse_loss(x @ weights, y) + STRENGTH * lp_penalty(weights, mu=mu)

    for _ in range(STEPS):
        optimizer.step(lambda: objective(optimizer.mu))
        if scheduler:
            scheduler.step()
    sparsify(weights, objective)
    return weights.detach()


def basis_pursuit(x: Tensor, y: Tensor) -> np.ndarray:
    """The exact fit of least L1 norm, as a linear program in its positive and negative parts."""
    parts = linprog(np.ones(2 * WEIGHTS), A_eq=torch.cat([x, -x], 1), b_eq=y).x
    return parts[:WEIGHTS] - parts[WEIGHTS:]


def reweighted(x: Tensor, y: Tensor) -> Tensor:
    """Chartrand and Yin's: exact fits that lower a bound on Σ (w² + ε)^¼, while ε falls."""
    x, y, scales = x.double(), y.double(), torch.ones(WEIGHTS).double()
    for epsilon in torch.logspace(0, -8, STEPS):
        weights = scales * (x.T @ torch.linalg.solve((x * scales) @ x.T, y))
        scales = (weights**2 + epsilon) ** 0.75
    return weights


def skglm(x: Tensor, y: Tensor) -> np.ndarray:
    """Along a path of falling strengths, each from the last solution, which it needs."""
    solver = solvers.AndersonCD(ws_strategy="fixpoint", fit_intercept=False, warm_start=True)
    model = GeneralizedLinearEstimator(datafits.Quadratic(), solver=solver)
    for strength in np.geomspace(1, STRENGTH / 2, 30):  # its squared error is halved
        model.penalty = penalties.L0_5(strength)
        model.fit(x.double().numpy(), y.double().numpy())
    return model.coef_


_samplewise = functools.partial(scbo, method="samplewise", num_particles=8)
SOLVERS: dict[str, Solver] = {
    "samplewise, μ annealed": functools.partial(_samplewise, mu=0.3),
    "samplewise, μ = 0": functools.partial(_samplewise, mu=0),
    "default method, μ annealed": functools.partial(scbo, mu=0.3),
    "default method, μ = 0": functools.partial(scbo, mu=0),
    "basis pursuit (L1)": basis_pursuit,
    "reweighted least squares": reweighted,
    "skglm (L½)": skglm,
}


def recovers(solver: Solver, nonzeros: int, seed: int) -> bool:
    torch.manual_seed(seed)
    x, truth = torch.randn(MEASUREMENTS, WEIGHTS), torch.zeros(WEIGHTS)
    truth[torch.randperm(WEIGHTS)[:nonzeros]] = torch.randn(nonzeros)
    found = torch.as_tensor(solver(x, x @ truth))
    return bool((found - truth).norm() < 0.05 * truth.norm())


def measure(name: str) -> None:
    row = [sum(recovers(SOLVERS[name], nonzeros, seed) for seed in SEEDS) for nonzeros in NONZEROS]
    store("recovery", stored("recovery") | {name: row})


def rates(folder: Path) -> str:
    counts = {name: stored("recovery")[name] for name in SOLVERS}
    draw(counts, folder)
    header = ["nonzero weights", *NONZEROS]
    return table(header, [[name, *row] for name, row in counts.items()])


def draw(counts: dict[str, list[int]], folder: Path) -> None:
    figure, axes = plt.subplots(figsize=(7.5, 3.4), layout="constrained")
    styles = ("C0-o", "C0--o", "C1-s", "C1--s", "C2:^", "C4:v", "C7:D")
    for (name, row), style in zip(counts.items(), styles, strict=True):
        axes.plot(NONZEROS, [100 * n / len(SEEDS) for n in row], style, label=name, markersize=4)
    axes.set(xlabel="nonzero weights among 100", ylabel="problems recovered, %", xticks=NONZEROS)
    axes.spines[["top", "right"]].set_visible(False)
    figure.legend(loc="outside center right", frameon=False)
    folder.mkdir(parents=True, exist_ok=True)
    figure.savefig(folder / "recovery.png", dpi=120)
