"""One step's particles: from a credit to shifts, and from their losses to slopes."""

import dataclasses
import math
import random
from collections.abc import Callable, Iterator, Mapping
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._evaluation.samples.credit import Credit
from ..._evaluation.samples.shifts import Place, Shift, Shifted
from ..._evaluation.samples.survey import Key
from ..._host import to_device, to_host
from ..scales import tensor_sizes
from . import baseline, blocks, spread
from .blocks import Block
from .spread import Evidence, Spread

_PENALTY_SPREAD = 0.03  # of its value
_FEWEST_RESPONDING = 0.1
_NEARLY_ALL = 0.97
_UNKNOWN_SCALE = 1.0


@dataclasses.dataclass
class Slopes:
    """Of the mean loss, flat and by the index of the tensor."""

    values: dict[int, Tensor] = dataclasses.field(default_factory=dict)
    stiffness: dict[int, Tensor] = dataclasses.field(default_factory=dict)  # of the penalties


class Lesson(NamedTuple):
    """What one step's losses say."""

    slopes: Slopes
    evidence: dict[Key, Evidence]
    noise: dict[Key, float]  # roughly, each slope's mean square over that of the true slope
    baselines: dict[Key, np.ndarray]
    extremes: (
        np.ndarray
    )  # the best loss of all, the worst, and one that nearly all reach at the centre
    loss: float  # at the centre
    beta: float
    losses: np.ndarray  # each particle's mean over the samples
    weights: np.ndarray

    def averaged(self, mean: Callable[[np.ndarray], np.ndarray]) -> "Lesson":
        """Over the ranks; the slopes are left to the fit."""
        loss, beta = mean(np.array([self.loss, self.beta])).tolist()
        return self._replace(
            evidence={k: Evidence(*mean(np.array(v)).tolist()) for k, v in self.evidence.items()},
            noise={key: mean(np.array([value])).item() for key, value in self.noise.items()},
            baselines={key: mean(equations) for key, equations in self.baselines.items()},
            extremes=mean(self.extremes),
            loss=loss,
            beta=beta,
            losses=mean(self.losses),
        )


def trial_spreads(credit: Credit, spreads: Mapping[Key, Spread]) -> dict[Key, float]:
    """Wide enough to show a weak coupling, and no wider than a run's particles go anyway."""
    firsts = {key: _first_spread(key, _output_scale(credit, key)) for key in credit.layers}
    return {
        k: max(first, spreads[k].size) if k in spreads else first for k, first in firsts.items()
    }


