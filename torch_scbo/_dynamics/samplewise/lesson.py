"""What one step's losses say: slopes, and evidence about the spreads."""

import dataclasses
from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from ..._common.host import to_device, to_host
from ..._evaluation.samples.survey import Key
from ..method import Outcome
from . import baseline, blocks
from .blocks import Block
from .search import Search
from .spread import Evidence
from .swarm import Swarm

_FEWEST_RESPONDING = 0.1
_NEARLY_ALL = 0.97


class Lesson:
    """From the (particle, sample) `losses`, and the samples' `unshifted` ones."""

    def __init__(
        self,
        swarm: Swarm,
        losses: np.ndarray,
        unshifted: Tensor,
        beta: float | None,
        search: Search,
    ) -> None:
        self._swarm, self._survey = swarm, swarm.credit.survey
        # Of the mean loss, flat and by the index of the tensor; the stiffness is the penalties'.
        self.slopes: dict[int, Tensor] = {}
        self.stiffness: dict[int, Tensor] = {}
        self.evidence: dict[Key, Evidence] = {}
        self.noise: dict[Key, float] = {}  # roughly, a slope's mean square over the true one's
        self.baselines: dict[Key, np.ndarray] = {}

        centre = to_host(unshifted)
        precision = max(torch.finfo(t.dtype).eps for t in (unshifted, self._survey.centre))
        losses = _finite(losses, centre) if swarm.blocks else centre[None]
        weights, betas = np.full(len(losses), 0.0 if swarm.blocks else 1.0), []
        for block in swarm.blocks:
            key, own = block.key, losses[block.particles]
            size, scale = swarm.spreads[key], swarm.scales[key]
            self.evidence[key] = Evidence.of(block, own, centre, size, scale, precision)
            by_sample = key in swarm.credit.layers
            found = block.consensus(own if by_sample else own.mean(1, keepdims=True), beta)
            slopes = found.slopes / (search.unit or 1.0)
            if by_sample:
                self._learn_layer(block, slopes)
            elif key.kind == "penalty":
                self._learn_penalty(block, slopes[0] / size)
            else:
                self._learn_weights(
                    block, slopes[0] / size, search.baselines.get(key, baseline.NONE)
                )
            weights[block.particles][: len(found.weights)] = found.weights.mean(1)
            betas.append(found.beta)

        self.outcome = Outcome(
            float(centre.mean()), losses.mean(1), weights / weights.sum(), min(betas, default=0.0)
        )
        self.best, self.worst = float(losses.min()), float(losses.max())
        self.reached = float(np.sort(centre)[int(_NEARLY_ALL * len(centre))])  # by nearly all

    def average(self, mean: Callable[[np.ndarray], np.ndarray]) -> None:
        """Over the ranks. The slopes are left to the fit, which takes them a layer at a time."""
        seen = self.outcome
        scalars = np.array([self.best, self.worst, self.reached, seen.loss, seen.beta])
        self.best, self.worst, self.reached, loss, beta = mean(scalars).tolist()
        self.outcome = dataclasses.replace(seen, loss=loss, beta=beta, losses=mean(seen.losses))
        for key, noise in self.noise.items():
            self.noise[key], *evidence = mean(np.array([noise, *self.evidence[key]])).tolist()
            self.evidence[key] = Evidence(*evidence)
        self.baselines = {key: mean(equations) for key, equations in self.baselines.items()}

    def add_decay(self, decays: Sequence[float], unit: float) -> None:
        for index, decay in enumerate(decays):
            if decay:
                weights = self._weights(index)
                _add(self.slopes, index, weights * (decay / unit))
                _add(self.stiffness, index, torch.full_like(weights, decay / unit))

    def _learn_layer(self, block: Block, consensus: np.ndarray) -> None:
        key, swarm = block.key, self._swarm
        means = to_device(consensus / (len(consensus) * block.chance), self._survey.centre)
        for number, call, rows in swarm.credit.calls(key):
            slope = blocks.slope(swarm.shifts[key, number], means, rows.axis, swarm.spreads[key])
            of_weight, of_bias = call.layer.slopes(slope.reshape(call.shape))
            for index, part in ((key.weight, of_weight), (key.bias, of_bias)):
                if index is not None and part is not None:
                    _add(self.slopes, index, part)
        self.noise[key] = max(_FEWEST_RESPONDING, self.evidence[key].responding) ** -2

    def _learn_penalty(self, block: Block, measured: np.ndarray) -> None:
        """The pairs find the penalty's coefficient; its slope is known."""
        assert block.key.weight is not None
        penalty, tensors, _ = self._swarm.credit.penalties[block.key.weight]
        shift = self._swarm.shifts[block.key, 0]
        along = to_device(measured / block.chance, shift.steps)[shift.columns.view(1)]
        for index in tensors:
            weights = self._weights(index)
            stiffness = penalty.stiffness(weights).mul_(along * shift.steps.sign())
            _add(self.slopes, index, stiffness * weights)
            _add(self.stiffness, index, stiffness)
        self.noise[block.key] = 1.0

    def _learn_weights(
        self, block: Block, measured: np.ndarray, equations: tuple[float, ...]
    ) -> None:
        key, (index,) = block.key, block.key.tensors
        shift, weights = self._swarm.shifts[key, 0], self._weights(index)
        slope, self.baselines[key] = baseline.slope(weights, shift, measured, equations)
        _add(self.slopes, index, slope.div_(block.chance))
        self.noise[key] = max(1.0, len(weights) / block.pairs)

    def _weights(self, index: int) -> Tensor:
        return self._survey.centre[self._survey.layout.columns[index]]


def _finite(losses: np.ndarray, centre: np.ndarray) -> np.ndarray:
    """A loss that is not finite counts as its sample's worst, so the consensus keeps away."""
    finite = np.isfinite(losses)
    if finite.all():
        return losses
    return np.where(finite, losses, np.where(finite, losses, centre).max(0).clip(centre))


def _add(totals: dict[int, Tensor], index: int, part: Tensor) -> None:
    totals[index] = totals[index] + part if index in totals else part
