"""How the particles change each sample's loss, as a (particle, sample) table. NaN is a failure."""

import dataclasses
import itertools
import math
import warnings
from collections.abc import Iterable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._common.caller import warn
from .._common.host import has_values, to_host
from .._common.workers import Workers
from .function import Function, Task
from .shifts import Shifts

_CHUNK = 2**20  # elements of shifted outputs at a time
_ROUNDING = 1e-5  # of the largest loss, by which another thread count or kernel may differ


@dataclasses.dataclass
class Scoring:
    function: Function
    workers: Workers
    task: Task  # with the output itself
    plain: Tensor  # what `fun` gave for it
    on_host: bool  # whether the particles go to the CPU

    def changes(self, shifts: Shifts) -> np.ndarray:
        table = self._all_samples_at_once(shifts)
        if table is None and self._workers_are_stale():
            self.workers.close()
            table = self._all_samples_at_once(shifts)
        return self._one_sample_at_a_time(shifts) if table is None else table

    def _all_samples_at_once(self, shifts: Shifts) -> np.ndarray | None:
        """If each sample has a loss, and a particle that shifts half of them spares the rest."""
        output = self.task.output
        if self.plain.numel() < len(output):
            return None
        half = shifts.steps.reshape(len(output), -1)[:, -1] > 0
        test = (shifts.directions[0] * shifts.steps).mul_(half.view(-1, *[1] * (output.ndim - 1)))
        chunks = shifts.directions[:, None].split(max(1, _CHUNK // output.numel()))
        particles = (row for chunk in chunks for row in output.addcmul(chunk, shifts.steps))
        table = self._looped(itertools.chain(particles, [test.add_(output)]))
        mixes = self._differs(table[-1, to_host(half) == 0]) and self._repeats()
        return None if mixes else table[:-1]

    def _one_sample_at_a_time(self, shifts: Shifts) -> np.ndarray:
        self._repeats()  # for its warning
        output, count = self.task.output, len(shifts.directions)
        numbers = torch.arange(count * len(output), device=output.device)
        parts, vectorises = [], not (self.function.numpy or self.workers.are_elsewhere)
        for chunk in numbers.split(max(1, _CHUNK // output.numel())):
            particles, samples = chunk // len(output), chunk % len(output)
            outputs = output.expand(1 + len(chunk), *output.shape).clone()  # the first is plain
            shift = shifts.directions[particles] * shifts.steps[samples]
            outputs[1 + chunk - chunk[0], samples] += shift
            table = self._vectorised(outputs.clone()) if vectorises else None
            vectorises = table is not None
            parts.append((self._looped(outputs[1:]) if table is None else table).mean(1))
        return np.concatenate(parts).reshape(count, -1) * len(output)

    def _vectorised(self, outputs: Tensor) -> np.ndarray | None:
        def losses(output: Tensor) -> Any:
            return self.function(self.task._replace(output=output))

        try:
            with warnings.catch_warnings(action="ignore"):  # of operators that vmap loops over
                table = self._table(torch.vmap(losses, randomness="same")(outputs))
        except Exception:  # the loop will raise it again, if it is not vmap's own
            return None
        return None if self._differs(table[0]) else table[1:] - table[0]

    def _looped(self, outputs: Iterable[Tensor]) -> np.ndarray:
        if self.workers.are_elsewhere:
            device = "cpu" if self.on_host else self.task.output.device
            outputs = (output.to(device, copy=True) for output in outputs)
        rows: list[Tensor | None] = []
        self.workers.run((Task(output, *self.task[1:]) for output in outputs), rows.extend)
        failed = torch.full_like(self.plain, math.nan)
        return self._table(torch.stack([failed if r is None else self._checked(r) for r in rows]))

    def _checked(self, losses: Tensor) -> Tensor:
        if losses.shape == self.plain.shape:
            return losses.to(self.plain)
        if losses.numel() == 1 and (self.plain.numel() == 1 or not losses.isfinite()):
            return losses.to(self.plain).view(()).expand_as(self.plain)
        raise ValueError(
            f"fun gave shape {tuple(losses.shape)} for a particle, and {tuple(self.plain.shape)} "
            "for the output itself; keep one loss for each sample, with NaN for one that fails"
        )

    def _table(self, losses: Tensor) -> np.ndarray:
        samples = len(self.plain) if self.plain.ndim else 1
        changes = (losses.to(self.plain) - self.plain).reshape(len(losses), samples, -1)
        table = to_host(changes.mean(2) if changes.shape[2] > 1 else changes[..., 0])
        return np.where(np.isfinite(table), table, np.nan)

    def _differs(self, changes: np.ndarray) -> bool:
        if not (changes.any() and has_values(self.plain)):
            return False
        return bool((abs(changes) > _ROUNDING * float(self.plain.abs().max())).any())

    def _workers_are_stale(self) -> bool:
        """Whether `fun` has changed since they copied it."""
        elsewhere, plain = self.workers.are_elsewhere, [self.task.output]
        return elsewhere and self._differs(self._looped(plain)) and self._repeats()

    def _repeats(self) -> bool:
        """A function with a generator of its own does not, and then differences prove nothing."""
        again = self.function(self.task._replace(output=self.task.output.clone()))
        if again is not None and not self._differs(self._table(self._checked(again)[None])):
            return True
        warn(
            "SCBO: BlackBoxLoss's fun gives other losses for the same output, and that noise "
            "drowns the gradient. Draw from a global generator, or pass the noise to fun."
        )
        return False
