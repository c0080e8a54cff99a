"""Each task trains for a few seconds, and gives a score of which less is better."""

import copy
import dataclasses
import itertools
from collections.abc import Callable

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from torch_scbo import SCBO
from torch_scbo.functional import lp_penalty

from ..networks.tasks import fashion
from ..training import tasks
from ..training.methods import METHODS
from ..training.tasks import Loss, Sign, Task, digits, error_count, mlp


def _trained(task: Task, steps: int, particles: int = 100) -> Task:
    task, seed = dataclasses.replace(task, steps=steps), int(torch.randint(2**31, ()))
    run = METHODS["samplewise"][0](task, seed, method="samplewise", num_particles=particles)
    list(itertools.islice(run, steps))
    return task


def _error(task: Task, steps: int, particles: int = 100) -> float:
    """On the test set; for classes, in %."""
    score = _trained(task, steps, particles).score(task.model)
    return 100 - score if task.maximize else score


def _digits(model: nn.Module, steps: int, loss: Loss = tasks.cross_entropy) -> float:
    return _error(dataclasses.replace(digits(model, loss), batch_size=64), steps)


def _fit(model: nn.Module, x: Tensor, y: Tensor, steps: int, batch: int | None = None) -> Task:
    def squares(output: Tensor, y: Tensor, params: list[Tensor], mu: float) -> Tensor:
        return (output - y).square()

    task = Task(model, (x, y), squares, lambda m: F.mse_loss(m(x), y).item(), batch)
    return _trained(task, steps, 20)


class TwoBits(nn.Linear):
    """With a scale that the largest weight sets, as brevitas has by default."""

    def forward(self, x: Tensor) -> Tensor:
        scale = self.weight.abs().max()
        return F.linear(x, (self.weight / scale).round() * scale, self.bias)


