"""Other gradient-free optimizers behind one interface.

Each takes an objective from `(n, d)` points to `(n,)` losses and a start, and returns a function
that makes one step of 100 particles and gives the point that the peer would report.
"""

import logging
from collections.abc import Callable

import cma
import numpy as np
import torch
from cbx.dynamics import CBO
from cbx.utils.resampling import apply_resampling_default
from cbx.utils.torch_utils import to_torch_dynamic
from evotorch import Problem
from evotorch.algorithms import PGPE
from torch import Tensor, nn
from torch_pso import ParticleSwarmOptimizer

PARTICLES = 100
Objective = Callable[[Tensor], Tensor]
Step = Callable[[], Tensor]

logging.getLogger("evotorch").setLevel(logging.ERROR)


def flat_objective(
    model: nn.Module, loss: Callable[[Callable[..., Tensor], list[Tensor]], Tensor]
) -> Objective:
    """Vectorise `loss(forward, parameters)` over flat parameter vectors, as the peers' docs do."""
    shapes = {name: p.shape for name, p in model.named_parameters()}
    sizes = [shape.numel() for shape in shapes.values()]

    def one(point: Tensor) -> Tensor:
        parts = zip(shapes.items(), point.split(sizes), strict=True)
        params = {name: part.view(shape) for (name, shape), part in parts}
        return loss(lambda x: torch.func.functional_call(model, params, x), [*params.values()])

    many = torch.vmap(one, randomness="same")
    return lambda points: one(points[0]).unsqueeze(0) if len(points) == 1 else many(points)


def cbxpy(objective: Objective, start: Tensor, spread: float = 0.03, alpha: float = 100.0) -> Step:
    """Anisotropic CBO on CBXpy's torch path, resampled by `spread` at every step if above 0."""

    def resample(dynamic: CBO) -> None:
        if spread:
            apply_resampling_default(dynamic, [0], sigma_indep=spread)

    dynamic = to_torch_dynamic(CBO)(
        lambda x: objective(x[0]).unsqueeze(0),
        f_dim="3D",
        check_f_dims=False,
        x=start + (spread or 0.03) * torch.randn(1, PARTICLES, len(start)),
        noise="anisotropic",
        alpha=alpha,
        dt=1.0,
        lamda=1.0,
        sigma=0.3,
        post_process=resample,
        track_args={"names": []},
        verbosity=0,
        device=start.device,
    )

    def step() -> Tensor:
        dynamic.step()
        return dynamic.consensus.flatten()

    return step


def pgpe(
    objective: Objective,
    start: Tensor,
    spread: float = 0.03,
    rate: float = 0.01,
    optimizer: str = "adam",
    particles: int = PARTICLES,
) -> Step:
    problem = Problem(
        "min",
        objective,
        solution_length=len(start),
        initial_bounds=(-1, 1),
        vectorized=True,
        device=start.device,
    )
    searcher = PGPE(
        problem,
        popsize=particles,
        center_init=start,
        stdev_init=spread,
        center_learning_rate=rate,
        stdev_learning_rate=0.1,
        optimizer=optimizer,
    )

    def step() -> Tensor:
        searcher.step()
        return searcher.status["center"]

    return step


def pycma(objective: Objective, start: Tensor, spread: float = 0.1) -> Step:
    """CMA-ES, with a diagonal covariance above 100 dimensions."""
    options = {"popsize": PARTICLES, "CMA_diagonal": len(start) > 100, "verbose": -9}
    seed = int(torch.randint(1, 2**31, ()))
    strategy = cma.CMAEvolutionStrategy(start.double().numpy(), spread, {**options, "seed": seed})

    def step() -> Tensor:
        points = strategy.ask()
        losses = objective(torch.tensor(np.array(points), dtype=torch.float32))
        strategy.tell(points, losses.tolist())
        return torch.tensor(strategy.mean, dtype=torch.float32)

    return step


def torch_pso(
    objective: Objective, start: Tensor, spread: float = 0.5, inertia: float = 0.9
) -> Step:
    """Particle swarm optimization from the box ±`spread`; it evaluates one particle at a time."""
    point = nn.Parameter(start.clone())
    swarm = ParticleSwarmOptimizer(
        [point], inertia, num_particles=PARTICLES, min_param_value=-spread, max_param_value=spread
    )

    def step() -> Tensor:
        swarm.step(lambda: objective(point.data.unsqueeze(0))[0])
        return point.data

    return step
