"""How far a block shifts: as little as rounding allows, unless the loss jumps or is flat."""

import dataclasses
import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from ..._evaluation.samples.keys import Key
from ..scales import NARROW_RADIUS
from .blocks import Block

# As shares of the shifted tensor's own scale.
FIRST, _LEAST, _MOST, _MOST_ON_A_PLATEAU = 0.1, 0.004, 1.0, 1e6
_RATE = 0.1  # the largest change of the logarithm in a step
_SEARCH_RATE = 0.25  # the same, until some loss has changed
_JUMPY = 0.25  # the share of the loss's changes that a small shift may fail to predict
_BIAS = 0.03  # how far shifting may raise the mean loss, in the losses' standard deviations
_BIAS_PER_STEP = 1.5  # on top: long steps blur the loss anyway, and need to see further
_MEMORY = 0.7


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
        memory = _MEMORY if seen.change else 1.0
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
