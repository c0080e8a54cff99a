"""What one ordinary call of a closure did with each parameter."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

from torch import Tensor

from ..._common.generators import Generators
from ..._particles.layout import Layout
from ..._smoothing.losses import Penalty, penalty_sum
from .causes import Use
from .reductions import Term
from .tape import Call, Place, Role, StandIn, Value


class PenaltyCall(NamedTuple):
    penalty: Penalty
    tensors: list[int]
    value: Tensor  # of the trained tensors alone


@dataclass(frozen=True)
class Trace:
    layout: Layout
    point: Tensor  # that the parameters held
    values: list[Tensor]  # the same, in their shapes and dtypes
    generators: Generators
    returned: Tensor
    # The tape, from the parameters to the result.
    parameters: list[Value]
    calls: Mapping[Role, list[Call]]
    terms: list[Term]
    result: Value
    branches: list[Value]  # scalars that Python has branched on
    penalties: list[PenaltyCall]
    other_uses: Mapping[int, Use]  # of the trained tensors, outside layers and penalties
    statistics: Mapping[Place, StandIn]
    functions: tuple[object, ...]  # of every call
    cost: float
    # As read by the host.
    moments: Mapping[Value, list[float]]  # each output's mean and variance
    penalty_values: list[float]
    is_finite: bool
    moves_weights: bool  # in place
    has_compiled_code: bool  # which may read any output


def with_the_rest(value: Tensor, tensors: list[Tensor], penalty: Penalty, layout: Layout) -> Tensor:
    """The penalty on all `tensors`, from its `value` on the trained ones."""
    rest = [t for t in tensors if id(t) not in layout.index]
    return value + penalty_sum(rest, penalty) if rest else value
