"""Which uses of the parameters are credited by sample, and which in weight space."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field

from .keys import LayerKey
from .rows import Rows, first_fit
from .trace import Call, PenaltyCall, Trace


@dataclass(frozen=True)
class Exclusions:
    """What independence tests have ruled out so far."""

    arrangements: Mapping[LayerKey, int] = field(default_factory=dict)  # all before this one
    hidden: frozenset[int] = frozenset()  # tensors that are read where no trace can see it


@dataclass(frozen=True)
class Credit:
    trace: Trace
    samples: int
    exclusions: Exclusions
    layers: dict[LayerKey, list[Rows | None]]  # for each call, where its samples lie
    penalties: list[PenaltyCall]
    in_weight_space: list[int]

    def calls(self, key: LayerKey) -> Iterator[tuple[int, Call, Rows]]:
        """A layer's calls that are credited by sample, each with its place among all its calls."""
        pairs = zip(self.trace.layers[key], self.layers[key], strict=True)
        return ((number, call, rows) for number, (call, rows) in enumerate(pairs) if call and rows)


def assign_credit(trace: Trace, samples: int, exclusions: Exclusions) -> Credit:
    if trace.opaque:
        return Credit(trace, samples, exclusions, {}, [], list(range(len(trace.layout.params))))
    layers, others = {}, {*trace.other_uses, *exclusions.hidden}
    for key, calls in trace.layers.items():
        start = exclusions.arrangements.get(key, 0)
        rows = [
            first_fit(call.shape, call.layer.leading_axes(), samples, start) if call else None
            for call in calls
        ]
        if any(rows):
            layers[key] = rows
        if not all(rows):
            others.update(key.tensors)
    return Credit(trace, samples, exclusions, layers, trace.penalties, sorted(others))
