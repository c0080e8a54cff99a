"""Time and memory of one single-threaded rank against two, on loopback; Linux only."""

import argparse
import statistics
import tempfile
import time

import torch
import torch.distributed as dist
import torch.multiprocessing as mp

from torch_scbo import SCBO

from .report import machine, publish, table
from .speed.memory import megabytes, warm_up
from .speed.workloads import dense


def _rank(rank: int, store: str, update_docs: bool) -> None:
    torch.set_num_threads(1)
    dist.init_process_group("gloo", f"file://{store}", world_size=2, rank=rank)
    torch.manual_seed(0)
    work = dense(784, 1024, 200, 10, samples=256)
    warm_up()
    optimizers, held, times = {}, {}, {1: [], 2: []}
    for ranks in (2, 1):
        before = megabytes("VmRSS")
        group = dist.group.WORLD if ranks == 2 else None
        optimizers[ranks] = SCBO(work.model.parameters(), seed=0, process_group=group)
        held[ranks] = megabytes("VmRSS") - before
    first = {name: value.clone() for name, value in work.model.state_dict().items()}
    for _ in range(12):
        for ranks in (1, 2):
            work.model.load_state_dict(first)
            dist.barrier()
            start = time.perf_counter()
            if ranks == 2 or rank == 0:
                optimizers[ranks].step(work.closure)
            times[ranks].append(time.perf_counter() - start)
    if rank == 0:
        one, two = (statistics.median(times[ranks]) for ranks in (1, 2))
        rows = [
            [1, f"{1e3 * one:.0f}", "", f"{held[1]:.0f}", ""],
            [
                2,
                f"{1e3 * two:.0f}",
                f"{one / two:.2f}×",
                f"{held[2]:.0f}",
                f"{held[2] / held[1]:.2f}",
            ],
        ]
        header = ["ranks", "ms a step", "speed-up", "optimizer MB a rank", "share"]
        publish(
            "ranks", f"{table(header, rows)}\n\nMeasured on {machine()}.", update_docs=update_docs
        )
    dist.destroy_process_group()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--update-docs", action="store_true")
    with tempfile.TemporaryDirectory() as folder:
        mp.spawn(_rank, (f"{folder}/store", parser.parse_args().update_docs), nprocs=2)
