"""What each process of the distributed tests runs."""

import datetime
import itertools
import os
import signal
import warnings
from unittest import mock

import torch
import torch.distributed as dist
from torch import nn
from torch.nn.parallel import DistributedDataParallel

from tests.helpers import flat, mlp
from torch_scbo import SCBO, BlackBox, BlackBoxLoss
from torch_scbo.functional import lp_penalty
from torch_scbo.tensorboard import SwarmLogger

CASES = {
    "covariance": (4, {"bounds": (-1, 1)}),
    "pairs": (40, {}),
    "pairs from a box": (40, {"init": (-1, 1), "bounds": (-2, 2)}),
    "outer products": (44, {"weight_decay": 0.1, "maximize": True}),
    "too many to share": (6000, {"bounds": (-2, 2)}),
    "paper": (4, {"method": "paper"}),
    "independent": (4, {"method": "paper", "noise": "independent"}),
}
HALF = 5  # steps before a checkpoint, and after it; each half turns the directions
X = torch.arange(36, dtype=torch.float64).cos().view(12, 3)


class Run:
    def __init__(self, case, shard="particles", seed=0, group=None, count=11):
        width, options = CASES[case]
        torch.manual_seed(seed)
        dropout = nn.Dropout(0.1 if shard == "particles" else 0)
        self.forward = self.model = nn.Sequential(
            mlp(3, *[width] * (1 + (case == "outer products")), 2), dropout
        )
        self.x = X
        if group is not None:
            options = {**options, "process_group": group, "shard": shard}
            self.x = X.chunk(group.size())[group.rank()] if shard == "data" else X
        self.optimizer = SCBO(self.model.parameters(), count, **options)

    def closure(self):
        return (self.forward(self.x) - self.x[:, :2].sin()).abs().mean()

    def train(self, steps):
        for _ in range(steps):
            loss = self.optimizer.step(self.closure)
        swarm = {name: getattr(self.optimizer, name) for name in ("particles", "spread")}
        return {"model": flat(self.model), "loss": loss, **swarm}

    def save(self):
        return [
            {k: v.clone() for k, v in self.model.state_dict().items()},
            self.optimizer.state_dict(),
        ]

    def load(self, saved):
        self.model.load_state_dict(saved[0])
        self.optimizer.load_state_dict(saved[1])


class SamplewiseRun(Run):
    def __init__(self, shard="particles", seed=0, group=None):
        torch.manual_seed(seed)
        self.model, self.x = nn.Sequential(mlp(3, 6), nn.LayerNorm(6), mlp(6, 2)).double(), X
        options = {} if group is None else {"process_group": group, "shard": shard}
        self.optimizer = SCBO(self.model.parameters(), 22, method="samplewise", **options)

    def closure(self):
        penalty = lp_penalty(self.model[0].parameters(), mu=0.1)
        return (self.model(self.x) - self.x[:, :2].sin()).square() + 0.01 * penalty

    def train(self, steps):
        for _ in range(steps):
            loss = self.optimizer.step(self.closure)
        return {"model": flat(self.model), "loss": loss, "spread": self.optimizer.spread}


def mean_of_the_ranks(rank):
    """Rank r has r + 1 targets, all r², and each rank counts equally."""
    model, x = nn.Linear(1, 1), torch.ones(rank + 1, 1)
    options = {"method": "samplewise", "process_group": dist.group.WORLD, "shard": "data"}
    optimizer = SCBO(model.parameters(), 10, **options)
    for _ in range(150):
        optimizer.step(lambda: (model(x) - rank**2).square())
    return flat(model)


def collectives(run, steps):
    """How many each step makes."""
    counts = []
    for _ in range(steps):
        with (
            mock.patch.object(dist, "all_reduce", wraps=dist.all_reduce) as reduce,
            mock.patch.object(dist, "broadcast", wraps=dist.broadcast) as broadcast,
        ):
            run.train(1)
        counts.append(reduce.call_count + broadcast.call_count)
    return counts


def stochastically_rounded(rank):
    """Each rank rounds in its own way, and all must still hold the same weights."""
    torch.manual_seed(0)
    weight, group = nn.Parameter(torch.randn(8, 16)), dist.group.WORLD
    optimizer = SCBO([weight], 8, method="samplewise", process_group=group, shard="data", seed=0)
    x = torch.randn(4, 16) + rank
    for _ in range(3):
        optimizer.step(lambda: (x @ (weight / 2 + torch.rand(8, 16)).floor().T - 1).square())
    return weight.detach()


