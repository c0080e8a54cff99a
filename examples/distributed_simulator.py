"""Tune a controller on a slow simulator, with the particles shared among processes.

torchrun --nproc-per-node 2 --master-addr 127.0.0.1 examples/distributed_simulator.py
"""

import math
from pathlib import Path

import matplotlib.pyplot as plt
import torch
import torch.distributed as dist
from torch import nn
from tqdm import trange

from torch_scbo import SCBO


def simulate(proportional: float, integral: float, derivative: float) -> float:
    """The mean error of a PID controller that lifts a pendulum against dry friction."""
    angle = speed = accumulated = cost = 0.0
    for _ in range(5000):
        error = 1 - angle
        accumulated += 0.001 * error
        torque = proportional * error + integral * accumulated - derivative * speed
        friction = math.copysign(0.3, speed)
        speed += 0.001 * (max(-8, min(8, torque)) - 5 * math.sin(angle) - friction)
        angle += 0.001 * speed
        cost += abs(error) / 5000
    return cost


dist.init_process_group("gloo")
leader = dist.get_rank() == 0
gains = nn.Parameter(torch.ones(3))
optimizer = SCBO(
    [gains], 40, bounds=(0, 50), vectorize=False, process_group=dist.group.WORLD, seed=0
)
steps = trange(40, disable=not leader)
losses = [optimizer.step(lambda: simulate(*gains.tolist())) for _ in steps]
if leader:
    print(f"mean error {losses[-1]:.3f} with gains {[round(gain, 1) for gain in gains.tolist()]}")
    figure, axes = plt.subplots(figsize=(6, 3), layout="constrained")
    axes.plot(losses)
    axes.set(title="Tuning a PID controller", xlabel="step", ylabel="mean error")
    Path("runs").mkdir(exist_ok=True)
    figure.savefig("runs/distributed_simulator.png", dpi=90)
dist.barrier()  # so that no rank exits while an exchange is still being wound up
dist.destroy_process_group()