class Factors(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.users, self.items = nn.Embedding(150, 8), nn.Embedding(100, 8)
        for table in self.parameters():
            nn.init.normal_(table, std=0.1)

    def forward(self, pairs: Tensor) -> Tensor:
        return (self.users(pairs // 100) * self.items(pairs % 100)).sum(1, keepdim=True)


def convolutions() -> float:
    layers = nn.Conv2d(1, 8, 3), nn.ReLU(), nn.Conv2d(8, 8, 3), nn.ReLU(), nn.Flatten()
    return _digits(nn.Sequential(nn.Unflatten(1, (1, 8, 8)), *layers, nn.Linear(128, 10)), 120)


def zeros() -> float:
    model = mlp(64, 32, 10)
    for p in model.parameters():
        p.zero_()
    return _digits(model, 120)


def dead() -> float:
    model = mlp(64, 32, 10)
    model[0].bias.sub_(3)
    return _digits(model, 200)


def silent() -> float:
    """The loss of spiking outputs that start far below their threshold, after 60 steps."""
    y, model = torch.randint(3, (48,)), nn.Linear(6, 3)
    x = F.one_hot(y, 6) / 4 + torch.randn(48, 6) / 50

    def loss() -> Tensor:
        return F.cross_entropy(
            torch.stack([tick * model(x) > 4 for tick in (1, 2, 3)]).float().sum(0), y
        )

    optimizer = SCBO(model.parameters(), method="samplewise")
    for _ in range(60):
        optimizer.step(loss)
    return loss().item()


def full_batch() -> float:
    x = torch.linspace(-2, 2, 100)[:, None]
    task = _fit(mlp(1, 16, 16, 1, activation=nn.Tanh), x, (3 * x).sin(), 300)
    return task.score(task.model)


def one_weight() -> float:
    """It has to pass through 0."""
    x, model = torch.randn(200, 1), nn.Linear(1, 1, bias=False)
    task = _fit(model, x, -model(x) / model.weight.abs() + torch.randn(200, 1) / 2, 150, 8)
    return task.score(model)


def small_batches(outlier: float) -> float:
    """A regression's squared error against the truth, if one target in 500 is off by `outlier`."""
    x, model = torch.randn(2000, 10), nn.Linear(10, 1)
    truth = x @ torch.randn(10, 1)
    y = truth + torch.randn(2000, 1)
    y[::500] += outlier
    _fit(model, x, y, 300, 16)
    return F.mse_loss(model(x), truth).item()


def single_samples() -> float:
    """How far a fitted regression strays, if most batches hold one sample."""
    model, farthest = nn.Linear(3, 1), 0.0
    truth, optimizer = copy.deepcopy(model), SCBO(model.parameters(), 10, method="samplewise")
    for size in [64, 1, 1, 1] * 25:
        x = torch.randn(size, 3)
        y = truth(x) + torch.randn(size, 1)
        optimizer.step(lambda: F.l1_loss(model(x), y))  # noqa: B023
        farthest = max(farthest, (model.weight - truth.weight).norm().item())
    return farthest


def constrained(bias_lr: float, lowest: float) -> float:
    """Least squares on uncentred inputs, with the weights clamped after each step."""
    x, model = torch.rand(200, 4) + 2, nn.Linear(4, 1)
    y = x @ torch.tensor([[2.0], [-3], [1], [-1]]) + 5 + 0.1 * torch.randn(200, 1)
    groups = [{"params": [model.weight]}, {"params": [model.bias], "lr": bias_lr}]
    optimizer = SCBO(groups, 10, method="samplewise")
    for _ in range(300):
        optimizer.step(lambda: F.mse_loss(model(x), y))
        model.weight.clamp_(min=lowest)
    return F.mse_loss(model(x), y).item()


def embeddings() -> float:
    """An L1 factorisation of rank 5, with outliers, in which some users are far busier."""
    truth = (torch.randn(150, 5) @ torch.randn(5, 100)).view(-1, 1) / 5**0.5
    seen, unseen = torch.randperm(len(truth)).tensor_split([6000])
    seen = seen[(1 / (seen // 100 + 1)).multinomial(60000, replacement=True)]
    ratings = truth[seen] + 0.05 * torch.randn(len(seen), 1)
    ratings[::10] += 5

    def error(model: nn.Module) -> float:
        return F.l1_loss(model(unseen), truth[unseen]).item()

    return _error(Task(Factors(), (seen, ratings), tasks.absolute_error, error), 400, 20)


def uncentred() -> float:
    """Least squares on inputs of unlike means and scales, over the best loss."""
    x = (torch.randn(200, 6) @ torch.randn(6, 6) + 10) * torch.logspace(-1, 2, 6)
    y = (x - x.mean(0)) / x.std(0) @ torch.randn(6, 1) + 0.1 * torch.randn(200, 1)
    design = F.pad(x, (0, 1), value=1).double()
    best = F.mse_loss(design @ torch.linalg.lstsq(design, y.double()).solution, y.double())
    task = _fit(nn.Linear(6, 1), x, y, 300)
    return task.score(task.model) / best.item()


def late_shift() -> float:
    """The loss 100 steps after a settled regression's targets change, over the noise's."""
    x, model = torch.randn(512, 3), nn.Linear(3, 1)
    y = x @ torch.randn(3, 1) + 0.1 * torch.randn(512, 1)
    optimizer = SCBO(model.parameters(), 8, method="samplewise")
    for step, rows in enumerate(torch.randint(512, (700, 32))):
        y = y + x[:, 2:] * (step == 600)
        optimizer.step(lambda: F.mse_loss(model(x[rows]), y[rows]))  # noqa: B023
    return F.mse_loss(model(x), y).item() / 0.01


def fine_tuning() -> float:
    """The highest training loss of a net that Adam has trained, over its first."""
    task = dataclasses.replace(fashion(mlp(784, 32, 10)), steps=1500)
    list(itertools.islice(METHODS["Adam"][0](task, 0, lr=0.01, cosine=True), task.steps))
    x, y = (part[:5000] for part in task.train)
    steps = METHODS["samplewise"][0](task, 1, method="samplewise", num_particles=20)
    first = F.cross_entropy(task.model(x), y)
    return max(
        (F.cross_entropy(task.model(x), y) / first).item() for _ in itertools.islice(steps, 60)
    )


def from_zero() -> float:
    """The cross-entropy of a head of zeros on small features, after 100 steps."""
    causes, model = torch.randn(400, 8), nn.Linear(100, 2)
    x, y = causes @ torch.randn(8, 100) / 100, (causes[:, 0] > 0).long()
    nn.init.zeros_(model.weight)
    nn.init.zeros_(model.bias)
    task = Task(model, (x, y), tasks.cross_entropy, lambda m: F.cross_entropy(m(x), y).item(), 64)
    return _error(task, 100, 16)


def _penalised(penalty: Callable[[list[Tensor], float], Tensor]) -> float:
    """The exact objective of a digits net."""

    def loss(output: Tensor, y: Tensor, params: list[Tensor], mu: float) -> Tensor:
        return tasks.cross_entropy(output, y, params, mu) + 1e-3 * penalty(params, mu)

    task = _trained(digits(mlp(64, 32, 10), loss), 200, 40)
    x, y = task.train
    return loss(task.model(x), y, list(task.model.parameters()), 0).mean().item()


def wall() -> float:
    """A linear cost behind a logarithmic barrier, over the least possible."""
    x, model = torch.rand(64, 4), nn.Linear(4, 1)
    model.bias.add_(3)
    optimizer = SCBO(model.parameters(), 20, method="samplewise")

    def cost(level: Tensor) -> Tensor:
        return (100 * level - (100 * level).log()).mean()

    for _ in range(1000):
        optimizer.step(lambda: cost(model(x)))
    return cost(model(x)).nan_to_num(torch.inf).item()


def separable() -> float:
    """By how much the weights grow from step 200 to step 600, on a solved error count."""
    x, model = torch.randn(64, 4), nn.Linear(4, 2)
    x[:, 0] += x[:, 0].sign()
    optimizer, norms = SCBO(model.parameters(), 10, method="samplewise"), []
    for _ in range(600):
        optimizer.step(lambda: model(x).argmax(1) != (x[:, 0] > 0))
        norms.append(model.weight.norm().item())
    return norms[-1] / norms[200]


TASKS: dict[str, Callable[[], float]] = {
    "wide": lambda: _error(fashion(mlp(784, 96, 10)), 150),
    "deep": lambda: _digits(mlp(64, *[32] * 7, 10), 200),
    "CNN": convolutions,
    "signs": lambda: _digits(mlp(64, 128, 10, activation=Sign), 150),
    "errors": lambda: _digits(mlp(64, 32, 10), 300, error_count),
    "2 bits": lambda: _digits(nn.Sequential(TwoBits(64, 64), nn.ReLU(), TwoBits(64, 10)), 250),
    "dead": dead,
    "single samples": single_samples,
    "small batches": lambda: small_batches(0),
    "spikes": lambda: small_batches(100),
    "silent": silent,
    "full batch": full_batch,
    "one weight": one_weight,
    "clamped": lambda: constrained(1, 0),
    "slow bias": lambda: constrained(0.3, -torch.inf),
    "zeros": zeros,
    "L1": lambda: _error(tasks.friedman(), 300, 40),
    "few rows": lambda: _error(tasks.make("diabetes", int(torch.randint(2**31, ()))), 1000, 20),
    "L½": lambda: _penalised(lambda params, mu: lp_penalty(params, mu=mu)),
    "written L1": lambda: _penalised(lambda params, mu: sum(p.abs().sum() for p in params)),
    "embeddings": embeddings,
    "uncentred": uncentred,
    "late shift": late_shift,
    "fine-tuning": fine_tuning,
    "from zero": from_zero,
    "wall": wall,
    "separable": separable,
}


@torch.no_grad()
def score(name: str, seed: int) -> float:
    torch.manual_seed(seed)
    return TASKS[name]()
