"""The tensors that are preconditioned together: a layer's weight and bias, or a lone tensor."""

import dataclasses
import functools
from collections.abc import Callable, Iterator, Mapping

import torch
from torch import Tensor

from ..._evaluation.samples.credit import Credit
from ..._evaluation.samples.keys import LayerKey, TensorKey, WeightKey
from ..._particles.layout import Layout
from ..scales import tensor_sizes
from .estimate import Estimate
from .gradients import Gradients
from .preconditioners import Mean
from .step_size import width_factors


@dataclasses.dataclass(frozen=True)
class Group:
    """All that the update knows of a step. A matrix has a row an output, and the bias last."""

    key: WeightKey
    gradient: Tensor
    stiffness: Tensor | None
    noise: float
    is_on_plateau: bool
    width_factor: float
    # These cost more than a move, and most steps do without them.
    weights: Callable[[], Tensor]
    typical_size: Callable[[], Tensor]  # of a weight, as the rest of the model suggests
    inputs: Callable[[], Tensor] | None  # one a row


def grouped(credit: Credit, gradients: Gradients, found: Estimate, mean: Mean) -> Iterator[Group]:
    layout, point = credit.trace.layout, credit.trace.point
    weights = dict(enumerate(point.split(layout.sizes)))
    dense = [key for key in credit.layers if key.kind != "embedding" and key.weight is not None]
    factors: dict[WeightKey, float] = width_factors(
        {key: len(layout.params[key.tensors[0]]) for key in dense}
    )
    for key in _keys(credit, gradients):
        stiff = any(index in gradients.stiffness for index in key.tensors)
        yield Group(
            key,
            mean(_matrix(key, gradients.values, layout)),
            mean(_matrix(key, gradients.stiffness, layout)) if stiff else None,
            found.noise.get(key, 1.0),
            key in found.evidence and found.evidence[key].is_on_plateau,
            factors.get(key, 1.0),
            functools.partial(_matrix, key, weights, layout),
            functools.partial(_typical_size, key, layout, point),
            functools.partial(_inputs, key, credit) if isinstance(key, LayerKey) else None,
        )


def _keys(credit: Credit, gradients: Gradients) -> Iterator[WeightKey]:
    """Each tensor with a gradient, once: with the first layer that it serves, or else alone."""
    left = set(gradients.values)
    for key in credit.layers:
        if key.weight is not None and left.issuperset(key.tensors):
            left.difference_update(key.tensors)
            yield key
    yield from (TensorKey(index) for index in sorted(left))


def _matrix(key: WeightKey, flat: Mapping[int, Tensor], layout: Layout) -> Tensor:
    """A group's tensors side by side, with zeros for one that is missing."""
    rows = 1 if isinstance(key, TensorKey) else len(layout.params[key.tensors[0]])
    like = next(iter(flat.values()))
    parts = [flat[i] if i in flat else like.new_zeros(layout.sizes[i]) for i in key.tensors]
    return torch.cat([part.view(rows, -1) for part in parts], 1)


def _typical_size(key: WeightKey, layout: Layout, point: Tensor) -> Tensor:
    return tensor_sizes(layout, point)[key.tensors[0]]


def _inputs(key: LayerKey, credit: Credit) -> Tensor:
    parts = [call.layer.features.flatten(0, 1) for _, call, _ in credit.calls(key)]
    return parts[0] if len(parts) == 1 else torch.cat(parts)
