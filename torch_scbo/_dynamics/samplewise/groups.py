"""The tensors that are preconditioned together: a layer's weight and bias, or a lone tensor."""

import dataclasses
import functools
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

from torch import Tensor

from ..._evaluation.samples.credit import Credit
from ..._evaluation.samples.keys import Key, TensorKey, WeightKey
from ..._particles.layout import Layout
from ..scales import tensor_sizes
from . import matrices
from .estimate import Estimate
from .gradients import Gradients
from .spread import Spreads


class Signal(NamedTuple):
    """What the pairs have shown of a group."""

    noise: float
    coverage: float  # the share of an output's directions that they spanned
    is_on_plateau: bool
    headroom: float  # as a norm over the layer's units


@dataclasses.dataclass(frozen=True)
class Group:
    """A matrix has a row an output, and the bias last."""

    key: WeightKey
    gradient: Tensor
    stiffness: Tensor | None
    servers: set[Key]  # whose pairs give its gradient
    shifted: Key | None  # its own output, if that is shifted
    is_derived: bool  # whether the layer's weight is computed from the trained one
    is_quantised: bool
    # These cost more than a move, and most steps do without them.
    weights: Callable[[], Tensor]
    typical_size: Callable[[], Tensor]  # of a weight, as the rest of the model suggests
    inputs: Callable[[], Tensor] | None  # one a row

    def signal(self, found: Estimate, spreads: Spreads) -> Signal:
        servers = found.evidence.keys() & self.servers
        own = self.shifted and spreads.get(self.shifted)
        return Signal(
            max((found.noise[server] for server in servers), default=1.0),
            min((found.coverage[server] for server in servers), default=0.0),
            any(found.evidence[server].is_on_plateau for server in servers),
            own.headroom * len(self.gradient) ** 0.5 if own else 0.0,
        )


def grouped(credit: Credit, gradients: Gradients) -> Iterator[Group]:
    trace, layout = credit.trace, credit.trace.layout
    weights = dict(enumerate(trace.point.split(layout.sizes)))
    products = matrices.products_of(credit)
    outputs = {key.weight: key for key in credit.sites}
    for key in _keys(products, gradients):
        own, first = products.get(key, []), key.tensors[0]
        stiff = any(index in gradients.stiffness for index in key.tensors)
        yield Group(
            key,
            gradient=matrices.joined(key, gradients.values, layout),
            stiffness=matrices.joined(key, gradients.stiffness, layout) if stiff else None,
            servers={*credit.servers.get(first, [key])},
            shifted=outputs.get(first) if own else None,
            is_derived=any(product.weight.value.is_derived for product in own),
            is_quantised=any(product.weight.value.is_quantised for product in own),
            weights=functools.partial(matrices.joined, key, weights, layout),
            typical_size=functools.partial(_typical_size, first, layout, trace.point),
            inputs=functools.partial(matrices.inputs, key, own, trace) if own else None,
        )


def _keys(layers: Iterable[WeightKey], gradients: Gradients) -> Iterator[WeightKey]:
    """Each tensor with a gradient, once: with the first layer that it serves, or else alone."""
    left = set(gradients.values)
    for key in layers:
        if left.issuperset(key.tensors):
            left.difference_update(key.tensors)
            yield key
    yield from (TensorKey(index) for index in sorted(left))


def _typical_size(index: int, layout: Layout, point: Tensor) -> Tensor:
    return tensor_sizes(layout, point)[index]
