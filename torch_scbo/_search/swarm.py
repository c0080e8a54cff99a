"""One swarm of a search: a logsumexp consensus that adapts its spread and its covariance."""

import math

import numpy as np
import torch
from torch import Tensor

from .._dynamics import covariance
from .._dynamics.ranking import Ranking
from .._particles.arrays import as_tensor
from .space import Space

_BETA = 7.0  # on ranks in (0, 1): about 2 in 7 particles carry the weight
_WIDEST = 1e100  # where a side is open
_JUMPS = 0.15  # the least share of the particles that try another whole number


class CovarianceSwarm:
    """The path rule and the learning rates follow CMA-ES."""

    def __init__(
        self, space: Space, centre: Tensor, width: Tensor, size: float, count: int, firm_walls: bool
    ) -> None:
        self._space, self._width, (low, high) = space, width, space.bounds
        self._firm_walls, self._widest = firm_walls, (high - low).clamp(max=_WIDEST)
        self._narrowest = space.integers.double() * _integer_spread(int(space.integers.sum()))
        self.centre, self._spread = centre, (size * width).clamp(self._narrowest, self._widest)
        self._factor = torch.ones_like(centre).diag()  # with rows of length 1
        self._path = torch.zeros_like(centre)
        self.resize(count)

    def resize(self, count: int, widening: float = 1.0) -> None:
        """Go on with `count` particles."""
        self.count, dim = count, len(self.centre)
        self._spread = (self._spread * widening).minimum(self._widest)
        effective = 1 / float(np.square(Ranking.of(np.arange(count)).weights(_BETA)).sum())
        self._path_rate = (effective + 2) / (dim + effective + 5)
        self._path_gain = math.sqrt(self._path_rate * (2 - self._path_rate) * effective)
        self._damping = 1 + self._path_rate + 2 * max(0, ((effective - 1) / (dim + 1)) ** 0.5 - 1)
        self._path_stretch = 2 / ((dim + 1.3) ** 2 + effective)
        self._swarm_stretch = min(
            0.8, 2 * (effective - 1.75 + 1 / effective) / ((dim + 2) ** 2 + effective)
        )

    @property
    def size(self) -> float:
        """The largest spread, as a share of the width. Whole numbers count above their least."""
        return float(((self._spread - 2 * self._narrowest) / self._width).max().clamp(min=0))

    @property
    def is_narrow(self) -> bool:
        """Whether its particles agree to seven digits, however wide the bounds are."""
        return bool((self._spread < 2 * self._narrowest + 1e-7 * self.centre.abs()).all())

    def draw(self, generator: torch.Generator) -> Tensor:
        normal = self.centre.new_empty(self.count, len(self.centre)).normal_(generator=generator)
        self._normal = covariance.whiten(normal)
        self._places = torch.addcmul(self.centre, self._normal @ self._factor.T, self._spread)
        return self._places

    def move(self, merits: np.ndarray) -> np.ndarray:
        """By the merits of the last draw. Returns the consensus weights."""
        places, integers = self._places, self._space.integers
        # A clamped particle loses by its overshoot, in its own spreads. Else a narrow variable
        # strays outside, where the swarm learns the shape of a function that ignores it.
        overshoot = (places - places.clamp(*self._space.bounds)) / self._width
        spread = self._spread / self._width
        outside = (overshoot / (spread if self._firm_walls else spread.max())).square().sum(1)
        ranking = Ranking.of(Ranking.of(merits).ranks + 0.1 * outside.numpy())
        good, bad = (torch.from_numpy(ranking.weights(beta)) for beta in (_BETA, -_BETA))
        if integers.any():  # a particle that jumped draws the consensus all the way
            whole = places.round()
            places = whole.where(integers & (whole != self.centre.round()), places)
        self.centre = good @ places
        self._adapt(good, bad)
        return good.numpy()

    def _adapt(self, good: Tensor, bad: Tensor) -> None:
        normal, dim = self._normal, len(self.centre)
        self._path = (1 - self._path_rate) * self._path + self._path_gain * (good @ normal)
        length = float(self._path.norm()) / (math.sqrt(dim) * (1 - 1 / (4 * dim)))
        change = (normal.T * ((good - bad) * self._swarm_stretch)) @ normal
        along = self._path_stretch / max(1.0, length**2 / 2)
        change.addr_(self._path, self._path, alpha=along).diagonal().sub_(self._path_stretch)
        factor = as_tensor(covariance.stretch(self._factor, change))
        lengths = factor.norm(dim=1)
        self._factor = factor / lengths.unsqueeze(1)
        growth = math.exp(min(1.0, self._path_rate / self._damping * (length - 1)))
        self._spread = (self._spread * lengths * growth).clamp_(self._narrowest, self._widest)


def _integer_spread(count: int) -> float:
    """The least for each of `count` whole numbers, so that none freezes."""
    chance = _JUMPS / max(count, 2)
    level = torch.tensor(1 - chance / 2, dtype=torch.float32, device="cpu")
    return 0.5 / float(torch.special.ndtri(level))
