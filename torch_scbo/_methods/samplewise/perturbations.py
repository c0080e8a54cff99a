"""Divides the particles among the things to shift, and weighs them for each sample.

Each block shifts one layer's output, one penalty's value or one tensor's weights. Particle i
shifts element j by spread · D[i, j mod m] · εⱼ, where the design D has m orthogonal columns of
mean 0, and all particles share the fresh signs ε. Up to m elements a sample, that finds a linear
loss's gradient exactly.
"""

import dataclasses
import functools
import itertools
import math
import random
import statistics
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._common import seeds
from ..._common.host import to_device, to_host
from .. import consensus
from ..consensus import NARROW_RADIUS, tensor_sizes
from .credit import Credit
from .shifts import Shift, Shifted, Target
from .tape import Key, LayerKey, PenaltyKey, TensorKey

_FEW = 8  # pairs, which even one element can use if the loss jumps
_MILDNESS = 0.1  # β times the largest standard deviation. A sharper β would favour easy samples.


class Claim(NamedTuple):
    """To a share of the pairs."""

    elements: int  # of one sample
    variance: float  # of a pair's estimate of the gradient, over the gradient's square
    cost: float = 1.0  # of a particle, in calls of the closure


class Weighing(NamedTuple):
    weights: np.ndarray  # of each particle, over all samples
    derivatives: np.ndarray  # (sample, column of D): the weighted mean shift over −β · spread
    beta: float


@dataclasses.dataclass(frozen=True)
class Block:
    key: Key
    first: int  # particle
    pairs: int
    has_narrow_pair: bool
    chance: float  # of its getting any pairs in this step
    elements: int  # of one sample

    @property
    def is_mirrored(self) -> bool:
        """Mirroring cancels curvature, but spends two particles on each direction.

        Weights keep it, so that their control variate fits a quadratic penalty exactly.
        """
        return self.pairs >= self.elements or isinstance(self.key, TensorKey)

    @property
    def directions(self) -> int:
        return self.pairs if self.is_mirrored else 2 * self.pairs - 1

    @property
    def particles(self) -> slice:
        return slice(self.first, self.first + 2 * (self.pairs + self.has_narrow_pair))

    def shift(
        self,
        shape: tuple[int, ...],
        shared: tuple[int, ...],
        start: int,
        spread: float,
        like: Tensor,
        generator: torch.Generator,
    ) -> Shift:
        """For a tensor of `shape`, with directions of the shape `shared` from column `start` on."""
        elements = torch.arange(start, start + math.prod(shared), device=like.device)
        steps = seeds.signs(shape, like, generator).mul_(spread)
        design = to_device(_design(self.pairs, self.is_mirrored, self.has_narrow_pair), like)
        return Shift(self.first, design, (elements % self.directions).view(shared), steps)

    def weigh(self, losses: np.ndarray, beta: float | None) -> Weighing:
        """For (particle, sample) losses. One β for all keeps the objective their mean."""
        losses = losses[: 2 * self.pairs]
        beta = beta or _MILDNESS / (losses.std(0).max() or math.inf) or 1.0
        pulls = consensus.pulls(torch.from_numpy(losses), beta).numpy() / len(losses)
        sums = _hartley(pulls[::2] - pulls[1::2]) if self.is_mirrored else _hartley(pulls)[1:]
        weights = -beta * pulls.mean(1)  # but for a constant, as they sum to 1
        weights += (1 - weights.sum()) / len(weights)
        return Weighing(weights.clip(min=0), sums.T.copy(), beta)


def output_gradient(shift: Shift, derivatives: Tensor, axis: int, spread: float) -> Tensor:
    """The gradient of each sample's loss in the shifted tensor, whose samples lie along `axis`."""
    picked = derivatives.index_select(1, shift.columns.flatten())
    picked = picked.view(len(derivatives), *shift.columns.squeeze(axis).shape).movedim(0, axis)
    return picked.div_(spread).mul_(shift.steps).div_(spread)


