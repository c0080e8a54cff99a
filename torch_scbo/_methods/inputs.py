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
from .._closures.rules import RECURRENT
from .._common import private
from .._common.host import unobserved
from .._common.modes import FunctionMode
from .._particles.layout import Layout

# Inputs from a trained layer move with it, by this share of their mean and of a typical range. In a
# deep net some hardly vary otherwise, and weights that were scaled to that would blow it up.
DRIFT = 0.3
SAMPLED_ROWS = 64
_ENOUGH_SAMPLES = 4.0  # near the ends of an input's range, to trust that range
# For each function, the names of its first operands.
_LAYERS = dict.fromkeys((F.linear, F.conv1d, F.conv2d, F.conv3d), ("input", "weight", "bias"))
_PRODUCTS = {
    **dict.fromkeys((torch.matmul, Tensor.matmul, Tensor.__matmul__), ("input", "other")),
    **dict.fromkeys((torch.mm, Tensor.mm), ("input", "mat2")),
    **dict.fromkeys((torch.addmm, Tensor.addmm), ("input", "mat1", "mat2")),
}
_SUMS = {torch.add, Tensor.add, Tensor.add_}
_TRANSPOSES = {
    *(torch.t, Tensor.t, torch.transpose, Tensor.transpose),
    *(getattr(Tensor, name).__get__ for name in ("T", "mT")),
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
    is_transposed: bool  # whether the weight has a row for each input, as in `x @ weight`
    is_moving: bool  # whether its inputs depend on trained tensors
    samples: int
    moments: Moments  # for each input that one output reads
    rows: Tensor  # `SAMPLED_ROWS` samples of a linear layer that has more inputs, or else none

    def to(self, device: torch.device | str) -> "Use":
        moments = Moments(*(each.to(device) for each in self.moments))
        return self._replace(moments=moments, rows=self.rows.to(device))


def _layers(func: Any, args: Sequence[Any], kwargs: dict[str, Any]) -> list[Sequence[Any]]:
    """The input, the weight and any bias of each linear layer or convolution in a call."""
    if names := _LAYERS.get(func) or _PRODUCTS.get(func):
        operands = [*args[: len(names)], *map(kwargs.get, names[len(args) :])]
        return [[*operands[1:], operands[0]] if "mat1" in names else operands]
    if func in private.CELLS:
        return [args[::2]]
    if func not in RECURRENT:
        return []
    # The first layer reads the input, in each direction. A packed sequence has one more argument.
    params, has_bias, depth, _, _, is_bidirectional, *_ = args[3 - isinstance(args[3], bool) :]
    starts = [0, len(params) // (2 * depth)] if is_bidirectional else [0]
    return [[args[0], params[i], params[i + 2] if has_bias else None] for i in starts]


class InputObserver(FunctionMode):
    """Notes the inputs of layers, during one plain call of a closure."""

    def __init__(self, layout: Layout, seed: int) -> None:
        super().__init__()
        self.uses: list[Use] = []
        self._layout, self._derived = layout, WeakIdKeyDictionary()
        self._transposes = WeakIdKeyDictionary()  # from each to its parameter
        self._outputs = WeakIdKeyDictionary()  # from each that lacks a bias to its place in `uses`
        self._chooser = random.Random(seed)

    def intercept(self, func: Any, args: Sequence[Any], kwargs: dict[str, Any]) -> Any:
        result = func(*args, **kwargs)
        for operands in () if batching.level() else _layers(func, args, kwargs):
            with unobserved(), torch.no_grad():
                use = self._use(func in _PRODUCTS, *operands)
            if use is None:
                continue
            if use.bias is None and (func in _PRODUCTS or func is F.linear):
                self._outputs[result] = len(self.uses)
            self.uses.append(use)
        if func in _SUMS and len(args) == 2 and not kwargs:
            self._note_bias(*args)
            self._note_bias(*args[::-1])
        if func in _TRANSPOSES and args and id(args[0]) in self._layout.index and result.ndim == 2:
            self._transposes[result] = args[0]
        if any(map(self._is_derived, leaves([*args, *kwargs.values()]))):
            self._derived.update((tensor, True) for tensor in leaves([result]))
        return result

    def _is_derived(self, tensor: Tensor) -> bool:
        return id(tensor) in self._layout.index or tensor in self._derived

    def _note_bias(self, output: Any, bias: Any) -> None:
        """If it is one that is added to a product, as in `x @ weight + bias`."""
        index = self._layout.index.get(id(bias))
        if index is not None and isinstance(output, Tensor) and output in self._outputs:
            use = self.uses[place := self._outputs.pop(output)]
            rows = self._layout.sizes[use.weight] // len(use.moments.mean)
            if bias.numel() == rows and bias.shape[-1:] in ((), (rows,)):
                self.uses[place] = use._replace(bias=index)

    def _use(
        self, is_product: bool, inputs: Tensor, given: Tensor, bias: Tensor | None = None
    ) -> Use | None:
        layout, weight = self._layout, self._transposes.get(given, given)
        is_plain = inputs.layout == torch.strided and not inputs.is_nested and inputs.numel()
        is_data = id(self._transposes.get(inputs, inputs)) not in layout.index
        if not (is_plain and is_data and id(weight) in layout.index):
            return None
        is_transposed = weight.ndim == 2 and is_product == (weight is given)
        shape = weight.shape[::-1] if is_transposed else torch.atleast_2d(weight).shape
        axis = 1 - len(shape)  # of the channels
        if (is_product and axis < -1) or inputs.shape[axis] != shape[1]:  # stacked, or in groups
            return None
        values = inputs.to(layout.dtype).nan_to_num(0, 0, 0)[None]
        others = [other for other in range(values.ndim) if other != axis % values.ndim]
        moments, taps = Moments.of(values, others), weight.numel() // (shape[0] * shape[1])
        if taps > 1:
            moments = Moments(*(each.repeat_interleave(taps) for each in moments))
        has_bias = bias is not None and bias.shape == shape[:1]
        indices = layout.index[id(weight)], layout.index.get(id(bias)) if has_bias else None
        samples, rows = values.numel() // shape[1], values.new_empty(0)
        if weight.ndim == 2 and shape[1] > SAMPLED_ROWS <= samples:
            rows = values.reshape(samples, -1)[self._chooser.sample(range(samples), SAMPLED_ROWS)]
        return Use(*indices, is_transposed, self._is_derived(inputs), samples, moments, rows)
