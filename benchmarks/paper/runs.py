"""Many runs of the paper's method at once, through the step that `SCBO` uses."""

import functools
import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torch_scbo._methods import consensus, paper
from torch_scbo._particles.layout import Swarm
from torch_scbo.problems import Problem

DT = 0.01
STEP_SHARE = 1.0  # of each table cell's steps; the quick form lowers it


@dataclass(frozen=True)
class Setup:
    """By default, the first experiment of the paper's second example."""

    count: int = 40
    beta: float = 50.0
    lam: float = 1.0
    sigma: float = 1.0
    mu: float = 1.0
    alpha: float = 0.9
    kernel: str = "softplus"
    noise: str = "shared"
    dim: int = 2
    reach: float = 5.0  # particles start in [−reach, reach]^dim
    steps: int = 1200
    shifted: bool = False


def swarms(problem: Problem, setup: Setup, runs: int, seed: int = 0) -> Iterator[Swarm]:
    """The `(runs, N, d)` swarms at steps 0, 1, 2 and so on."""
    options: dict[str, Any] = {
        "dtype": torch.float64,
        "generator": torch.Generator().manual_seed(seed),
    }
    shape = (runs, setup.count, setup.dim)
    # Coordinates outermost in memory, so that element-wise work runs along the particles.
    uniform = torch.rand(setup.dim, runs, setup.count, **options).permute(1, 2, 0)
    swarm = Swarm.of(setup.reach * (2 * uniform - 1))
    for n in range(setup.steps):
        yield swarm
        mu = setup.mu * math.exp(-setup.alpha * n * DT)
        weights = consensus.weights(problem(swarm.points(), mu, setup.kernel), setup.beta)
        normal = torch.randn((runs, setup.dim) if setup.noise == "shared" else shape, **options)
        swarm = paper.step(
            swarm, weights, normal, lam=setup.lam, sigma=setup.sigma, dt=DT, noise=setup.noise
        ).swarm
    yield swarm


@functools.cache
def f_max(problem: Problem) -> float:
    axis = torch.linspace(-5, 5, 1001, dtype=torch.float64)
    return float(problem(torch.cartesian_prod(axis, axis)).max())


def succeeded(problem: Problem, value: Any) -> Any:
    """The paper's rule, with f_max of the unshifted function."""
    return abs(value) / f_max(problem) < 0.005


@dataclass(frozen=True)
class Cell:
    values: Tensor  # f(x∞) of each run
    errors: Tensor  # ‖x∞ − x*‖²
    successes: Tensor


@functools.cache
def cell(problem: Problem, setup: Setup, runs: int) -> Cell:
    """Runs with one seed share their first particles and noise, so methods compare in pairs."""
    minimiser = torch.zeros(runs, 1, setup.dim, dtype=torch.float64)
    if setup.shifted:
        minimiser.uniform_(-3, 3, generator=torch.Generator().manual_seed(1))
    target = problem.shifted(minimiser) if setup.shifted else problem
    swarm = next(itertools.islice(swarms(target, setup, runs), int(STEP_SHARE * setup.steps), None))
    gap = (swarm.points() - minimiser).mean(1)
    values = problem(gap)
    return Cell(values, gap.square().sum(-1), succeeded(problem, values))
