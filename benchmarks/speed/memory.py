"""Peak memory and its growth. Each case runs in a process of its own; Linux only."""

import multiprocessing
import re
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import torch

from torch_scbo import SCBO

from ..report import table
from .workloads import dense


def megabytes(field: str) -> float:
    """VmRSS is the memory held now, and VmHWM its peak."""
    return int(re.findall(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[0]) / 1e3


def warm_up() -> float:
    """Load what torch loads lazily, reset the peak, and return the memory held."""
    small = dense(64, 32, 10)
    SCBO(small.model.parameters()).step(small.closure)
    Path("/proc/self/clear_refs").write_text("5")
    return megabytes("VmRSS")


def _case(
    sizes: tuple[int, ...], count: int, samples: int, method: str
) -> tuple[int, float, float]:
    from .timing import interleaved

    work = dense(*sizes, samples=samples)
    work.reduction = "none" if method == "samplewise" else "mean"
    before = warm_up()
    optimizer = SCBO(work.model.parameters(), count, method=method, seed=0)
    time = interleaved({"step": lambda: optimizer.step(work.closure)}, 5)["step"]
    return len(optimizer.consensus), time, megabytes("VmHWM") - before


def apart(function: Callable[..., Any], *args: Any) -> Any:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *args).result()


def growth(method: str = "sustained") -> str:
    cases = {
        "base": ((784, 128, 10), 100, 64),
        "10× the particles": ((784, 128, 10), 1000, 64),
        "10× the parameters": ((784, 1280, 10), 100, 64),
        "a batch of 16,384": ((784, 128, 10), 100, 16_384),
    }
    if method == "samplewise":
        cases = {
            "base": ((784, 128, 10), 100, 128),
            "10× the width": ((784, 1280, 10), 100, 128),
            "100× the width": ((784, 12_800, 10), 100, 128),
            "10× the batch": ((784, 128, 10), 100, 1280),
            "10× both": ((784, 1280, 10), 100, 1280),
        }
    results = {name: apart(_case, *case, method) for name, case in cases.items()}
    rows = []
    for name, (dim, time, peak) in results.items():
        count, (_, base_time, base_peak) = cases[name][1], results["base"]
        rows.append(
            [
                *(name, f"{dim:,}", count, f"{1e3 * time:.0f}", f"{time / base_time:.1f}×"),
                *(f"{peak:.0f}", f"{peak / base_peak:.1f}×", f"{peak / (4e-6 * count * dim):.2f}×"),
            ]
        )
    header = ["", "d", "N", "ms", "over base", "peak MB", "over base", "over an (N, d) tensor"]
    return table(header, rows)


def _held(sizes: tuple[int, ...]) -> list[str]:
    work = dense(*sizes, samples=64)
    before, optimizer = warm_up(), SCBO(work.model.parameters(), seed=0)
    for _ in range(3):
        optimizer.step(work.closure)
    peak, model = megabytes("VmHWM"), sum(p.nbytes for p in work.model.parameters())
    state = sum(t.nbytes for t in optimizer.state_dict()["swarm"].values() if torch.is_tensor(t))
    ratios = f"{state / model:.1f}×", f"{1e6 * (peak - before) / model:.1f}×"
    return ["-".join(map(str, sizes)), f"{model // 4:,}", *ratios, f"{peak:,.0f}"]


def large() -> str:
    rows = [apart(_held, sizes) for sizes in ((784, 1024, 200, 10), (784, 5120, 5120, 10))]
    return table(["MLP", "d", "state over model", "peak over model", "whole process, MB"], rows)


def endurance(steps: int = 100_000) -> str:
    """Noisy batches for a long time, with and without a covariance."""
    rows = []
    for width in (8, 64):
        torch.manual_seed(0)
        work = dense(1, width, 1, samples=16)
        optimizer = SCBO(work.model.parameters(), 20, seed=0)
        for step in range(1, steps + 1):
            work.x = torch.randn(16, 1)
            work.y = work.x.sin() + 0.1 * torch.randn(16, 1)
            optimizer.step(work.closure)
            if step in (steps // 100, steps // 10, steps):
                x = torch.linspace(-2, 2, 200).unsqueeze(1)
                error = (work.model(x) - x.sin()).abs().mean()
                state = f"{error:.4f}", f"{optimizer.spread:.2g}", f"{megabytes('VmRSS'):.1f}"
                rows.append([f"1-{width}-1", f"{step:,}", *state])
    return table(["net", "step", "clean error", "spread", "process MB"], rows)
