"""What the samplewise method remembers."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from ..._common.host import differences, has_values
from ..._evaluation.samples.credit import Exclusions
from ..._evaluation.samples.keys import Key
from .credit_search import Trust
from .matrices import MatrixKey
from .spread import Spreads
from .stages import MatrixState
from .step_size import StepSize

_HOLD = 20  # steps for which a weight counts as held, after something else has set it


@dataclass(frozen=True)
class Descent:
    consensus: Tensor  # (d,), a mean of recent iterates
    offset: Tensor  # (d,), from there to the newest iterate
    held: Tensor | None = None  # (d,), the steps for which each weight still counts as held
    lrs: Sequence[float] = ()  # of the last step; all 1 if empty
    step_size: StepSize = field(default_factory=StepSize)
    spreads: Spreads = field(default_factory=dict)
    matrices: Mapping[MatrixKey, MatrixState] = field(default_factory=dict)
    control_variates: Mapping[Key, tuple[float, ...]] = field(default_factory=dict)
    exclusions: Exclusions = field(default_factory=Exclusions)
    trust: Trust = field(default_factory=Trust)
    underivable: frozenset[str] = frozenset()  # functions, whose weights go to weight space
    best: float = math.inf  # of any sample's loss so far
    worst: float = -math.inf  # of the last step whose losses differed
    unit: float = 0.0  # of loss, in which gradients are held so that their squares fit the dtype
    solved: bool = False  # whether nearly every sample of the last batch had the best loss

    def moved_to(self, point: Tensor) -> "Descent":
        """A clamp or another projection undoes a part of the last move, and so of the offset.

        After any larger change, as by pruning, the weights that were set start from rest.
        """
        if not (has_values(point) and differences(point, self.consensus)):
            return replace(self, consensus=point)
        change = point - self.consensus
        behind, square = self.offset * change.sign().abs(), change @ change
        undone = change * ((behind @ change).clamp(max=0) / square)
        is_projection = (square > 0) & (square <= behind @ behind)
        offset = self.offset - undone.where(is_projection, behind)
        return replace(self._holding(change), consensus=point, offset=offset)

    def projected(self, change: Tensor) -> "Descent":
        """After the closure itself has changed the iterate."""
        return replace(self._holding(change), offset=self.offset + change)

    def retreated(self) -> "Descent":
        """Slower, and at the mean of the earlier iterates, once the last has left the domain."""
        rate, step_size = self.step_size.last_averaging_rate, self.step_size.slowed()
        consensus = self.consensus.sub(self.offset, alpha=rate / (1 - rate))
        offset = torch.zeros_like(self.offset)
        return replace(self, consensus=consensus, offset=offset, step_size=step_size)

    def _holding(self, change: Tensor) -> "Descent":
        held = change.sign().abs_().mul_(_HOLD)
        return replace(self, held=held if self.held is None else held.maximum(self.held))
