"""Time and memory of one single-threaded rank against two, on loopback; Linux only."""

import argparse
import math
import statistics
import tempfile
import time
from collections.abc import Callable
from typing import Any

import torch
import torch.distributed as dist
import torch.multiprocessing as mp
from torch import Tensor

from torch_scbo import SCBO

from .report import machine, publish, table
from .speed.memory import megabytes, warm_up
from .speed.workloads import dense


def _simulate(gain: float) -> float:
    """A few milliseconds of plain Python."""
    state = 0.0
    for _ in range(50_000):
        state += 1e-4 * (gain - math.sin(state))
    return abs(state - 1)


def _row(
    name: str, params: list[Tensor], closure: Callable[[], object], **options: Any
) -> list[str]:
    optimizers, held, times = {}, {}, {1: [], 2: []}
    for ranks, group in {2: dist.group.WORLD, 1: None}.items():
        before = megabytes("VmRSS")
        optimizers[ranks] = SCBO(params, seed=0, process_group=group, **options)
        held[ranks] = megabytes("VmRSS") - before
    first = [p.detach().clone() for p in params]
    for _ in range(15):
        for ranks in (1, 2):
            for p, value in zip(params, first, strict=True):
                p.detach().copy_(value)
            dist.barrier()
            start = time.perf_counter()
            if ranks == 2 or dist.get_rank() == 0:
                optimizers[ranks].step(closure)
            times[ranks].append(time.perf_counter() - start)
    if dist.get_rank():
        return []
    one, two = (statistics.median(times[ranks]) for ranks in (1, 2))
    memory = f"{held[1]:.0f} → {held[2]:.0f}" if held[1] > 20 else "under 20"
    return [name, f"{1e3 * one:.0f}", f"{1e3 * two:.0f}", f"{one / two:.2f}×", memory]


def _rank(rank: int, store: str, update_docs: bool) -> None:
    torch.set_num_threads(1)
    dist.init_process_group("gloo", f"file://{store}", world_size=2, rank=rank)
    torch.manual_seed(0)
    work, gain = dense(784, 128, 10, samples=512), torch.ones((), requires_grad=True)
    warm_up()
    params = [*work.model.parameters()]
    rows = [
        _row("MLP", params, work.closure, num_particles=1000),
        _row("MLP with bounds", params, work.closure, num_particles=1000, bounds=(-1, 1)),
        _row("simulator", [gain], lambda: _simulate(gain.item()), vectorize=False),
    ]
    if rank == 0:
        header = ["", "ms, 1 rank", "ms, 2 ranks", "speed-up", "optimizer MB a rank"]
        text = f"{table(header, rows)}\n\nMeasured on {machine()}."
        publish("ranks", text, update_docs=update_docs)
    dist.destroy_process_group()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--update-docs", action="store_true")
    with tempfile.TemporaryDirectory() as folder:
        mp.spawn(_rank, (f"{folder}/store", parser.parse_args().update_docs), nprocs=2)
