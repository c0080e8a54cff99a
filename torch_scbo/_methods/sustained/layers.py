"""Offsets that are shaped by a layer's inputs, so that the inputs' units and means do not matter.

Each column of the weight moves in inverse proportion to its input's range. The bias then takes
back what that adds to the mean output. A large matrix moves only within the span of some recent
inputs, since elsewhere it would gather noise that the loss is slow to correct.
"""

import dataclasses
import functools
import math
from collections.abc import Mapping, Sequence

import torch
from torch import Tensor

from ..._common.host import svd
from ..._particles.layout import Layout
from ..consensus import tensor_sizes
from ..inputs import DRIFT, InputStatistics, Moments, Use

_FAR = math.log(4)  # from the size that standardised inputs would give
_CLAMPED_LOOKS = 10  # for which a column counts as clamped, after something else has set it


@dataclasses.dataclass(frozen=True)
class Layer:
    """Its tensors have one value for each column of the weight."""

    bias: int | None  # that follows the weight
    mean: Tensor
    extent: Tensor
    variance: Tensor
    scale: Tensor  # of the inputs
    first_scale: Tensor
    gain: Tensor  # of the offsets, which changes in step with the scale
    clamped: Tensor  # looks for which the column still counts as clamped
    span: Tensor | None = None  # see `_span`
    looks: int = 0
    samples: int = 0
    is_transposed: bool = False  # whether the weight is stored column by column

    def rows(self, flat: Tensor) -> Tensor:
        """A view of the weight's values on the last axis, with a row for each output."""
        if self.is_transposed:
            return flat.unflatten(-1, (len(self.mean), -1)).mT
        return flat.unflatten(-1, (-1, len(self.mean)))

    def shape_(self, rows: Tensor) -> None:
        """Shape some changes of the weight. A bias must then take back `rows @ mean`."""
        if self.span is not None:
            rows.copy_(rows @ self.span.T @ self.span)
        rows.mul_(self.gain)
        if self.bias is None:
            rows.addcmul_((rows @ self.mean)[..., None], self._along_mean, value=-1)

    @functools.cached_property
    def _along_mean(self) -> Tensor:
        """With no bias, offsets shrink along the scaled mean μ, by (I + μ μᵀ)^−½."""
        scaled = self.mean * self.scale
        root = (1 + scaled @ scaled).sqrt()
        return scaled * self.scale / (root * (1 + root))

    def first_share(self, has_covariance: bool) -> float:
        """The first spread over the weights' size. More would smooth a new net's features away."""
        if self.span is not None:  # which shortens the offsets
            return 0.8
        if has_covariance or self.bias is None:
            return 0.5
        return 0.5 * math.sqrt(len(self.mean) / (len(self.mean) + 1))  # the bias is one more input

    def like(self, point: Tensor, bias: int | None) -> "Layer":
        """With the dtype and on the device of `point`."""
        fields = ((field.name, getattr(self, field.name)) for field in dataclasses.fields(self))
        tensors = {name: value.to(point) for name, value in fields if isinstance(value, Tensor)}
        return dataclasses.replace(self, bias=bias, **tensors)  # type: ignore[arg-type]

    def check(self, size: int, sizes: Sequence[int]) -> None:
        """That it fits a weight of this `size`, among tensors of these `sizes`."""
        vectors = (
            self.mean,
            self.extent,
            self.variance,
            self.scale,
            self.first_scale,
            self.gain,
            self.clamped,
        )
        rows = size // max(1, self.mean.numel()) if self.bias is None else sizes[self.bias]
        if any(v.shape != (size / rows,) for v in vectors) or (self.scale <= 0).any():
            raise ValueError("its statistics of a layer's inputs do not fit that layer")

    def after(
        self, uses: Sequence[Use], bias: int | None, may_centre: bool, is_large: bool
    ) -> "Layer":
        """A bias cannot make up for a move that a clamp undoes, so such columns are not centred."""
        counts, is_moving = [use.samples for use in uses], any(use.is_moving for use in uses)
        batch = Moments.pooled([use.moments for use in uses], counts)
        rate = max(0.4, 1 / (self.looks + 1))  # of the running means
        samples = self.samples + sum(counts)
        is_centred = (self.clamped == 0) & may_centre
        old = InputStatistics(self.mean, self.extent, self.variance)
        new = old.after(batch, rate, is_centred, is_moving)
        scale = new.scale(samples, DRIFT * is_moving)
        is_sound = scale.log().sum().isfinite()  # inputs may be too large to square
        pairs = zip((*new, scale), (*old, self.scale), strict=True)
        mean, extent, variance, scale = (now.where(is_sound, before) for now, before in pairs)
        gain = self.gain
        if self.looks:
            # A hidden unit that fades must not get ever larger weights. And a layer whose steps
            # shrank without end would leave all growth to the one before, which inflates further.
            scale = scale.clamp(self.first_scale / 5, self.first_scale) if is_moving else scale
            gain = gain * (scale / self.scale)
        first = self.first_scale if self.looks else scale
        clamped = (self.clamped - 1).clamp_(min=0)
        span = None
        if is_large and len(rows := uses[self.looks % len(uses)].rows) and not self.clamped.any():
            span = _span((rows if bias is None else rows - mean) * scale)
        vectors = mean, extent, variance, scale, first, gain, clamped
        return Layer(bias, *vectors, span, self.looks + 1, samples, self.is_transposed)


