"""The distinct minima on which swarms have settled."""

import torch
from torch import Tensor

from .objective import Best, Objective

_SAME = 1e-3  # of the region's width
_BETWEEN = torch.tensor([[0.13], [0.38], [0.62], [0.87]], dtype=torch.float64, device="cpu")


class Minima:
    def __init__(self, objective: Objective) -> None:
        self._objective = objective
        self._found: list[Best] = []

    def places(self) -> Tensor:
        """Best first."""
        places = [found.place for found in sorted(self._found, key=lambda found: found.value)]
        return torch.stack(places) if places else self._objective.best.place[None][:0]

    def add(self, new: Best) -> None:
        """A swarm's best point, unless no hill or wall parts it from the nearest that is known."""
        if new.excess:
            return
        if self._found:
            low, high = self._objective.space.region(new.place)
            places = torch.stack([found.place for found in self._found])
            distance, index = ((places - new.place) / (high - low)).norm(dim=1).nan_to_num().min(0)
            old = self._found[index]
            if distance <= _SAME or not self._are_parted(old, new):
                self._found[index] = new if new.beats(old) else old
                return
        self._found.append(new)

    def _are_parted(self, a: Best, b: Best) -> bool:
        between = self._objective.exact(a.place.lerp(b.place, _BETWEEN))
        return bool(between.max() > max(a.value, b.value))
