"""The default method where there is little to learn, and where it could stall."""

import statistics
import warnings
from collections.abc import Callable

import torch
import torch.nn.functional as F
from scipy.optimize import nnls
from torch import Tensor, nn

from torch_scbo import SCBO

from .report import main, table
from .training.tasks import make, mlp

SEEDS = range(5)


def fine_tuning(batch_size: int, seed: int) -> float:
    """The change of test accuracy when a net that Adam has trained goes on, on its error count."""
    task = make("digits", seed)
    model, task.batch_size = mlp(64, 32, 32, 10), batch_size
    adam = torch.optim.Adam(model.parameters(), 3e-3)
    for _ in range(150):
        adam.zero_grad()
        F.cross_entropy(model(task.train[0]), task.train[1]).backward()
        adam.step()
    start, optimizer = task.score(model), SCBO(model.parameters(), seed=seed)
    for _, (x, y) in zip(range(1000), task.batches(seed), strict=False):
        optimizer.step(lambda x=x, y=y: (model(x).argmax(1) != y).float().mean())
    return task.score(model) - start


@torch.no_grad()
def separable(sizes: tuple[int, ...], seed: int) -> float:
    """The highest held-out cross-entropy from step 50 to step 5,000."""
    torch.manual_seed(seed)
    x, model = torch.randn(2256, 8), mlp(*sizes)
    y, optimizer, scores = (x[:, 0] + x[:, 1] > 0).long(), SCBO(model.parameters(), seed=seed), []
    for _ in range(100):
        for _ in range(50):
            optimizer.step(lambda: F.cross_entropy(model(x[:256]), y[:256]))
        scores.append(F.cross_entropy(model(x[256:]), y[256:]).item())
    return max(scores)


def steps_to(optimizer: SCBO, losses: Callable[[Tensor], Tensor], done: Callable) -> float:
    for step in range(1, 10_001):
        optimizer.tell(losses(optimizer.ask()))
        if done(optimizer.consensus):
            return step
    return float("inf")


def least_squares(dim: int, separate: bool, bounded: bool, seed: int) -> float:
    """Steps until every coordinate is within 1e-4. Half of the bounds are active."""
    torch.manual_seed(seed)
    if separate:
        a, b, bounds = torch.eye(dim).double(), 2 * torch.rand(dim).double() - 0.5, (0, 1)
        start, truth = 0.5, b.clamp(0, 1)
    else:
        a, bounds = torch.randn(2 * dim, dim).double(), (0, None)
        b = a @ torch.randn(dim).double() + 0.1 * torch.randn(2 * dim)
        start, truth = 0.0, torch.from_numpy(nnls(a.numpy(), b.numpy())[0])
    truth = truth if bounded else torch.linalg.lstsq(a, b).solution
    x = nn.Parameter(torch.full_like(truth, start))
    optimizer = SCBO([x], bounds=bounds if bounded else None, seed=seed)
    return steps_to(
        optimizer, lambda p: (p @ a.T - b).square().sum(1), lambda c: (c - truth).abs().max() < 1e-4
    )


def rounded(seed: int) -> float:
    target = torch.tensor([3, 7, -2, 5, 0.3, 0.7, -1.2, 2.2])

    def losses(p: Tensor) -> Tensor:
        return (torch.cat([p[..., :4].round(), p[..., 4:]], -1) - target).square().sum(-1)

    optimizer = SCBO([nn.Parameter(torch.zeros(8))], bounds=(-10, 10), seed=seed)
    return steps_to(optimizer, losses, lambda c: losses(c) < 1e-3)


def run() -> str:
    def cell(values: list[float], form: str) -> str:
        return f"{statistics.fmean(values):{form}} ({min(values):{form}} to {max(values):{form}})"

    rows = []
    for size in (16, 32, 256):
        changes = [fine_tuning(size, seed) for seed in SEEDS]
        rows.append([f"fine-tuning, batches of {size}", "points gained", cell(changes, "+.2f")])
    for sizes in ((8, 16, 2), (8, 2)):
        name, worst = "-".join(map(str, sizes)), [separable(sizes, seed) for seed in SEEDS]
        rows.append([f"separable classes, {name}", "highest held-out loss", cell(worst, ".2f")])
    for separate, name in ((True, "quadratic in a box"), (False, "non-negative least squares")):
        for dim in (30, 100, 300):
            ratios = [
                least_squares(dim, separate, True, seed) / least_squares(dim, separate, False, seed)
                for seed in SEEDS
            ]
            rows.append([f"{name}, d = {dim}", "steps over unbounded", cell(ratios, ".1f")])
    steps = [rounded(seed) for seed in range(50)]
    rows.append(["four of eight variables rounded", "steps, on 50 seeds", cell(steps, ".0f")])
    return table(["problem", "figure", "mean and range"], rows)


if __name__ == "__main__":
    warnings.filterwarnings("ignore", "SCBO got the same loss")
    main("robustness", run, __doc__)
