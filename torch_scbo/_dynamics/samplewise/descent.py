"""What the samplewise method remembers."""

import dataclasses
import math
from collections.abc import Mapping

import torch
from torch import Tensor

from ..._evaluation.samples.credit import Exclusions
from ..._evaluation.samples.keys import Key
from .matrices import MatrixKey
from .spread import Spreads
from .stages import MatrixState
from .step_size import StepSize


@dataclasses.dataclass(frozen=True)
class Descent:
    consensus: Tensor  # (d,), a mean of recent iterates
    offset: Tensor  # (d,), from there to the newest iterate, at lr = 1
    step_size: StepSize = dataclasses.field(default_factory=StepSize)
    spreads: Spreads = dataclasses.field(default_factory=dict)
    matrices: Mapping[MatrixKey, MatrixState] = dataclasses.field(default_factory=dict)
    control_variates: Mapping[Key, tuple[float, ...]] = dataclasses.field(default_factory=dict)
    exclusions: Exclusions = dataclasses.field(default_factory=Exclusions)
    best: float = math.inf  # of any sample's loss so far
    worst: float = -math.inf
    unit: float = 0.0  # of loss, in which gradients are held so that their squares fit the dtype
    solved: bool = False  # whether nearly every sample of the last batch had the best loss

    def moved_to(self, point: Tensor) -> "Descent":
        """A weight that was set from outside, as by pruning or clamping, starts from rest."""
        kept = (point - self.consensus).eq_(0)  # as numbers, which multiply faster than booleans
        return dataclasses.replace(self, consensus=point, offset=kept.mul_(self.offset))

    def retreated(self) -> "Descent":
        """Back at the consensus, and slower, after the iterate has left the loss's domain."""
        offset, step_size = torch.zeros_like(self.offset), self.step_size.slowed()
        return dataclasses.replace(self, offset=offset, step_size=step_size)
