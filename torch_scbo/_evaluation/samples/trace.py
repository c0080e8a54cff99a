"""One ordinary call of a closure, which finds out how it uses each parameter."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor
from torch.nn import Parameter

from ..._common.host import equal, has_values, to_host, unobserved
from ..._common.modes import FunctionMode
from ..._particles.layout import Layout
from ..._smoothing.losses import Penalty, penalty_sum
from .. import batching
from ..chunk import METADATA
from .keys import LayerKey
from .layers import LAYERS, Layer


@dataclasses.dataclass(frozen=True)
class Call:
    """A layer's call, with copies of its input and its output."""

    layer: Layer
    output: Tensor

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.output.shape)

    def is_repeated_by(self, other: Layer) -> bool:
        """Whether its output would be this one, as a first layer's is for every particle."""
        mine, input = self.layer, other.input
        with unobserved():
            return (
                other.kind == "linear"
                and mine.weight is other.weight
                and mine.bias is other.bias
                and all(isinstance(p, Parameter | None) for p in (other.weight, other.bias))
                and not batching.is_batched(input)
                and input.dtype == mine.input.dtype
                and has_values(input)
                and equal(mine.input, input)
            )

    @functools.cached_property
    def moments(self) -> list[float]:
        """The output's mean and variance."""
        numbers = self.output.flatten().to(torch.promote_types(self.output.dtype, torch.float32))
        numbers = numbers.nan_to_num(0, 0, 0)
        mean = numbers.mean()
        return to_host(torch.stack([mean, numbers.sub_(mean).dot(numbers) / len(numbers)])).tolist()


class PenaltyCall(NamedTuple):
    penalty: Penalty
    tensors: list[int]
    value: Tensor  # of the trained tensors alone


def key_of(layer: Layer, layout: Layout) -> LayerKey | None:
    weight, bias = (layout.index.get(id(p)) for p in (layer.weight, layer.bias))
    return None if weight is None and bias is None else LayerKey(layer.kind, weight, bias)


class Trace(FunctionMode):
    """The parameters must hold `point`. Calls that cannot be shifted are listed as None."""

    def __init__(self, layout: Layout, point: Tensor) -> None:
        super().__init__()
        self.layout, self.point = layout, point
        self.values = layout.unflatten(point)
        self.layers: dict[LayerKey, list[Call | None]] = {}
        self.penalties: list[PenaltyCall] = []
        self.statistics: list[tuple[Tensor, Tensor] | None] = []  # of each batch norm
        self.other_uses: set[int] = set()
        self.opaque = False  # whether weights act in a way that no shifted output would show

    def intercept(self, func: Any, args: Sequence[Any], kwargs: dict[str, Any]) -> Any:
        if func is penalty_sum:
            return self._penalty(*args)
        if func in LAYERS and (key := key_of(layer := LAYERS[func](*args, **kwargs), self.layout)):
            output = func(*args, **kwargs)
            call = self._call(layer, output)
            self.layers.setdefault(key, []).append(call)
            self._note_uses([layer.input])
            return output
        if func is F.batch_norm:
            self.statistics.append(self._statistics(*args, **kwargs))
        self.opaque |= func is torch.autograd.grad
        if func not in METADATA:
            self._note_uses([*args, *kwargs.values()])
        return func(*args, **kwargs)

    def _note_uses(self, values: Sequence[Any]) -> None:
        for value in values:
            if isinstance(value, list | tuple):
                self._note_uses(value)
            elif (index := self.layout.index.get(id(value))) is not None:
                self.other_uses.add(index)

    def _call(self, layer: Layer, output: Tensor) -> Call | None:
        if batching.level() or not layer.is_ordinary() or not output.numel():
            return None
        with unobserved():
            if layer.input.is_floating_point():  # a row that the loss masks out may hold anything
                input = layer.input.detach().to(self.layout.dtype).nan_to_num(0, 0, 0)
            else:
                input = layer.input.clone()
            return Call(dataclasses.replace(layer, input=input), output.detach().clone())

    def _penalty(self, tensors: list[Tensor], penalty: Penalty) -> Tensor:
        trained = [self.layout.index[id(t)] for t in tensors if id(t) in self.layout.index]
        if not trained:
            return penalty_sum(tensors, penalty)
        with unobserved():
            value = penalty_sum([self.values[i] for i in trained], penalty)
        self.penalties.append(PenaltyCall(penalty, trained, value))
        return with_the_rest(value.clone(), tensors, penalty, self.layout)

    def _statistics(
        self, input: Tensor, *running: Any, weight: Any, bias: Any, training: bool, **options: Any
    ) -> tuple[Tensor, Tensor] | None:
        """The batch's mean and variance, where shifted particles may take them as given.

        The gradients through them are multiples of the bias's and the gain's. So if both
        are trained, holding the statistics fixed leaves every stationary point where it is.
        """
        trained = id(weight) in self.layout.index and id(bias) in self.layout.index
        if not (training and trained) or batching.level():
            return None
        with unobserved():
            axes = [0, *range(2, input.ndim)]
            variance, mean = torch.var_mean(input.detach().to(weight.dtype), axes, correction=0)
        return mean, variance


def with_the_rest(value: Tensor, tensors: list[Tensor], penalty: Penalty, layout: Layout) -> Tensor:
    """The penalty on all `tensors`, from its `value` on the trained ones."""
    rest = [t for t in tensors if id(t) not in layout.index]
    return value + penalty_sum(rest, penalty) if rest else value
