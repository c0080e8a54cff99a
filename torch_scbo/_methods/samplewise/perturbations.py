"""One step's particles: which of them shift what, and how far. This is node perturbation.

Each block of particles shifts one layer's output, one penalty's value or one tensor's weights.
Particle i shifts element j by spread · D[i, j mod m] · εⱼ, where the design D has m orthogonal
columns of mean 0, and all particles share the fresh signs ε. Up to m elements a sample, that finds
a linear loss's gradient exactly.
"""

import dataclasses
import functools
import math
import random
import statistics
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np
import torch

from ..._common import seeds
from ..._common.host import to_device, to_host
from .. import consensus
from .credit import Credit
from .shifts import Shift, Shifted, Target
from .tape import Key, LayerKey, PenaltyKey, TensorKey

_NARROW = 1 / 32  # the radius of a pair that repeats a wide one, to tell kinks from jumps
_ENOUGH_OUTPUTS = 64  # to judge their scale by one batch alone
FIRST, _LEAST = 0.1, 0.004  # spreads, as shares of the shifted tensor's own scale
_RATE = 0.1  # the largest change of a spread's logarithm in a step
_SEARCH_RATE = 0.25  # the same, until some loss has changed
_JUMPY = 0.25  # the share of the loss's changes that a small shift may fail to predict
_BIAS = 0.03  # how far shifting may raise the mean loss, in the losses' standard deviations
_BIAS_PER_STEP = 1.5  # on top: long steps blur the loss anyway, and need to see further


@dataclasses.dataclass(frozen=True)
class Block:
    key: Key
    first: int  # particle
    pairs: int
    has_narrow_pair: bool
    chance: float  # of its getting any pairs in this step
    elements: int  # of one sample
    scale: float  # the typical size of what it shifts
    spread: float

    @property
    def is_mirrored(self) -> bool:
        """Mirroring cancels curvature, but spends two particles on each direction.

        Weights keep it, so that their control variate fits a quadratic penalty exactly.
        """
        return self.pairs >= self.elements or isinstance(self.key, TensorKey)

    @property
    def particles(self) -> slice:
        return slice(self.first, self.first + 2 * (self.pairs + self.has_narrow_pair))

    def weigh(self, losses: np.ndarray, beta: float | None) -> tuple[np.ndarray, np.ndarray, float]:
        """From (particle, sample) losses, each particle's weight, the derivatives and the β.

        The derivatives are by (sample, column of D). One β for all samples keeps the objective
        their mean, and it is mild by default, since a sharp one would favour easy samples.
        """
        losses = losses[: 2 * self.pairs]
        beta = beta or 0.1 / (losses.std(0).max() or math.inf) or 1.0
        pulls = consensus.pulls(torch.from_numpy(losses), beta).numpy() / len(losses)
        sums = _hartley(pulls[::2] - pulls[1::2]) if self.is_mirrored else _hartley(pulls)[1:]
        weights = -beta * pulls.mean(1)  # but for a constant, as they sum to 1
        weights += (1 - weights.sum()) / len(weights)
        return weights.clip(min=0), sums.T.copy(), beta


class Response(NamedTuple):
    """Of the losses, to one block's shifts."""

    size: float  # the spread that was used
    scale: float  # of the shifted tensor
    responding: float  # the share of samples whose loss changed
    bias: float
    change: float = 0.0  # the sum of squared differences between a particle and its opposite
    unpredicted: float = 0.0  # the part of that which the narrow pair's differences fall short of

    @property
    def is_on_plateau(self) -> bool:
        """Whether only a plateau can have made the spread so wide."""
        return self.size > 1.1 * self.scale > 0

    @classmethod
    def of(cls, block: Block, losses: np.ndarray, unshifted: np.ndarray, eps: float) -> "Response":
        wide = losses[: 2 * block.pairs]
        responding = float((np.ptp(wide, axis=0) > 4 * eps * abs(unshifted)).mean())
        bias = float((wide.mean() - unshifted.mean()) / wide.std()) if responding else 0.0
        if not block.has_narrow_pair:
            return cls(block.spread, block.scale, responding, bias)
        # In a simplex, the first particle's opposite is its reflection in the mean.
        far = abs(wide[1] - wide[0] if block.is_mirrored else 2 * (wide - wide[0]).mean(0))
        shortfall = (far - abs(losses[-2] - losses[-1]) / _NARROW).clip(min=0)
        squares = float(far @ far), float(shortfall @ shortfall)
        return cls(block.spread, block.scale, responding, bias, *squares)


