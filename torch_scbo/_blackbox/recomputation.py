"""Gives `fun` the same random numbers when activation checkpointing runs a call again.

Torch restores its own generators for that, but not NumPy's or Python's, nor a loss's seed.
"""

import collections
import dataclasses

import torch
from torch import Tensor

from .._common import private
from .._common.generators import RandomState, started_from
from .function import Function, Parts, Task, parts, sample

_KEPT = 2048  # calls
_SAMPLED = 64  # elements of the input, by which a call is recognised


def is_recomputing() -> bool:
    return private.backward_pass() >= 0


@dataclasses.dataclass
class _Draws:
    input: Tensor  # a sample
    start: RandomState
    replayed_in: tuple[int, int] = (-1, 0)  # a backward pass, and the id of its node


class History:
    """The latest calls of a box in which `fun` drew such numbers."""

    def __init__(self) -> None:
        self._calls = collections.deque[_Draws](maxlen=_KEPT)

    def exact(
        self, function: Function, task: Task, seed: int | None = None
    ) -> tuple[Tensor | Parts, RandomState]:
        """What `fun` gives, and where the generators that it drew from stood before."""
        input = parts(task.input)[0].detach()
        earlier = self._earlier(input) if self._calls and is_recomputing() else None
        with started_from(earlier if is_recomputing() else seed, input.device) as start:
            result = function.exact(task)
            drawn = start.differing(RandomState.now(input.device))
        unrestored = RandomState(drawn.of_python, drawn.of_numpy)
        if not is_recomputing():
            if any(kept := unrestored if seed is None else drawn):
                self._calls.append(_Draws(sample(input, _SAMPLED).clone(), kept))
        elif any(unrestored) and not earlier:
            raise RuntimeError(_CANNOT_REPLAY)
        return result, drawn

    def _earlier(self, input: Tensor) -> RandomState | None:
        """The latest call with this input that this backward pass has not yet replayed."""
        input, now = sample(input, _SAMPLED), (private.backward_pass(), id(private.backward_node()))
        replayed = None
        for call in reversed(self._calls):
            if not _are_close(call.input, input):
                continue
            if call.replayed_in[0] != now[0]:
                if replayed and replayed.replayed_in == now:  # in one segment, so in another order
                    raise RuntimeError(_CANNOT_REPLAY)
                call.replayed_in = now
                return call.start
            replayed = call
        return replayed.start if replayed else None


def _are_close(a: Tensor, b: Tensor) -> bool:
    """A GPU may round a recomputed input differently."""
    is_alike = (a.shape, a.dtype, a.device) == (b.shape, b.dtype, b.device)
    return is_alike and torch.allclose(a, b, 1e-3, 0, equal_nan=True)


_CANNOT_REPLAY = (
    "a BlackBox or BlackBoxLoss cannot tell which of NumPy's or Python's random numbers fun drew "
    "in the call that activation checkpointing now repeats. Draw the noise outside the "
    "checkpointed function and pass it in, or draw it with torch."
)
