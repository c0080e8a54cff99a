"""How wide the swarm may be and how far it may step, given what progress has earned."""

from typing import Any

import torch
from torch import Tensor

from ..._host import as_tensor, library, quickest
from .pairs import COOLING, Pairs
from .progress import Progress

_STRICTNESS = 3.5  # the peak follows the spread at this power of the warmth


class Limits:
    """Its vectors are in their `quickest` form, so it uses only what torch and NumPy share."""

    def __init__(self, pairs: Pairs) -> None:
        self._pairs = pairs
        self.spread, self._peak = quickest(pairs.spread), quickest(pairs.peak)
        self.freedom = None if pairs.freedom is None else quickest(pairs.freedom)
        self._math = library(self.spread)

    def reach(self) -> Tensor:
        """The length of a unit step."""
        return as_tensor(self._capped(self.spread, self._peak * self._pairs.progress.warmth))

    def narrowest(self) -> Tensor:
        """The least spread, given the other coordinates, as a share of its peak."""
        shares = self.spread / self._peak
        return as_tensor((shares if self.freedom is None else shares * self.freedom**0.5).min())

    def applied(
        self, spread: Any, progress: Progress, ties: float, centre: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The next spread and its peak. Only progress or a true plateau lets the peak rise."""
        math, ceiling = self._math, quickest(self._pairs.ceiling)
        cooling = progress.warmth**COOLING
        rise = max(progress.warmth**_STRICTNESS * progress.left, ties**8 * progress.left**0.5)
        excess = math.maximum(spread / cooling, self._peak) / self._peak
        peak = math.minimum(excess**rise * self._peak, ceiling * 1e3)
        # Below the floor, particles would coincide.
        limits = torch.finfo(centre.dtype)
        floor = abs(quickest(self._pairs.form.firsts(centre))) * limits.eps + limits.tiny**0.5
        spread = math.minimum(math.maximum(self._capped(spread, peak * cooling), floor), ceiling)
        return as_tensor(spread), as_tensor(peak)

    def _capped(self, spread: Any, cap: Any) -> Any:
        """Coordinates that a covariance ties shrink in step, to keep the swarm in its valley."""
        capped = self._math.minimum(spread, cap)
        if self.freedom is None:
            return capped
        logs, ties = self._math.log(capped / spread), 1.000001 - self.freedom
        return spread * self._math.exp(logs + ties * (logs @ ties / ties.sum() - logs))
