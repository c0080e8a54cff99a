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
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._common import seeds
from ..._common.host import to_device
from ..._evaluation.samples.keys import Key, PenaltyKey, TensorKey
from ..._evaluation.samples.shifts import Shift
from .. import consensus
from ..scales import NARROW_RADIUS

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


def gradient(shift: Shift, derivatives: Tensor, axis: int, spread: float) -> Tensor:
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
