"""Tells the user, once each, when the method is the wrong tool or does harm."""

import collections
import math
import statistics
from collections.abc import Mapping

from torch import Tensor, nn

from ..._common.checks import WarnOnce
from .credit import Credit
from .gradients import Measurement

_LARGE_SHARE = 0.1  # of the weights
_SHORT, _LONG = 10, 50  # steps, over which an explosion and a gain are judged
_EXPLOSION, _LEAST_GAIN = 10, 0.1  # of the loss
_SUDDEN, _GROWTH = 1.5, 8  # of the weights' norm
_WIDE = 300  # outputs of one sample, for each particle
_SILENT = (
    "A layer may be silent or saturated, as spikes behind small weights are. Train with Adam, and "
    "put that step in a BlackBox."
)
_OUTNUMBERED = (
    "A sample has too many outputs for the particles to measure. Train with Adam, and put the step "
    "that has no gradient in a BlackBox or a BlackBoxLoss."
)


class Advisor:
    """It changes no result, so a checkpoint holds none of it."""

    def __init__(self) -> None:
        self.warn_once = WarnOnce()
        self._moved = self._was_flat = self._has_gained = False
        self._steps = self._outputs = 0
        self._recent = collections.deque[tuple[float, float]](maxlen=_LONG)  # losses and norms
        self._limit = 0.0  # of a loss that has not exploded
        self._level = self._level_norm = 0.0  # the loss and the norm at the last clear gain

    def note_credit(self, credit: Credit, modules: Mapping[int, nn.Module]) -> None:
        shapes = [site.rows.one_sample() for own in credit.sites.values() for site in own]
        self._outputs = sum(map(math.prod, shapes))
        # A closure may set weights on one step only, as when a quantiser ends its calibration.
        moved_before, self._moved = self._moved, credit.trace.moves_weights
        layout, share = credit.layout, credit.uncredited_size / credit.layout.dim
        if share < _LARGE_SHARE or (self._moved and not moved_before):
            return
        index = max(credit.uncredited, key=layout.sizes.__getitem__)
        cause, line = credit.in_weight_space[index]
        self.warn_once(
            f"SCBO cannot estimate per-sample gradients for {share:.0%} of the weights, so it "
            "perturbs them directly, which is right but much slower. The largest such tensor is "
            f"{_name(layout.params[index], index, modules)}{line}. {cause.value}",
            "weight space",
        )

    def note_step(self, found: Measurement, norm: float, lr: float) -> None:
        """From a step's losses, the `norm` of the weights that had them, and the largest `lr`."""
        loss, scatter = found.outcome.loss, found.worst - found.best
        responses = found.responses.values()
        self._was_flat |= any(r.is_on_plateau and 0 < r.responding < 0.5 for r in responses)
        norm = max(norm, 1)  # as weights that start near 0 must grow
        if not self._steps:
            self._limit, self._level_norm = loss + _EXPLOSION * (abs(loss) + scatter), norm
        self._steps += 1
        self._recent.append((loss, norm))
        if self._steps % _SHORT:
            return
        losses, norms = zip(*self._recent, strict=True)
        median, level = statistics.median(losses[-_SHORT:]), statistics.fmean(losses)
        doubt = statistics.pstdev(losses[-_LONG // 2 :])
        if norm <= _SUDDEN * min(norms[-2 * _SHORT :]):  # so any rise is the data's doing
            self._limit = max(self._limit, median + _EXPLOSION * abs(median))
            self._level = max(self._level, median - doubt)
        elif median > self._limit:
            self.warn_once(
                f"SCBO has made the loss explode, to {median:.3g}. Start again from good weights, "
                f"with lr={min(1, lr / 10):g}.",
                "harm",
            )
        # On large targets the weights must grow far, and the loss falls ever faster as they do.
        first, middle = statistics.median(losses[:_SHORT]), statistics.median(losses)
        is_gaining = middle - median > max(doubt, 2 * (first - middle))
        if self._steps == _SHORT:
            self._level = level
        elif self._level - level >= max(doubt, _LEAST_GAIN * abs(self._level)):
            self._level, self._level_norm, self._has_gained = level, norm, True
        elif self._steps > _LONG and norms[0] > _GROWTH * self._level_norm and not is_gaining:
            self.warn_once(
                f"SCBO has let the weights grow {norm / self._level_norm:.0f} times over, and the "
                f"loss has not fallen. {'Use lr=1.' if lr > 1 else _SILENT}",
                "harm",
            )
        elif self._steps == 2 * _LONG and not self._has_gained:
            is_wide = self._outputs > _WIDE * len(found.outcome.losses)
            if is_wide or self._was_flat:
                cause = _OUTNUMBERED if is_wide else _SILENT
                self.warn_once(
                    f"SCBO has hardly lowered the loss in {self._steps} steps. {cause}", "harm"
                )


def _name(parameter: Tensor, index: int, modules: Mapping[int, nn.Module]) -> str:
    names = (name for m in modules.values() for name, p in m.named_parameters() if p is parameter)
    return f"{max(names, key=len, default=f'parameter {index}')} {tuple(parameter.shape)}"