def divide(pairs: int, claims: Mapping[Key, Claim], chooser: random.Random) -> list[Block]:
    """The blocks of weights come last."""
    keys = sorted(claims, key=lambda key: isinstance(key, TensorKey))
    narrow_pairs = min(max(1, pairs // 16), math.ceil(len(keys) / 2))
    pairs -= narrow_pairs
    chance = min(1.0, pairs / len(keys))
    keys = [keys[i] for i in sorted(chooser.sample(range(len(keys)), min(pairs, len(keys))))]
    adaptive = [key for key in keys if not isinstance(key, PenaltyKey)]
    narrowed = chooser.sample(adaptive, min(narrow_pairs, len(adaptive)))

    spare = pairs + narrow_pairs - len(narrowed) - len(keys)
    counts = _counts(spare, {key: claims[key] for key in keys})
    widths = [2 * (count + (key in narrowed)) for key, count in zip(keys, counts, strict=True)]
    firsts = itertools.accumulate(widths, initial=0)
    return [
        Block(key, first, count, key in narrowed, chance, claims[key].elements)
        for key, first, count in zip(keys, firsts, counts, strict=False)
    ]


def _counts(spare: int, things: Mapping[Key, Claim]) -> list[int]:
    """A pair for each thing, and a share of the `spare` ones.

    Shares of √(variance / cost) give the least variance for the cost, as in Neyman's allocation.
    A thing has no use for more pairs than elements.
    Weights learn far less from a pair than outputs do, so they get half at most.
    """
    claims = np.sqrt([claim.variance / claim.cost for claim in things.values()]) + 1e-9
    of_weights = np.array([isinstance(key, TensorKey) for key in things])
    if 1e-3 < claims[~of_weights].sum() < claims[of_weights].sum():
        claims[of_weights] *= claims[~of_weights].sum() / claims[of_weights].sum()
    rooms = np.array([max(claim.elements, _FEW) - 1 for claim in things.values()]) * (claims > 1e-9)
    shares = _filled(spare, claims, rooms + 1e-9)
    borders = np.round(shares.cumsum() / shares.sum() * spare).astype(int)
    return list((1 + np.diff(borders, prepend=0)).tolist())


def _filled(total: int, claims: np.ndarray, rooms: np.ndarray) -> np.ndarray:
    """Shares of `total` in proportion to the `claims`, each within its room: water-filling."""
    levels = np.sort([0, *rooms / claims])
    totals = np.minimum(levels[:, None] * claims, rooms).sum(1)
    return np.minimum(np.interp(max(total, 1), totals, levels) * claims, rooms)


@functools.lru_cache(64)
def _design(pairs: int, is_mirrored: bool, has_narrow_pair: bool) -> np.ndarray:
    """One row a particle. Without its constant column, Hartley's matrix is a regular simplex."""
    rows = _mirrored(_hartley(np.eye(pairs))) if is_mirrored else _hartley(np.eye(2 * pairs))[:, 1:]
    return np.concatenate([rows, _mirrored(NARROW_RADIUS * rows[: int(has_narrow_pair)])])


def _hartley(columns: np.ndarray) -> np.ndarray:
    """Times an orthogonal matrix whose entries have a mean square of 1, and none beyond √2.

    As a product it would wake NumPy's threads, which then spin on the cores that torch needs.
    """
    spectrum = np.fft.fft(columns, axis=0)
    return spectrum.real - spectrum.imag


def _mirrored(rows: np.ndarray) -> np.ndarray:
    return np.stack([rows, -rows], 1).reshape(-1, rows.shape[1])


# How far a block shifts: as little as rounding allows, unless the loss jumps or is flat.

# As shares of the shifted tensor's own scale.
FIRST, _LEAST, _MOST, _MOST_ON_A_PLATEAU = 0.1, 0.004, 1.0, 1e6
_RATE = 0.1  # the largest change of the logarithm in a step
_SEARCH_RATE = 0.25  # the same, until some loss has changed
_JUMPY = 0.25  # the share of the loss's changes that a small shift may fail to predict
_BIAS = 0.03  # how far shifting may raise the mean loss, in the losses' standard deviations
_BIAS_PER_STEP = 1.5  # on top: long steps blur the loss anyway, and need to see further
_EVIDENCE_MEMORY = 0.7


class Response(NamedTuple):
    """Of the losses, to one block's shifts."""

    size: float  # the spread that was used
    scale: float  # of the shifted tensor
    responding: float  # the share of samples whose loss changed
    bias: float
    change: float  # the sum of squared differences between the first particle and its opposite
    unpredicted: float  # the part of that which the narrow pair's differences fall short of

    @property
    def is_on_plateau(self) -> bool:
        """Whether only a plateau can have made the spread so wide."""
        return self.size > 1.1 * _MOST * self.scale > 0

    @classmethod
    def of(
        cls,
        block: Block,
        losses: np.ndarray,
        unshifted: np.ndarray,
        size: float,
        scale: float,
        precision: float,
    ) -> "Response":
        wide = losses[: 2 * block.pairs]
        responding = float((np.ptp(wide, axis=0) > 4 * precision * abs(unshifted)).mean())
        bias = float((wide.mean() - unshifted.mean()) / wide.std()) if responding else 0.0
        if not block.has_narrow_pair:
            return cls(size, scale, responding, bias, 0.0, 0.0)
        # In a simplex, the first particle's opposite is its reflection in the mean.
        far = abs(wide[1] - wide[0] if block.is_mirrored else 2 * (wide - wide[0]).mean(0))
        near = abs(losses[-2] - losses[-1]) / NARROW_RADIUS
        shortfall = (far - near).clip(min=0)
        squares = float(far @ far), float(shortfall @ shortfall)
        return cls(size, scale, responding, bias, *squares)


@dataclasses.dataclass(frozen=True)
class BlockSpread:
    size: float
    scale: float = 0.0  # of the shifted tensor, when last seen
    change: float = 0.0  # running sums of the evidence
    unpredicted: float = 0.0

    def adapted(self, seen: Response, solved: bool, step_size: float) -> "BlockSpread":
        """`solved` says that nearly all samples have the best loss yet seen.

        Then a plateau is welcome. Widening would only make the weights grow to match, without end.
        """
        memory = _EVIDENCE_MEMORY if seen.change else 1.0
        change = memory * self.change + seen.change
        unpredicted = memory * self.unpredicted + seen.unpredicted
        jumpy = unpredicted / change if change and seen.responding else 1.0
        growth = max(
            -1.0,
            min(
                jumpy - _JUMPY,
                1 - seen.bias / (_BIAS + _BIAS_PER_STEP * step_size),
                0.0 if solved else 1.0,
            ),
        )
        size = seen.size * math.exp((_RATE if change or seen.responding else _SEARCH_RATE) * growth)
        # Where most samples respond, a wider shift would only blur them.
        most = _MOST if seen.responding > 0.5 else _MOST_ON_A_PLATEAU
        if seen.scale:
            size = max(_LEAST * seen.scale, min(size, max(most * seen.scale, seen.size / 2)))
        return BlockSpread(min(size, 1e12), seen.scale, change, unpredicted)


Spreads = Mapping[Key, BlockSpread]


# One step's particles: which of them shift what, and how far. This is node perturbation.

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
    chosen = divide(pairs, claims, chooser) if claims else []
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
    share = _PENALTY_SPREAD if isinstance(key, PenaltyKey) else FIRST
    return (scale or _UNKNOWN_SCALE) * share