def _span(rows: Tensor) -> Tensor:
    """B, for which Bᵀ B keeps the span of `rows`, and scales each axis by its variance^−¼.

    That is halfway to whitening them, which would add more noise than speed.
    """
    turn, variances, _ = svd((rows @ rows.T).nan_to_num_(0, 0, 0))
    variances = variances + 1e-4 * variances[0] + 1e-30
    return (turn * variances**-0.5 * (variances / variances.mean()) ** -0.125).T @ rows


Layers = Mapping[int, Layer]  # by the index of the weight


def is_due(steps: int) -> bool:
    """Whether to look at the inputs, after so many steps. They change fastest at first."""
    return steps < 4 or steps % (8 if steps < 64 else 24) == 0


def observed(
    layers: Layers,
    uses: Sequence[Use],
    rates: Sequence[object],
    widths: Sequence[int],
    may_centre: bool,
) -> dict[int, Layer]:
    """After one more look. A bias follows a weight only if it moves at the same `rates`."""
    by_weight: dict[int, list[Use]] = {}
    for use in uses:
        by_weight.setdefault(use.weight, []).append(use)
    found = dict(layers)
    for weight, own in by_weight.items():
        if (layer := layers.get(weight)) is None:
            zero = torch.zeros_like(own[0].moments.mean)
            vectors = zero, zero, zero, zero + 1, zero + 1, zero + 1, zero
            layer = Layer(None, *vectors, is_transposed=own[0].is_transposed)
        # A tied weight follows its first use, as an autoencoder's follows the encoder.
        form = layer.is_transposed, len(layer.mean)
        if own := [use for use in own if (use.is_transposed, len(use.moments.mean)) == form]:
            bias = own[0].bias
            follows = bias is not None and rates[bias] == rates[weight]
            follows = follows and all(use.bias == bias for use in own)
            found[weight] = layer.after(
                own, bias if follows else None, may_centre, widths[weight] > 0
            )
    return found


def with_clamps(layers: Layers, changed: Sequence[Tensor]) -> dict[int, Layer]:
    """For each tensor, `changed` marks the values that were set from outside."""

    def marked(weight: int, layer: Layer) -> Layer:
        columns = layer.rows(changed[weight]).any(0)
        columns = columns if layer.bias is None else columns | changed[layer.bias].any()
        clamped = layer.clamped.masked_fill(columns, _CLAMPED_LOOKS)
        return dataclasses.replace(layer, clamped=clamped)

    return {weight: marked(weight, layer) for weight, layer in layers.items()}


def first_sizes(layers: Layers, layout: Layout, point: Tensor) -> dict[int, Tensor]:
    """For each layer, the size of its weights and its bias if its inputs were standardised."""
    scaled, offsets = point.clone(), {}
    parts = scaled.split(layout.sizes)
    for weight, layer in layers.items():
        rows = layer.rows(parts[weight])
        offsets[weight] = rows @ layer.mean + (0 if layer.bias is None else parts[layer.bias])
        rows /= layer.scale
    sizes = tensor_sizes(layout, scaled)
    return {
        weight: sizes[weight].hypot(offsets[weight].norm() / math.sqrt(layout.sizes[weight]))
        for weight in layers
    }


def standardised(layers: Layers, layout: Layout, point: Tensor) -> Tensor | None:
    """Weights that do on raw inputs what those at `point` would do on standardised ones.

    Torch draws first weights for the latter. None if no layer's output would change much in size.
    """
    new, sizes, is_far = point.clone(), first_sizes(layers, layout, point), False
    parts = new.split(layout.sizes)
    for weight, layer in layers.items():
        rows = layer.rows(parts[weight])
        if _FAR < abs(float((sizes[weight] / rows.square().mean().sqrt()).log())) < math.inf:
            dataclasses.replace(layer, gain=layer.scale, span=None).shape_(rows)
            if layer.bias is not None:
                parts[layer.bias].sub_(rows @ layer.mean)
            is_far = True
    return new if is_far else None


def are_fresh(layers: Layers, layout: Layout, point: Tensor) -> bool:
    """Whether their weights look as torch draws them, within ±1 / √width."""
    parts = point.split(layout.sizes)
    largest = (parts[i].abs().max() * len(layer.mean) ** 0.5 for i, layer in layers.items())
    return all(0.2 < share < 1.01 for share in largest)