@dataclasses.dataclass(frozen=True)
class BlockSpread:
    """As narrow as rounding allows, unless the loss jumps or is flat."""

    size: float
    scale: float = 0.0  # of the shifted tensor, when last seen
    change: float = 0.0  # running sums of the evidence
    unpredicted: float = 0.0

    def adapted(self, seen: Response, solved: bool, step_size: float) -> "BlockSpread":
        """`solved` says that nearly all samples have the best loss yet seen.

        Then a plateau is welcome. Widening would only make the weights grow to match, without end.
        """
        memory = 0.7 if seen.change else 1.0
        change = memory * self.change + seen.change
        unpredicted = memory * self.unpredicted + seen.unpredicted
        jumpy = unpredicted / change if change and seen.responding else 1.0
        room = 1 - seen.bias / (_BIAS + _BIAS_PER_STEP * step_size)
        growth = max(-1.0, min(jumpy - _JUMPY, room, 0.0 if solved else 1.0))
        size = seen.size * math.exp((_RATE if change or seen.responding else _SEARCH_RATE) * growth)
        if seen.scale:  # Where most samples respond, a shift beyond the scale would only blur them.
            most = seen.scale * (1 if seen.responding > 0.5 else 1e6)
            size = max(_LEAST * seen.scale, min(size, max(most, seen.size / 2)))
        return BlockSpread(min(size, 1e12), seen.scale, change, unpredicted)


Spreads = Mapping[Key, BlockSpread]


