"""Finds where a scalar loss jumps as a mean passes some level, since its derivative shows none."""

from collections.abc import Iterator

import torch

from . import backward
from .functions import named
from .reductions import Term
from .straight_through import STEPS
from .tape import Role, Value
from .trace import Trace

_STEPS = STEPS | named("floor_divide __floordiv__ heaviside long int")
_FAR = 1e3  # times a term's value
_HALVINGS = 50


def check(trace: Trace) -> bool:
    """Refuses a jump on the tape. Tells whether Python has taken a branch that may hide one."""
    for low, high, size in _at_steps(trace, trace.result):
        if abs(high - low) > 1e-3 * size:
            raise ValueError(
                "the loss jumps where a mean or a sum over the samples passes some level, and "
                'method="samplewise" cannot see that. Use a hinge such as relu(mean - limit), or '
                "train with Adam and put the loss in a BlackBoxLoss"
            )
    return any(low != high for end in trace.branches for low, high, _ in _at_steps(trace, end))


def _at_steps(trace: Trace, end: Value) -> Iterator[tuple[float, float, float]]:
    """`end` on both sides of a step that a term can cross, and its size nearby."""
    calls = backward.leading_to(trace, Role.SCALAR, [end])
    steps = [call.results[0] for call in calls if call.func in _STEPS]

    def at(term: Term, level: float) -> tuple[list[object], float]:
        starts = {other.value: other.result.to(trace.point.dtype) for other in trace.terms}
        for twin in trace.terms:  # as when one mean is written twice
            if twin is term or (twin.is_trained and float(twin.result) == float(term.result)):
                starts[twin.value] = torch.full_like(starts[twin.value], level)
        tensors = backward.replayed(trace, Role.SCALAR, starts, [end])
        return [tensors[step].tolist() for step in steps], float(tensors[end])

    for term in (term for term in trace.terms if steps and term.is_trained):
        level = float(term.result)
        limits = [sign * _FAR * (abs(level) + 1) for sign in (-1, 1)]
        if (term.elements >= 0).all() and level >= 0:  # a guard against 0 is no jump
            level = max(level, 1 / _FAR)
            limits[0] = level / _FAR
        sides, value = at(term, level)
        for far in (far for far in limits if at(term, far)[0] != sides):
            near = level
            for _ in range(_HALVINGS):
                middle = (near + far) / 2
                near, far = (middle, far) if at(term, middle)[0] == sides else (near, middle)
            low, high = at(term, near)[1], at(term, far)[1]
            yield low, high, abs(low) + abs(high) + abs(value)
