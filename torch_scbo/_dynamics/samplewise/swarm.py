"""One step's particles: which of them shift what, and how far."""

import math
import random
import statistics
from collections.abc import Iterator, Mapping

import torch

from ..._common.host import to_host
from ..._evaluation.samples.credit import Credit
from ..._evaluation.samples.shifts import Place, Shift, Shifted
from ..._evaluation.samples.survey import Key
from ..scales import tensor_sizes
from . import blocks, spread
from .spread import Spread

_PENALTY_SPREAD = 0.03  # of its value
_ENOUGH_OUTPUTS = 64  # to judge their scale by one batch alone
_UNKNOWN_SCALE = 1.0


def trial_spreads(credit: Credit, spreads: Mapping[Key, Spread]) -> dict[Key, float]:
    """Wide enough to show a weak coupling, and no wider than a run's particles go anyway."""
    firsts = {
        key: _first_spread(key, _output_scale(credit, key, spreads.get(key)))
        for key in credit.layers
    }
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
        self.credit, self.scales = credit, _scales(credit, spreads)
        sizes = {key: self.size(key) for key in self.scales}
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

    def _shapes(self, key: Key) -> list[tuple[int, tuple[int, ...], tuple[int, ...]]]:
        """For each call: its number, its shape, and that of one sample's part."""
        if key in self.credit.layers:
            return [(n, rows.shape, rows.one_sample()) for n, _, rows in self.credit.calls(key)]
        shape = tuple(self.credit.survey.layout.sizes[index] for index in key.tensors)
        return [(0, shape, shape)]

    def size(self, key: Key) -> int:
        """How many elements are shifted for each sample."""
        return sum(math.prod(shared) for *_, shared in self._shapes(key))


def _scales(credit: Credit, spreads: Mapping[Key, Spread]) -> dict[Key, float]:
    """The typical size of everything that can be shifted."""
    scales = {key: _output_scale(credit, key, spreads.get(key)) for key in credit.layers}
    for number, call in enumerate(credit.penalties):
        scales[Key("penalty", number)] = float(to_host(call.value))
    if credit.in_weight_space:
        sizes = to_host(tensor_sizes(credit.survey.layout, credit.survey.centre)).tolist()
        scales |= {Key("weights", index): sizes[index] for index in credit.in_weight_space}
    return scales


def _output_scale(credit: Credit, key: Key, old: Spread | None) -> float:
    calls = [call for _, call, _ in credit.calls(key)]
    moments = [call.moments for call in calls]
    variance = statistics.fmean(variance for _, variance in moments)
    square = statistics.fmean(mean * mean for mean, _ in moments)
    # Outputs that are all alike, as for one sample, have no standard deviation to go by.
    variance = max(variance, 1e-4 * square)
    if old is not None and (count := sum(call.output.numel() for call in calls)) < _ENOUGH_OUTPUTS:
        variance += (1 - count / _ENOUGH_OUTPUTS) * (old.scale**2 - variance)
    return math.sqrt(variance)


def _first_spread(key: Key, scale: float) -> float:
    return (scale or _UNKNOWN_SCALE) * (_PENALTY_SPREAD if key.kind == "penalty" else spread.FIRST)
