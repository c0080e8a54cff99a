"""Running statistics of a layer's inputs, by which a method centres and scales its steps."""

import random
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor
from torch.utils.weak import WeakIdKeyDictionary

from .._closures import batching
from .._closures.batching import leaves
from .._common.host import unobserved
from .._common.modes import FunctionMode
from .._particles.layout import Layout

# Inputs from a trained layer move with it, by this share of their mean and of a typical range. In a
# deep net some hardly vary otherwise, and weights that were scaled to that would blow it up.
DRIFT = 0.3
SAMPLED_ROWS = 64
_ENOUGH_SAMPLES = 4.0  # near the ends of an input's range, to trust that range
# For each function, the names of its first operands.
_OPERANDS = {
    **dict.fromkeys((F.linear, F.conv1d, F.conv2d, F.conv3d), ("input", "weight", "bias")),
    **dict.fromkeys((torch.matmul, Tensor.matmul, Tensor.__matmul__), ("input", "other")),
}


class Moments(NamedTuple):
    """Of a batch, with one value for each input."""

    mean: Tensor
    variance: Tensor
    low: Tensor
    high: Tensor

    @classmethod
    def of(cls, inputs: Tensor, axes: list[int]) -> "Moments":
        mean = inputs.mean(axes, keepdim=True)
        variance = (inputs - mean).square_().mean(axes)
        return cls(mean.flatten(), variance, inputs.amin(axes), inputs.amax(axes))

    @classmethod
    def pooled(cls, parts: Sequence["Moments"], counts: Sequence[int]) -> "Moments":
        if len(parts) == 1:
            return parts[0]
        means, variances, lows, highs = map(torch.stack, zip(*parts, strict=True))
        shares = means.new_tensor(counts) / sum(counts)
        variances += (means - (mean := shares @ means)).square()
        return cls(mean, shares @ variances, lows.amin(0), highs.amax(0))


class InputStatistics(NamedTuple):
    mean: Tensor  # 0 for inputs that are not centred
    extent: Tensor  # the largest recent distance from that
    variance: Tensor  # around it

    def after(
        self, batch: Moments, rate: float, is_centred: Tensor | bool, is_moving: bool
    ) -> "InputStatistics":
        mean = self.mean.lerp(batch.mean, rate) * is_centred
        drift = mean.abs() * (DRIFT * is_moving)
        extent = torch.maximum(mean - batch.low, batch.high - mean)
        squares = batch.variance + (batch.mean - mean).square() + drift.square()
        extent = extent.maximum(0.97 * self.extent).maximum(drift)
        return InputStatistics(mean, extent, self.variance.lerp(squares, rate))

    def scale(self, samples: float, floor: float, doubt: float = 1.0) -> Tensor:
        """Brings each input to the same range, and their mean variance to 1.

        Scaling by the variance instead would blow up inputs that are rarely on. At least `floor`
        typical ranges are added to each, and up to `doubt` if few `samples` have reached it.
        """
        near_ends = (samples * self.variance / self.extent.square()).nan_to_num(0)
        added = (doubt * (1 - near_ends / _ENOUGH_SAMPLES)).clamp(min=floor)
        varies = self.extent > 1e-5 * self.mean.abs()
        middle = (varies.sum(0, keepdim=True) - 1).clamp(min=0) // 2  # MPS may lack `nanmedian`
        typical = self.extent.where(varies, torch.inf).sort().values[middle].nan_to_num(posinf=1.0)
        unit = self.extent.where(varies, self.mean.abs()) + added * typical
        unit = unit.where(unit > 0, typical)
        spread = (self.variance / unit.square()).mean().sqrt()
        return 1 / (unit * spread.where(varies.any() & (spread > 0), 1.0))


class Use(NamedTuple):
    """One call of a layer. Its tensors are given by their index in the layout."""

    weight: int
    bias: int | None
    is_moving: bool  # whether its inputs depend on trained tensors
    samples: int
    moments: Moments  # for each column of the weight
    rows: Tensor  # `SAMPLED_ROWS` inputs of a linear layer that has more columns, or else none

    def to(self, device: torch.device | str) -> "Use":
        moments = Moments(*(each.to(device) for each in self.moments))
        return self._replace(moments=moments, rows=self.rows.to(device))


class InputObserver(FunctionMode):
    """Notes the inputs of linear layers and convolutions, during one plain call of a closure."""

    def __init__(self, layout: Layout, seed: int) -> None:
        super().__init__()
        self.uses: list[Use] = []
        self._layout, self._derived = layout, WeakIdKeyDictionary()
        self._chooser = random.Random(seed)

    def intercept(self, func: Any, args: Sequence[Any], kwargs: dict[str, Any]) -> Any:
        result = func(*args, **kwargs)
        if func in _OPERANDS and not batching.level():
            operands = dict(zip(_OPERANDS[func], args, strict=False)) | kwargs
            with unobserved(), torch.no_grad():
                self._note(func, operands)
        if any(map(self._is_derived, leaves([*args, *kwargs.values()]))):
            self._derived.update((tensor, True) for tensor in leaves([result]))
        return result

    def _is_derived(self, tensor: Tensor) -> bool:
        return id(tensor) in self._layout.index or tensor in self._derived

    def _note(self, func: Any, operands: dict[str, Any]) -> None:
        layout, inputs, is_product = self._layout, operands["input"], "other" in operands
        weight, bias = operands["other" if is_product else "weight"], operands.get("bias")
        is_plain = inputs.layout == torch.strided and not inputs.is_nested and inputs.numel()
        if not is_plain or id(weight) not in layout.index or id(inputs) in layout.index:
            return
        axis = -1 if is_product or func is F.linear else 1 - weight.ndim  # of the channels
        shape = (1, weight.numel()) if is_product or weight.ndim == 1 else weight.shape
        if inputs.shape[axis] != shape[1]:  # a grouped convolution, or a matrix with many columns
            return
        values = inputs.to(layout.dtype).nan_to_num(0, 0, 0)[None]
        others = [other for other in range(values.ndim) if other != axis % values.ndim]
        moments, taps = Moments.of(values, others), weight.numel() // (shape[0] * shape[1])
        if taps > 1:
            moments = Moments(*(each.repeat_interleave(taps) for each in moments))
        has_bias = bias is not None and bias.shape == shape[:1]
        indices = layout.index[id(weight)], layout.index.get(id(bias)) if has_bias else None
        samples = values.numel() // shape[1]
        rows = values.new_empty(0)
        if func is F.linear and shape[1] > SAMPLED_ROWS <= samples:
            rows = values.reshape(samples, -1)[self._chooser.sample(range(samples), SAMPLED_ROWS)]
        self.uses.append(Use(*indices, self._is_derived(inputs), samples, moments, rows))
