"""One step's particles: which of them shift what, and how far. This is node perturbation."""

import dataclasses
import math
import random
import statistics
from collections.abc import Iterator, Mapping

import torch

from ..._common.host import to_host
from ..._evaluation.samples.credit import Credit
from ..._evaluation.samples.keys import Key, LayerKey, PenaltyKey, TensorKey
from ..._evaluation.samples.shifts import Shift, Shifted, Target
from ..scales import tensor_sizes
from . import blocks, spread
from .blocks import Block, Claim
from .spread import Spreads

_PENALTY_SPREAD = 0.03  # of its value
_ENOUGH_OUTPUTS = 64  # to judge their scale by one batch alone
_UNKNOWN_SCALE = 1.0
_LEAST_COST = 0.08  # of a particle, in calls of the closure


@dataclasses.dataclass(frozen=True)
class Perturbations:
    blocks: list[Block]
    scales: Mapping[Key, float]  # the typical size of what is shifted
    spreads: Mapping[Key, float]
    shifts: Mapping[Target, Shift]

    @property
    def count(self) -> int:
        return self.blocks[-1].particles.stop if self.blocks else 0

    def batches(self, credit: Credit, rank: int, ranks: int) -> Iterator[Shifted]:
        """A rank's share of the particles that shift outputs, then of those that shift weights."""
        outputs = {at: s for at, s in self.shifts.items() if not isinstance(at[0], TensorKey)}
        weights = {k.index: s for (k, _), s in self.shifts.items() if isinstance(k, TensorKey)}
        border = min((shift.first for shift in weights.values()), default=self.count)

        def share(span: range) -> range:
            return span[len(span) * rank // ranks : len(span) * (rank + 1) // ranks]

        if span := share(range(border)):
            yield Shifted(credit, span, outputs=outputs)
        if span := share(range(border, self.count)):
            yield Shifted(credit, span, weights=weights)


def perturb(
    credit: Credit,
    old: Spreads,
    pairs: int,
    chooser: random.Random,
    generator: torch.Generator,
) -> Perturbations:
    scales = _scales(credit, old)
    shapes = {key: _shapes(credit, key) for key in scales}
    sizes = {key: sum(math.prod(shared) for _, shared in shapes[key]) for key in scales}
    claims = {key: _claim(credit, key, size) for key, size in sizes.items()}
    chosen = blocks.divide(pairs, claims, chooser) if claims else []
    spreads = {k: old[k].size if k in old else _first_spread(k, scales[k]) for k in scales}
    shifts = {}
    for block in chosen:
        key, column = block.key, chooser.randrange(block.directions)
        for number, (shape, shared) in enumerate(shapes[key]):
            shifts[key, number] = block.shift(
                shape, shared, column, spreads[key], credit.point, generator
            )
            column += math.prod(shared)
    return Perturbations(chosen, scales, spreads, shifts)


def spreads_for_tests(credit: Credit, old: Spreads) -> dict[LayerKey, float]:
    """Wide enough to show a weak coupling, and no wider than a run's particles go anyway."""
    firsts = {key: _first_spread(key, _output_scale(credit, key, old)) for key in credit.sites}
    return {
        key: max(first, old[key].size) if key in old else first for key, first in firsts.items()
    }


def _shapes(credit: Credit, key: Key) -> list[tuple[tuple[int, ...], tuple[int, ...]]]:
    """For each call: its shape, and that of one sample's part."""
    if isinstance(key, LayerKey):
        rows = [site.rows for site in credit.sites[key]]
        return [(own.shape, own.one_sample()) for own in rows]
    shape = (credit.layout.sizes[key.index],) if isinstance(key, TensorKey) else ()
    return [(shape, shape)]


def _claim(credit: Credit, key: Key, elements: int) -> Claim:
    if not isinstance(key, LayerKey):
        return Claim(elements, elements if isinstance(key, TensorKey) else 0)
    # The noise of outputs that share their weights, as a convolution's do, averages out.
    weights = sum(credit.layout.sizes[i] for i, keys in credit.servers.items() if key in keys)
    rest = 1 - credit.sites[key][0].call.cost_so_far / credit.cost
    return Claim(elements, min(elements, weights), max(rest, _LEAST_COST))


def _scales(credit: Credit, old: Spreads) -> dict[Key, float]:
    scales: dict[Key, float] = {key: _output_scale(credit, key, old) for key in credit.sites}
    scales |= {PenaltyKey(number): value for number, value in enumerate(credit.penalty_values)}
    if credit.in_weight_space:
        sizes = to_host(tensor_sizes(credit.layout, credit.point)).tolist()
        scales |= {TensorKey(index): sizes[index] for index in credit.in_weight_space}
    return scales


def _output_scale(credit: Credit, key: LayerKey, old: Spreads) -> float:
    sites = credit.sites[key]
    variance = statistics.fmean(site.variance for site in sites)
    square = statistics.fmean(site.mean * site.mean for site in sites)
    # Outputs that are all alike, as for one sample, have no standard deviation to go by.
    variance = max(variance, 1e-4 * square)
    if key in old and (count := sum(math.prod(s.rows.shape) for s in sites)) < _ENOUGH_OUTPUTS:
        variance += (1 - count / _ENOUGH_OUTPUTS) * (old[key].scale ** 2 - variance)
    return math.sqrt(variance)


def _first_spread(key: Key, scale: float) -> float:
    share = _PENALTY_SPREAD if isinstance(key, PenaltyKey) else spread.FIRST
    return (scale or _UNKNOWN_SCALE) * share
