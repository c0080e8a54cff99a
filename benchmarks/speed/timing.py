"""Time per step, with the contenders taking turns so that they meet the same noise."""

import copy
import statistics
import tempfile
import time
from collections.abc import Callable, Iterable
from typing import Any
from unittest import mock

import torch
from torch import Tensor
from torch.nn.utils import parameters_to_vector, vector_to_parameters
from torch_pso import ParticleSwarmOptimizer
from torcheggroll import TorchEggrollES

from torch_scbo import SCBO
from torch_scbo._closures.evaluator import Evaluator
from torch_scbo.tensorboard import SwarmLogger

from .. import peers
from ..report import table
from ..training import methods, run, tasks
from .workloads import PARTICLES, WORKLOADS, Workload, dense

Action = Callable[[], object]
PEERS = ("CBXpy", "PGPE", "torch-pso", "EGGROLL", "plain loop")


def now() -> float:
    """Once the default device has finished its work."""
    torch.get_device_module(torch.get_default_device()).synchronize()
    return time.perf_counter()


def seconds(action: Action, repeats: int = 1) -> float:
    start = now()
    for _ in range(repeats):
        action()
    return (now() - start) / repeats


def _turn(action: Action) -> float:
    """The mean time of as many calls as fill 0.15 s."""
    start, calls = now(), 0
    while (spent := now() - start) < 0.15 or not calls:
        action()
        calls += 1
    return spent / calls


def interleaved(actions: dict[str, Action], rounds: int = 15) -> dict[str, float]:
    """Each action's median time over `rounds` turns."""
    for action in actions.values():
        action()
    turns = [{name: _turn(action) for name, action in actions.items()} for _ in range(rounds)]
    return {name: statistics.median(turn[name] for turn in turns) for name in actions}


def milliseconds(time: float | None) -> str:
    return "–" if time is None else f"{1e3 * time:.{2 if time < 0.01 else 0}f}"


def scbo(work: Workload, **options: Any) -> tuple[SCBO, Action]:
    work = copy.deepcopy(work)
    work.reduction = "none" if options.get("method") == "samplewise" else "mean"
    optimizer = SCBO(work.model.parameters(), seed=0, **options)
    return optimizer, lambda: optimizer.step(work.closure)


def _loop(work: Workload) -> peers.Objective:
    def objective(points: Tensor) -> Tensor:
        losses = []
        for point in points:
            vector_to_parameters(point, work.model.parameters())
            losses.append(work.closure())
        return torch.stack(losses)

    return objective


def _peers(work: Workload) -> dict[str, Action]:
    start = parameters_to_vector(work.model.parameters())
    points = start + 0.03 * torch.randn(PARTICLES, len(start))
    loop = _loop(copy.deepcopy(work))
    vmapped = peers.flat_objective(work.model, lambda forward, params: work.loss(forward))
    eggroll = TorchEggrollES(copy.deepcopy(work.model), PARTICLES, lr=1e-3, rank=1)
    steps = {"EGGROLL": lambda: eggroll.step(work.x, work.criterion, work.y)}
    try:  # the peers get the faster of vmap and a loop
        times = interleaved({"vmap": lambda: vmapped(points), "loop": lambda: loop(points)}, 3)
        objective = vmapped if times["vmap"] < times["loop"] else loop
    except RuntimeError:  # vmap has no LSTM
        objective, steps = loop, {}
    own = copy.deepcopy(work)
    pso = ParticleSwarmOptimizer(own.model.parameters(), max_param_value=0.1, min_param_value=-0.1)
    return {
        "CBXpy": peers.cbxpy(objective, start, spread=0),
        "PGPE": peers.pgpe(objective, start),
        "torch-pso": lambda: pso.step(own.closure),
        **steps,
        "plain loop": lambda: loop(points),
    }


def own_share(step: Action) -> float:
    """The share of a step that is spent outside the evaluation of the particles."""
    inside, evaluate = [], Evaluator.losses

    def timed(*args: Any) -> Tensor:
        start = now()
        losses = evaluate(*args)
        inside.append(now() - start)
        return losses

    with mock.patch.object(Evaluator, "losses", timed):
        wholes = [seconds(step) for _ in range(max(5, int(0.5 / seconds(step))))]
    return statistics.median(1 - a / b for a, b in zip(inside[1:], wholes, strict=True))


