"""Statistics of the batch that shifted particles take as given, so that their rows stay apart.

They are BatchNorm's, and a quantiser's range, which only sets the grid that follows.
"""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ..._particles.layout import Layout
from .. import batching
from ..rules.quantised import FUSED
from .families import family_of
from .functions import named
from .straight_through import ROUNDINGS
from .tape import Made, Place, Role, StandIn

_RANGES = named("max min amax amin aminmax kthvalue quantile")


class Statistics:
    def __init__(self, layout: Layout) -> None:
        self.held: dict[Place, StandIn] = {}
        self._layout = layout
        self._ranges: dict[Place, StandIn] = {}  # until a rounding shows their purpose

    def note(self, made: Made, role: Role) -> None:
        if role not in (Role.ACTIVATION, Role.OUTPUT) or batching.level():
            return
        place, args = made.place, made.args
        if stand_in := family_of(place.func).held(args, made.kwargs, self._layout):
            self.held[place] = stand_in
        elif place.func is FUSED:
            state = [tensor.clone() for tensor in (torch.zeros_like(args[1]), *args[2:7])]
            self.held[place] = lambda x, *rest: FUSED(x, *(t.clone() for t in state), *rest[6:])
        elif place.func in _RANGES and all(part.numel() == 1 for part in made.results):
            kept = _copy(made.result)
            self._ranges[place] = lambda *args, **kwargs: _copy(kept)
        elif place.func in ROUNDINGS:
            self.held.update(self._ranges)


def state_among(func: Any, args: Sequence[Any]) -> Sequence[Any]:
    """The arguments in which a call keeps its running statistics."""
    return args[3:7] if func is FUSED else ()


def _copy(of: Any) -> Any:
    return of.detach().clone() if isinstance(of, Tensor) else type(of)([*map(_copy, of)])
