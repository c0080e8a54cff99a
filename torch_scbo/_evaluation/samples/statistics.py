"""Statistics of the batch that shifted particles take as given, so that their rows stay apart.

They are BatchNorm's, and a quantiser's range, which only sets the grid that follows.
"""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.utils.weak import WeakIdKeyDictionary

from ..._particles.layout import Layout
from .. import batching
from ..nesting import leaves
from ..rules.quantised import FUSED
from .families import family_of
from .functions import named
from .straight_through import ROUNDINGS
from .tape import Made, Place, Role, StandIn

_RANGES = named("max min amax amin aminmax kthvalue quantile")


class Statistics:
    """A range is held only if it feeds a rounding, and that feeds the closure's result."""

    def __init__(self, layout: Layout) -> None:
        self._layout = layout
        self._held: dict[Place, StandIn] = {}
        self._ranges: dict[Place, StandIn] = {}
        self._fed = WeakIdKeyDictionary()  # by which ranges, and whether through a rounding
        self._loose: set[Place] = set()  # ranges that have left torch, and may feed anything

    def note(self, made: Made, role: Role) -> None:
        place, args = made.place, made.args
        if role in (Role.ACTIVATION, Role.OUTPUT) and not batching.level():
            if stand_in := family_of(place.func).held(args, made.kwargs, self._layout):
                self._held[place] = stand_in
            elif place.func is FUSED:
                state = [tensor.clone() for tensor in (torch.zeros_like(args[1]), *args[2:7])]
                self._held[place] = lambda x, *r: FUSED(x, *(t.clone() for t in state), *r[6:])
            elif place.func in _RANGES and all(part.numel() == 1 for part in made.results):
                kept = _copy(made.result)
                self._ranges[place] = lambda *args, **kwargs: _copy(kept)
        if self._ranges:
            self._follow(made)

    def held(self, result: Any) -> dict[Place, StandIn]:
        fed = self._fed.get(result, ()) if isinstance(result, Tensor) else ()
        return self._held | {place: self._ranges[place] for place, is_rounded in fed if is_rounded}

    def _follow(self, made: Made) -> None:
        inputs = leaves([*made.args, *made.kwargs.values()])
        fed = {mark for tensor in inputs for mark in self._fed.get(tensor, ())}
        if made.place in self._ranges:
            fed.add((made.place, False))
        elif made.place.func in ROUNDINGS:
            fed = {(place, True) for place in (*self._loose, *(place for place, _ in fed))}
        elif not made.results:
            self._loose.update(place for place, _ in fed)
        for tensor in made.results if fed else ():
            self._fed[tensor] = fed


def state_among(func: Any, args: Sequence[Any]) -> Sequence[Any]:
    """The arguments in which a call keeps its running statistics."""
    return args[3:7] if func is FUSED else ()


def _copy(of: Any) -> Any:
    return of.detach().clone() if isinstance(of, Tensor) else type(of)([*map(_copy, of)])
