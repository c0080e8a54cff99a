"""TensorBoard logging for `SCBO`, `BlackBox` and `BlackBoxLoss`."""

import math
import os
from typing import Any, Self

import numpy as np
import torch
from tensorboard.compat.proto.event_pb2 import Event, SessionLog
from tensorboard.compat.proto.summary_pb2 import Summary
from torch import Tensor, nn
from torch.utils.tensorboard import SummaryWriter

from ._blackbox.box import Box
from ._blackbox.estimator import Estimate
from ._common import checks
from ._common.host import to_host
from ._common.modes import unsmoothed
from ._common.private import file_writer
from ._optimizer import SCBO
from ._particles.team import world_rank

__all__ = ["SwarmLogger"]

_LARGEST_USUAL_BIN = 1e19


class SwarmLogger:
    """Logs the swarm after each step, from now until `close` or the `with` ends.

    Args:
        optimizer: the `SCBO`, `BlackBox` or `BlackBoxLoss` to watch. For the last two, a step is
            one estimate of a gradient. In a process group, only rank 0 writes.
        writer: a folder for event files, or a `SummaryWriter`, which is left open.
        every: log after each step whose number, counted from 1, is a multiple of this.
        histograms: also log the losses, the weights and each parameter's values; or for a black
            box, its gradient.
        model: names the parameters; not needed if SCBO was given `named_parameters()`.

    Examples:
        >>> x = torch.nn.Parameter(torch.ones(2))
        >>> optimizer = SCBO([("x", x)])
        >>> with SwarmLogger(optimizer, "runs/example"):
        ...     loss = optimizer.step(lambda: x.abs().sum())
    """

    def __init__(
        self,
        optimizer: SCBO | Box,
        writer: str | os.PathLike[str] | SummaryWriter,
        *,
        every: int = 1,
        histograms: bool = False,
        model: nn.Module | None = None,
    ) -> None:
        if not isinstance(optimizer, SCBO | Box):
            raise TypeError(
                "SwarmLogger needs an SCBO, a BlackBox or a BlackBoxLoss, got "
                f"{type(optimizer).__name__}"
            )
        if not isinstance(writer, str | os.PathLike | SummaryWriter):
            raise TypeError(f"writer must be a folder or a SummaryWriter, got {writer!r}")
        self._model, self._next_step = model, 0
        self._every, self._histograms = checks.integer("every", every), histograms
        self._owns_writer = not isinstance(writer, SummaryWriter)
        self._writer: SummaryWriter | None = None
        if (optimizer._run.team.rank if isinstance(optimizer, SCBO) else world_rank()) == 0:
            if not isinstance(writer, SummaryWriter):
                writer = SummaryWriter(os.fspath(writer), max_queue=1000)
            self._writer = writer
        if isinstance(optimizer, SCBO):
            self._optimizer, self._last_outcome = optimizer, optimizer._run.outcome
            self._hook = optimizer.register_step_post_hook(self._after_step)
        else:
            self._shares: dict[str, float] = {}  # from the last call that measured them
            self._hook = optimizer._observe(self._after_estimate)

    def close(self) -> None:
        """Stop logging, and flush what was logged."""
        self._hook.remove()
        if self._writer is not None:
            self._writer.flush()
            if self._owns_writer:
                self._writer.close()
            self._writer = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def _writer_for(self, step: int) -> SummaryWriter | None:
        """None if this step is not logged."""
        if self._writer is not None and self._owns_writer and step != self._next_step:
            # A start or a resume: TensorBoard drops what an earlier run logged from here on.
            restart = Event(session_log=SessionLog(status=SessionLog.START))
            file_writer(self._writer).add_event(restart, step)
        self._next_step = step + 1
        return None if step % self._every else self._writer

    def _after_estimate(self, estimate: Estimate, calls: int) -> None:
        step = estimate.state.calls
        if estimate.survey is not None:
            seen = estimate.survey.evidence
            self._shares = {"swarm/responding": seen.changing, "swarm/failing": seen.failing}
        if writer := self._writer_for(step):
            scalars = {"swarm/spread": estimate.state.spread.size, "swarm/calls": calls}
            _add_scalars(writer, scalars | self._shares, step)
            for place, gradient in enumerate(estimate.gradients if self._histograms else ()):
                _add_histogram(writer, f"gradient/{place}", to_host(gradient), step)

    def _after_step(self, *hook_arguments: Any) -> None:
        run = self._optimizer._run
        if run.outcome is None or run.outcome is self._last_outcome:
            return  # the latter: a batch was skipped
        self._last_outcome = run.outcome
        if writer := self._writer_for(run.steps):
            self._log(writer)

    @unsmoothed
    @np.errstate(over="ignore")
    def _log(self, writer: SummaryWriter) -> None:
        run = self._optimizer._run
        assert run.outcome is not None
        losses, weights = run.outcome.losses, run.outcome.weights
        squares = torch.stack([part.sum() for part in run.square_spreads()]).tolist()
        names = self._names()
        beta = run.outcome.beta
        if beta is None:  # weights by rank are about as sharp as this β would make them
            beta = 1 / (losses.std() or math.inf)
        scalars = {
            "loss/best": losses.min() if run.outcome.sign > 0 else losses.max(),
            "loss/mean": losses.mean(),
            "loss/weighted": run.outcome.loss,
            "swarm/spread": math.sqrt(sum(squares)),
            "swarm/mu": run.mu,
            "swarm/beta": beta,
            "swarm/effective_sample_size": 1 / (weights @ weights),
        }
        if run.outcome.model_loss is not None:
            scalars["loss/model"] = run.outcome.model_loss
        for name, square in zip(names, squares, strict=True):
            scalars[f"spread/{name}"] = math.sqrt(square)
        _add_scalars(writer, scalars, run.steps)

        if self._histograms:
            _add_histogram(writer, "particles/losses", losses, run.steps)
            _add_histogram(writer, "particles/weights", weights, run.steps)
            for name, p in zip(names, run.layout.params, strict=True):
                _add_histogram(writer, f"consensus/{name}", to_host(p), run.steps)

    def _names(self) -> list[str]:
        names: dict[Tensor, str] = {}
        for group in self._optimizer.param_groups:
            for i, p in enumerate(group["params"]):
                given = group.get("param_names")
                names.setdefault(p, given[i] if given else f"param_{len(names)}")
        if self._model is not None:
            names.update({p: name for name, p in self._model.named_parameters()})
        tags: dict[str, None] = {}
        for p in self._optimizer._run.layout.params:
            tags[f"{names[p]}_{len(tags)}" if names[p] in tags else names[p]] = None
        return list(tags)


def _add_scalars(writer: SummaryWriter, scalars: dict[str, Any], step: int) -> None:
    """One event for all costs a tenth of an `add_scalar` for each."""
    values = [Summary.Value(tag=tag, simple_value=value) for tag, value in scalars.items()]
    file_writer(writer).add_summary(Summary(value=values), step)


def _add_histogram(writer: SummaryWriter, tag: str, values: np.ndarray, step: int) -> None:
    bins: Any = "tensorflow"
    if (largest := np.abs(values).max()) > _LARGEST_USUAL_BIN:
        edges = np.geomspace(1e-12, largest, 800)
        edges[-1] = largest
        bins = np.concatenate([-edges[::-1], [0], edges]).tolist()
    writer.add_histogram(tag, values, step, bins)