@torch.no_grad()
def steps(names: Iterable[str]) -> str:
    rows, leads = [], []
    for name in names:
        torch.manual_seed(0)
        work = WORKLOADS[name]()
        optimizer, step = scbo(work)
        products = work.products()
        times = interleaved(
            {
                "SCBO": step,
                **_peers(work),
                "bare": lambda all=products: any(p() is None for p in all),
            }
        )
        leads.append(min(times[peer] for peer in PEERS if peer in times) / times["SCBO"])
        cells = [milliseconds(times.get(column)) for column in ("SCBO", *PEERS, "bare")]
        ratios = [f"**{leads[-1]:.2f}×**", f"{times['SCBO'] / times['bare']:.2f}×"]
        rows.append(
            [name, f"{len(optimizer.consensus):,}", *cells, *ratios, f"{own_share(step):.0%}"]
        )
    header = ["ms a step", "d", "SCBO", *PEERS, "bare products", "lead", "over bare", "own work"]
    mean = statistics.geometric_mean(leads)
    return (
        f"{table(header, rows)}\n\nGeometric mean of the lead over the fastest peer: {mean:.2f}×."
    )


def samplewise() -> str:
    """A step of each method on 784-128-10, after the first steps' extra checks."""
    rows, threads = [], torch.get_num_threads()
    for count in sorted({1, threads}):
        torch.set_num_threads(count)
        work = dense(784, 128, 10)
        actions = {method: scbo(work, method=method)[1] for method in ("sustained", "samplewise")}
        for action in actions.values():
            seconds(action, 20)
        default, ours = interleaved(actions, 31).values()
        rows.append([count, f"{1e3 * default:.1f}", f"{1e3 * ours:.1f}", f"{ours / default:.2f}"])
    return table(["threads", "default method, ms", "samplewise, ms", "ratio"], rows)


def depth() -> str:
    """A samplewise step on a deep MLP, beside a forward pass for each particle. One thread."""
    work, threads = dense(784, *[256] * 6, 10), torch.get_num_threads()
    torch.set_num_threads(1)
    step, forward = scbo(work, method="samplewise")[1], torch.no_grad()(work.closure)
    seconds(step, 20)
    ours, plain = interleaved({"step": lambda: seconds(step, 7), "forward": forward}, 61).values()
    torch.set_num_threads(threads)
    share = ours / 7 / (PARTICLES * plain)
    return (
        f"On 784, six layers of 256 and 10, a step takes {share:.2f} of {PARTICLES} forward passes."
    )


def logging() -> str:
    work = WORKLOADS["MLP 64-32-10"]()
    optimizer, step = scbo(work)
    with tempfile.TemporaryDirectory() as folder:

        def logged() -> float:
            with SwarmLogger(optimizer, folder, every=10):
                return seconds(step, 100)

        ratios = [logged() / seconds(step, 100) for _ in range(41)]
    return f"Logging every 10 steps adds {statistics.median(ratios) - 1:.1%} on MLP 64-32-10."


@torch.no_grad()
def time_to_95() -> str:
    """Each method runs at the setting that the training benchmark chose for it."""

    def training_time(method: str, seed: int) -> float:
        task, spent = tasks.make("digits", seed), 0.0
        setting = run.load(method).get("digits", {}).get("setting", {})
        training = methods.METHODS[method][0](task, seed, **setting)
        for _ in range(methods.STEPS // 10):
            spent += 10 * seconds(lambda: next(training), 10)
            if task.score(task.model) >= 95:
                return spent
        return float("inf")

    names = ["SCBO", "PGPE", "CBXpy", "pycma", "Adam"]
    times = [[training_time(name, seed) for name in names] for seed in run.SEEDS]
    medians = [statistics.median(column) for column in zip(*times, strict=True)]
    cells = [f"{t:.2f}" if t < float("inf") else "not reached" for t in medians]
    return table(["", *names], [["seconds to 95%", *cells]])