class Perturbations(NamedTuple):
    blocks: list[Block]  # those of weights last
    shifts: Mapping[Target, Shift]

    @property
    def particle_count(self) -> int:
        return self.blocks[-1].particles.stop if self.blocks else 0

    def batches(self, credit: Credit, rank: int, ranks: int) -> Iterator[Shifted]:
        """A rank's share of the particles that shift outputs, then of those that shift weights."""
        outputs = {at: s for at, s in self.shifts.items() if not isinstance(at[0], TensorKey)}
        weights = {k.index: s for (k, _), s in self.shifts.items() if isinstance(k, TensorKey)}
        border = min((shift.first for shift in weights.values()), default=self.particle_count)

        def share(span: range) -> range:
            return span[len(span) * rank // ranks : len(span) * (rank + 1) // ranks]

        if span := share(range(border)):
            yield Shifted(credit, span, outputs=outputs)
        if span := share(range(border, self.particle_count)):
            yield Shifted(credit, span, weights=weights)


def perturb(
    credit: Credit, old: Spreads, pairs: int, chooser: random.Random, generator: torch.Generator
) -> Perturbations:
    point, scales = credit.trace.point, _scales(credit, old)
    shapes = {key: _shapes(credit, key) for key in scales}
    sizes = {key: sum(math.prod(shared) for _, shared in shapes[key]) for key in scales}
    blocks, shifts, first = list[Block](), {}, 0
    counts, narrowed = _divided(pairs, sizes, chooser)
    for key, count in counts.items():
        spread = old[key].size if key in old else _first_spread(key, scales[key])
        chance = len(counts) / len(sizes)
        block = Block(key, first, count, key in narrowed, chance, sizes[key], scales[key], spread)
        design = to_device(_design(count, block.is_mirrored, block.has_narrow_pair), point)
        column = chooser.randrange(design.shape[1])
        for number, (shape, shared) in enumerate(shapes[key]):
            columns = torch.arange(
                column, column := column + math.prod(shared), device=point.device
            )
            steps = seeds.signs(shape, point, generator).mul_(spread)
            shifts[key, number] = Shift(
                first, design, (columns % design.shape[1]).view(shared), steps
            )
        blocks.append(block)
        first = block.particles.stop
    return Perturbations(blocks, shifts)


def _divided(
    pairs: int, sizes: Mapping[Key, int], chooser: random.Random
) -> tuple[dict[Key, int], list[Key]]:
    """How many pairs each block gets, and which blocks get a narrow pair besides.

    They are dealt in turn. A block has no use for more pairs than elements, or than eight where
    the loss jumps, and a penalty needs only one.
    """
    keys, narrow = [*sizes], min(max(1, pairs // 16), math.ceil(len(sizes) / 2))
    chosen = chooser.sample(range(len(keys)), min(pairs - narrow, len(keys)))
    counts = {keys[index]: 1 for index in sorted(chosen)}
    adaptive: list[Key] = [key for key in counts if not isinstance(key, PenaltyKey)]
    narrowed = chooser.sample(adaptive, min(narrow, len(adaptive)))
    for _ in range(pairs - len(narrowed) - len(counts) if counts else 0):
        wanting = [key for key in adaptive if counts[key] < max(sizes[key], 8)]
        counts[min(reversed(wanting or adaptive or [*counts]), key=counts.__getitem__)] += 1
    return counts, narrowed


def spreads_for_tests(credit: Credit, old: Spreads) -> dict[LayerKey, float]:
    """Wide enough to show a weak coupling, and no wider than a run's particles go anyway."""
    firsts = {key: _first_spread(key, _output_scale(credit, key, old)) for key in credit.sites}
    return {key: max(first, old[key].size if key in old else 0) for key, first in firsts.items()}


def _shapes(credit: Credit, key: Key) -> list[tuple[tuple[int, ...], tuple[int, ...]]]:
    """For each call: its shape, and that of one sample's part."""
    if isinstance(key, LayerKey):
        return [(site.rows.shape, site.rows.one_sample()) for site in credit.sites[key]]
    shape = (credit.layout.sizes[key.index],) if isinstance(key, TensorKey) else ()
    return [(shape, shape)]


def _scales(credit: Credit, old: Spreads) -> dict[Key, float]:
    scales: dict[Key, float] = {key: _output_scale(credit, key, old) for key in credit.sites}
    scales |= {PenaltyKey(n): credit.trace.penalty_values[n] for n in range(len(credit.penalties))}
    if credit.in_weight_space:
        sizes = to_host(consensus.tensor_sizes(credit.layout, credit.trace.point)).tolist()
        scales |= {TensorKey(index): sizes[index] for index in credit.in_weight_space}
    return scales


def _output_scale(credit: Credit, key: LayerKey, old: Spreads) -> float:
    sites = credit.sites[key]
    means, variances = zip(*(site.output.moments for site in sites), strict=True)
    # Outputs that are all alike, as for one sample, have no standard deviation to go by.
    variance = max(statistics.fmean(variances), 1e-4 * statistics.fmean(m * m for m in means))
    if key in old and (count := sum(math.prod(s.rows.shape) for s in sites)) < _ENOUGH_OUTPUTS:
        variance += (1 - count / _ENOUGH_OUTPUTS) * (old[key].scale ** 2 - variance)
    return math.sqrt(variance)


def _first_spread(key: Key, scale: float) -> float:
    return (scale or 1.0) * (0.03 if isinstance(key, PenaltyKey) else FIRST)


@functools.lru_cache(64)
def _design(pairs: int, is_mirrored: bool, has_narrow_pair: bool) -> np.ndarray:
    """One row a particle. Without its constant column, Hartley's matrix is a regular simplex."""
    rows = _mirrored(_hartley(np.eye(pairs))) if is_mirrored else _hartley(np.eye(2 * pairs))[:, 1:]
    return np.concatenate([rows, _mirrored(_NARROW * rows[: int(has_narrow_pair)])])


def _hartley(columns: np.ndarray) -> np.ndarray:
    """Times an orthogonal matrix whose entries have a mean square of 1, and none beyond √2.

    As a product it would wake NumPy's threads, which then spin on the cores that torch needs.
    """
    spectrum = np.fft.fft(columns, axis=0)
    return spectrum.real - spectrum.imag


def _mirrored(rows: np.ndarray) -> np.ndarray:
    return np.stack([rows, -rows], 1).reshape(-1, rows.shape[1])