class Swarm:
    def __init__(
        self,
        credit: Credit,
        spreads: Mapping[Key, Spread],
        pairs: int,
        chooser: random.Random,
        generator: torch.Generator,
    ) -> None:
        self.credit, self.scales = credit, _scales(credit)
        sizes = {key: self._size(key) for key in self.scales}
        self.blocks = blocks.divide(pairs, sizes, chooser) if sizes else []
        self.count = self.blocks[-1].particles.stop if self.blocks else 0
        self.spreads = {
            key: spreads[key].size if key in spreads else _first_spread(key, scale)
            for key, scale in self.scales.items()
        }
        self.shifts: dict[Place, Shift] = {}
        for block in self.blocks:
            key, column = block.key, chooser.randrange(block.pairs)
            for number, shape, shared in self._shapes(key):
                self.shifts[key, number] = block.shift(
                    shape, shared, column, self.spreads[key], credit.survey.centre, generator
                )
                column += math.prod(shared)

    def batches(self, rank: int, ranks: int) -> Iterator[Shifted]:
        """A rank's share of the particles that shift outputs, then of those that shift weights."""
        outputs = {place: s for place, s in self.shifts.items() if place[0].kind != "weights"}
        weights = {
            key.tensors[0]: s for (key, _), s in self.shifts.items() if key.kind == "weights"
        }
        border = min((shift.first for shift in weights.values()), default=self.count)

        def share(span: range) -> range:
            return span[len(span) * rank // ranks : len(span) * (rank + 1) // ranks]

        if span := share(range(border)):
            yield Shifted(self.credit, span, outputs=outputs)
        if span := share(range(border, self.count)):
            yield Shifted(self.credit, span, weights=weights)

    def lesson(
        self,
        losses: np.ndarray,
        unshifted: Tensor,
        beta: float | None,
        baselines: Mapping[Key, tuple[float, ...]],
    ) -> Lesson:
        """From the (particle, sample) losses, and the samples' losses at the centre."""
        centre = to_host(unshifted)
        precision = max(torch.finfo(t.dtype).eps for t in (unshifted, self.credit.survey.centre))
        finite = np.isfinite(losses)
        if not finite.all():  # count as the sample's worst, so the consensus keeps away
            losses = np.where(finite, losses, np.where(finite, losses, centre).max(0).clip(centre))
        if not self.blocks:
            losses = centre[None]
        slopes, evidence, betas, weights = Slopes(), {}, [], np.zeros(len(losses))
        noise, fitted = {}, {}
        for block in self.blocks:
            key, own = block.key, losses[block.particles]
            by_sample = key in self.credit.layers
            shares, consensus, sharpness = block.consensus(
                own if by_sample else own.mean(1, keepdims=True), beta
            )
            evidence[key] = Evidence.of(
                block, own, centre, self.spreads[key], self.scales[key], precision
            )
            if by_sample:
                self._learn_layer(slopes, block, consensus)
                noise[key] = max(_FEWEST_RESPONDING, evidence[key].responding) ** -2
            elif key.kind == "penalty":
                self._learn_penalty(slopes, block, consensus)
            else:
                equations = baselines.get(key, baseline.NONE)
                fitted[key] = self._learn_weights(slopes, block, consensus, equations)
                noise[key] = max(1.0, self._size(key) / block.pairs)
            weights[block.first : block.first + len(shares)] = shares.mean(1)
            betas.append(sharpness)
        weights = weights / len(self.blocks) if self.blocks else weights + 1
        extremes = np.array(
            [losses.min(), losses.max(), np.sort(centre)[int(_NEARLY_ALL * len(centre))]]
        )
        return Lesson(
            slopes,
            evidence,
            noise,
            fitted,
            extremes,
            centre.mean(),
            min(betas, default=0.0),
            losses.mean(1),
            weights,
        )

    def _learn_layer(self, slopes: Slopes, block: Block, consensus: np.ndarray) -> None:
        key = block.key
        means = to_device(consensus / (len(consensus) * block.chance), self.credit.survey.centre)
        for number, call, rows in self.credit.calls(key):
            slope = blocks.slope(self.shifts[key, number], means, rows.axis, self.spreads[key])
            of_weight, of_bias = call.layer.slopes(slope.reshape(call.shape))
            for index, part in ((key.weight, of_weight), (key.bias, of_bias)):
                if index is not None and part is not None:
                    _add(slopes.values, index, part)

    def _learn_penalty(self, slopes: Slopes, block: Block, consensus: np.ndarray) -> None:
        assert block.key.weight is not None
        penalty, tensors, _ = self.credit.penalties[block.key.weight]
        shift, size = self.shifts[block.key, 0], self.spreads[block.key]
        measured = to_device(consensus[0] / (size * block.chance), shift.steps)
        coefficient = measured[shift.columns.view(1)] * shift.steps.sign()
        for index in tensors:
            weights = self._weights(index)
            stiffness = penalty.stiffness(weights).mul_(coefficient)
            _add(slopes.values, index, stiffness * weights)
            _add(slopes.stiffness, index, stiffness)

    def _learn_weights(
        self, slopes: Slopes, block: Block, consensus: np.ndarray, equations: tuple[float, ...]
    ) -> np.ndarray:
        key, (index,) = block.key, block.key.tensors
        measured, weights = consensus[0] / self.spreads[key], self._weights(index)
        slope, following = baseline.slope(weights, self.shifts[key, 0], measured, equations)
        _add(slopes.values, index, slope.div_(block.chance))
        return following

    def _weights(self, index: int) -> Tensor:
        survey = self.credit.survey
        return survey.centre[survey.layout.columns[index]]

    def _shapes(self, key: Key) -> list[tuple[int, tuple[int, ...], tuple[int, ...]]]:
        """For each call: its number, its shape, and that of one sample's part."""
        if key in self.credit.layers:
            return [(n, rows.shape, rows.one_sample()) for n, _, rows in self.credit.calls(key)]
        shape = tuple(self.credit.survey.layout.sizes[index] for index in key.tensors)
        return [(0, shape, shape)]

    def _size(self, key: Key) -> int:
        return sum(math.prod(shared) for *_, shared in self._shapes(key))


def _scales(credit: Credit) -> dict[Key, float]:
    """The typical size of everything that can be shifted."""
    scales = {key: _output_scale(credit, key) for key in credit.layers}
    for number, call in enumerate(credit.penalties):
        scales[Key("penalty", number)] = float(to_host(call.value))
    if credit.in_weight_space:
        sizes = to_host(tensor_sizes(credit.survey.layout, credit.survey.centre)).tolist()
        scales |= {Key("weights", index): sizes[index] for index in credit.in_weight_space}
    return scales


def _output_scale(credit: Credit, key: Key) -> float:
    moments = [call.moments for _, call, _ in credit.calls(key)]
    variance, square = (
        sum(v) / len(v) for v in zip(*((v, m * m) for m, v in moments), strict=True)
    )
    # Outputs that are all alike, as for one sample, have no standard deviation to go by.
    return math.sqrt(max(variance, 1e-4 * square))


def _first_spread(key: Key, scale: float) -> float:
    return (scale or _UNKNOWN_SCALE) * (_PENALTY_SPREAD if key.kind == "penalty" else spread.FIRST)


def _add(totals: dict[int, Tensor], index: int, part: Tensor) -> None:
    totals[index] = totals[index] + part if index in totals else part
