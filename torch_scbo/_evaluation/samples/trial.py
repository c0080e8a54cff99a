"""Tests a credit against the closure: shift some samples, and see which losses move."""

import dataclasses
import functools
from collections.abc import Callable, Collection, Iterator, Mapping

import numpy as np
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from ..._common import seeds
from ..._common.host import to_host
from ..audit import NOISE, moved
from ..closure import Failed
from .credit import Credit, Findings
from .shifts import Shift, Shifted, Shifter
from .survey import Key

_ROUNDING = 16  # in units of the losses' precision


@dataclasses.dataclass
class Trial:
    credit: Credit
    losses: Tensor  # the survey's
    call: Callable[[TorchFunctionMode], Tensor]
    spreads: Mapping[Key, float]  # how far to shift each layer
    decoy: Tensor  # a point to leave in the parameters that should not be read directly
    generator: torch.Generator

    def passes(self, thorough: bool) -> bool:
        """Whether the samples that are left alone keep their losses, with all layers at once.

        One call tests a random half. A thorough trial sets every sample against every other.
        """
        count = self.credit.samples
        order = torch.randperm(count, generator=self.generator, device=self.generator.device)
        masks = [order.cpu().numpy() < count // 2, *(self._masks() if thorough else ())]
        # Fixed batch statistics round in another way than the survey's did.
        expected = self._unshifted() if any(self.credit.survey.statistics) else to_host(self.losses)
        leaks = functools.partial(self._leaks, expected, self._rounding())
        return not any(leaks(self.credit.layers, mask, self._unread) for mask in masks)

    def findings(self) -> Findings:
        """The credit's findings, and what testing each layer and tensor on its own adds."""
        expected, again = self._unshifted(), self._unshifted()
        if moved(again, expected, NOISE).any():
            raise RuntimeError(
                'the closure gives other losses on each call, so method="samplewise" cannot tell '
                "what a shift did. Fetch the batch outside it, and reset any state or generator of "
                "your own at its start; the global generators are replayed for you"
            )
        tolerance = NOISE if moved(again, expected, 0).any() else self._rounding()
        leaks = functools.partial(self._leaks, expected, tolerance)
        found, nobody = dict(self.credit.findings), np.zeros(self.credit.samples, bool)
        if leaks((), nobody, self._unread):
            found |= {Key("weights", i): 1 for i in self._unread if leaks((), nobody, [i])}
        for key in self.credit.layers:
            if any(leaks([key], mask, ()) for mask in self._masks()):
                found[key] = 1 + min(rows.arrangement for *_, rows in self.credit.calls(key))
        return found

    def _rounding(self) -> float:
        return _ROUNDING * max(torch.finfo(t.dtype).eps for t in (self.losses, self.decoy))

    def _leaks(
        self,
        expected: np.ndarray,
        tolerance: float,
        layers: Collection[Key],
        mask: np.ndarray,
        decoys: Collection[int],
    ) -> bool:
        losses = np.where(mask, expected, self._losses(layers, mask, decoys))
        return bool(moved(losses, expected, tolerance).any())

    def _unshifted(self) -> np.ndarray:
        return self._losses((), np.zeros(self.credit.samples, bool), ())

    @functools.cached_property
    def _unread(self) -> list[int]:
        everything = range(len(self.credit.survey.layout.params))
        return sorted(set(everything) - set(self.credit.in_weight_space))

    def _masks(self) -> Iterator[np.ndarray]:
        """For any two samples, one of these holds the first and not the second."""
        for bit in range((self.credit.samples - 1).bit_length()):
            mask = np.arange(self.credit.samples) >> bit & 1 == 1
            yield from (mask, ~mask)

    def _losses(
        self, layers: Collection[Key], mask: np.ndarray, decoys: Collection[int], scale: float = 1.0
    ) -> np.ndarray:
        """With `layers` shifted for the samples in `mask`, and a decoy in some parameters.

        A call that leaves the closure's domain is tried again at a smaller `scale`.
        """
        layout, centre = self.credit.survey.layout, self.credit.survey.centre
        chosen = torch.from_numpy(mask).to(centre)
        one, column = centre.new_ones(1, 1), centre.new_zeros((), dtype=torch.long)
        outputs = {}
        for key in layers:
            for number, _, rows in self.credit.calls(key):
                signs = seeds.signs(rows.shape, centre, self.generator)
                steps = signs.mul_(rows.along(chosen * (scale * self.spreads[key])))
                outputs[key, number] = Shift(0, one, column, steps)
        decoy = self.decoy if scale == 1 else centre.lerp(self.decoy, scale)
        if len(decoys) < len(layout.params):
            parts = [(decoy if i in decoys else centre)[c] for i, c in enumerate(layout.columns)]
            decoy = torch.cat(parts)
        layout.write(decoy)
        try:
            shifter = Shifter(Shifted(self.credit, range(1), outputs), range(1), decoys)
            return to_host(self.call(shifter))
        except Failed as failed:
            if scale < 1e-3:
                raise failed.__cause__ or failed from None
            return self._losses(layers, mask, decoys, scale / 8)