def samplewise(rank):
    def shared(shard="particles"):
        return SamplewiseRun(shard, seed=rank, group=dist.group.WORLD)

    def fault(closure):
        return message_of(lambda: run.optimizer.step(closure))

    run, results = shared(), {}
    run.train(5)
    results["saved"] = run.save()
    results["error"] = fault(lambda: run.closure()[:0] if rank else run.closure())
    calls = itertools.count()  # the first two trace and test
    results["failed particle"] = fault(
        lambda: run.closure()[: 0 if rank and next(calls) > 1 else None]
    )
    results["particles"] = run.train(5)
    results["own batches"] = fault(lambda: run.model(X + rank))
    results["collectives"] = collectives(run, 7)
    run = shared("data")
    run.x = X.chunk(dist.get_world_size())[rank]
    results["data"] = [run.train(1), run.train(4)]
    if dist.get_world_size() == 2:  # more ranks than cores make every exchange slow
        results["trained"], results["mean"] = run.train(56), mean_of_the_ranks(rank)
    results["collectives"] += collectives(run, 3)
    results["rounded"] = stochastically_rounded(rank)
    results["skipped"] = fault(lambda: run.model[: 1 + rank](X))
    results["nan"] = fault(lambda: run.closure() / rank)
    return results


def black_box_gradient(rank):
    """Under DDP, with the criterion inside the model. Rank r's target is r."""

    class Model(nn.Module):
        def __init__(self):
            super().__init__()
            self.x = nn.Parameter(torch.zeros(2))
            self.twice = BlackBox(lambda x: 2 * x)
            self.criterion = BlackBoxLoss(lambda x, y: (x / 2 - y).square().sum(1))

        def forward(self, y):
            return self.criterion(self.twice(self.x[None]), y)

    model = DistributedDataParallel(Model())
    model(rank).backward()
    return model.module.x.grad


def message_of(action):
    try:
        action()
    except (RuntimeError, ValueError, OSError, FloatingPointError) as error:
        return str(error)
    return ""


def main(rank, size, folder):
    torch.set_num_threads(1)
    warnings.filterwarnings("error", "SCBO")
    os.environ["GLOO_SOCKET_IFNAME"] = "lo"
    timeout = datetime.timedelta(seconds=60)
    dist.init_process_group("gloo", f"file://{folder}/store", timeout, size, rank)
    results = {"samplewise": samplewise(rank), "black box": black_box_gradient(rank)}

    def shared(case, shard="particles", **options):  # only rank 0's seed and weights should count
        return Run(case, shard, seed=rank, group=dist.group.WORLD, **options)

    for case in CASES:
        results[case, "data"] = shared(case, "data").train(2 * HALF)
        run = shared(case)
        run.train(HALF)
        results[case, "saved"] = run.save()
        results[case, "particles"] = run.train(HALF)
        alone = Run(case)
        alone.train(HALF)
        run.load(alone.save())
        results[case, "resumed"] = run.train(HALF)

    def crashes_on_rank_1():
        if rank == 1:
            raise OSError("the simulator crashed")
        return run.closure()

    run = shared("pairs")
    run.train(2)
    results["error"] = message_of(lambda: run.optimizer.step(crashes_on_rank_1))
    results["after error"] = run.train(3)
    results["lone checkpoint"] = message_of(run.save if rank == 0 else lambda: run.train(1))
    run.model[0][0].weight.data += 0.1 * rank
    results["lone edit"] = message_of(lambda: run.train(1))
    run = shared("pairs")
    run.x = X + rank
    results["own batches"] = message_of(lambda: run.train(1))
    results["too few"] = message_of(lambda: shared("pairs", count=2))
    results["own options"] = message_of(lambda: shared("pairs", count=10 + rank))

    for name, run in [("ddp", shared("pairs", "data")), ("ddp without a group", Run("pairs"))]:
        run.forward = DistributedDataParallel(run.model)
        results[name] = run.train(5) if name == "ddp" else message_of(lambda run=run: run.train(1))

    run = shared("paper")
    with SwarmLogger(run.optimizer, folder / "logs"):
        run.train(3)

    if rank == size - 1:
        torch.save(results, folder / f"{rank}.pt")
        os.kill(os.getpid(), signal.SIGKILL)
    results["killed"] = message_of(lambda: run.train(1))
    torch.save(results, folder / f"{rank}.pt")
