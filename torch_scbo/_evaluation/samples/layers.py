"""The torch functions whose output is linear in their weight and bias.

Each class takes its function's arguments, and knows how a change of the output maps to them.
"""

import dataclasses
import functools
from typing import Any, ClassVar

import torch
import torch.nn.functional as F
from torch import Tensor
from torch.autograd import forward_ad


@dataclasses.dataclass
class Linear:
    kind: ClassVar[str] = "linear"
    input: Tensor
    weight: Tensor
    bias: Tensor | None = None

    def is_ordinary(self) -> bool:
        dense = self.input.layout == torch.strided and not self.input.is_nested
        per_output = self.bias is None or self.bias.shape == self.weight.shape[:1]
        return dense and per_output and self.weight.ndim > 1 and not _is_dual(self.input)

    def leading_axes(self) -> int:
        """How many of the output's first axes may count samples."""
        return self.input.ndim - 1

    @functools.cached_property
    def features(self) -> Tensor:
        """What the weight multiplies, as (group, row, feature)."""
        return self.input.reshape(1, -1, self.input.shape[-1])

    def gradients(self, output_gradient: Tensor) -> tuple[Tensor, Tensor]:
        """The weight's and the bias's flat gradients, from the output's."""
        by_unit = self._by_unit(output_gradient)
        return (by_unit @ self.features).flatten(), by_unit.sum(2).flatten()

    def _by_unit(self, output: Tensor) -> Tensor:
        """The output as (group, unit, row)."""
        return output.reshape(1, -1, output.shape[-1]).mT


@dataclasses.dataclass
class Convolution(Linear):
    """In one or two dimensions: a linear layer on patches."""

    kind = "convolution"
    stride: Any = 1
    padding: Any = 0
    dilation: Any = 1
    groups: int = 1

    def leading_axes(self) -> int:
        return int(self.input.ndim == self.weight.ndim)

    @functools.cached_property
    def features(self) -> Tensor:
        kernel = self.weight.shape[2:]
        stride, dilation = self._per_axis(self.stride), self._per_axis(self.dilation)
        spans = [gap * (size - 1) for gap, size in zip(dilation, kernel, strict=True)]
        if self.padding == "same":
            margins = [(span // 2, span - span // 2) for span in spans]
        else:
            margins = [
                (m, m) for m in self._per_axis(0 if self.padding == "valid" else self.padding)
            ]
        patches = F.pad(self._batched(self.input), [m for pair in margins[::-1] for m in pair])
        for axis, span in enumerate(spans):
            patches = patches.unfold(2 + axis, span + 1, stride[axis])[..., :: dilation[axis]]
        # From (sample, channel, *place, *kernel) to (group, sample, *place, channel, *kernel).
        patches = (
            patches.unflatten(1, (self.groups, -1)).transpose(0, 1).movedim(2, 2 + len(kernel))
        )
        return patches.reshape(self.groups, -1, self.weight.shape[1:].numel())

    def _by_unit(self, output: Tensor) -> Tensor:
        return self._batched(output).transpose(0, 1).flatten(1).unflatten(0, (self.groups, -1))

    def _batched(self, images: Tensor) -> Tensor:
        return images if images.ndim == self.weight.ndim else images.unsqueeze(0)

    def _per_axis(self, option: Any) -> list[int]:
        values = list(option) if isinstance(option, tuple | list) else [option]
        return values * ((self.weight.ndim - 2) // len(values))


@dataclasses.dataclass
class Embedding:
    kind: ClassVar[str] = "embedding"
    bias: ClassVar[None] = None
    input: Tensor
    weight: Tensor
    padding_idx: int | None = None
    max_norm: float | None = None
    norm_type: float = 2.0
    scale_grad_by_freq: bool = False
    sparse: bool = False

    def is_ordinary(self) -> bool:
        return self.max_norm is None and not self.input.is_nested

    def leading_axes(self) -> int:
        return self.input.ndim

    @property
    def features(self) -> Tensor:
        """The indices, as (1, row)."""
        return self.input.reshape(1, -1)

    def gradients(self, output_gradient: Tensor) -> tuple[Tensor, None]:
        rows = output_gradient.reshape(-1, output_gradient.shape[-1])
        gradient = rows.new_zeros(self.weight.shape).index_add_(0, self.features[0], rows)
        if self.padding_idx is not None:  # as in torch, the padding is never trained
            gradient[self.padding_idx] = 0
        return gradient.flatten(), None


Layer = Linear | Embedding
LAYERS: dict[Any, type[Layer]] = {
    F.linear: Linear,
    F.conv1d: Convolution,
    F.conv2d: Convolution,
    F.embedding: Embedding,
}


def _is_dual(input: Tensor) -> bool:
    """A tangent meets the weight too, and a shifted output does not show that."""
    return forward_ad.unpack_dual(input).tangent is not None
