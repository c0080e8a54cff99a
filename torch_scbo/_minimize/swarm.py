"""One swarm of a search: a consensus that adapts its covariance, and how constraints rank it."""

import math

import numpy as np
import torch
from torch import Tensor

from .._methods import consensus
from .._methods.consensus import Ranking
from .objective import Scores
from .problem import Space, violations

_BETA = 7.0  # on ranks in (0, 1): about 2 in 7 particles carry the weight
_JUMPS = 0.15  # the least share of the particles that try another whole number
_RATE = 0.2  # of the multipliers and the penalties
# In deviations of a constraint across the swarm: how far inside an inequality the consensus aims,
# and how far it may miss before the penalty grows.
_MARGIN, _FAR = 0.5, 0.5
_BALANCE = 1.4  # a penalty across the swarm, over the scatter of the rest
_HUGE = 1e100
_OUT_OF_REACH = 30  # times the range of a swarm's violations


class CovarianceSwarm:
    """The path rule and the learning rates follow CMA-ES."""

    def __init__(
        self, space: Space, centre: Tensor, width: Tensor, size: float, count: int
    ) -> None:
        self._space, self._width, (low, high) = space, width, space.bounds
        self._widest = (high - low).clamp(max=_HUGE)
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
        self._normal = consensus.whiten(normal)
        self._places = torch.addcmul(self.centre, self._normal @ self._factor.T, self._spread)
        return self._places

    def move(self, merits: np.ndarray) -> np.ndarray:
        """By the merits of the last draw. Returns the consensus weights."""
        places, integers = self._places, self._space.integers
        # A clamped particle loses by its overshoot, in its own spreads. Else a narrow variable
        # strays outside, where the swarm learns the shape of a function that ignores it.
        overshoot = (places - places.clamp(*self._space.bounds)) / self._width
        spread = self._spread / self._width
        outside = (overshoot / spread).square().sum(1)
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
        factor = consensus.stretch(self._factor, change)
        lengths = factor.norm(dim=1)
        self._factor = factor / lengths.unsqueeze(1)
        growth = math.exp(min(1.0, self._path_rate / self._damping * (length - 1)))
        self._spread = (self._spread * lengths * growth).clamp_(self._narrowest, self._widest)


def _integer_spread(count: int) -> float:
    """The least for each of `count` whole numbers, so that none freezes."""
    chance = _JUMPS / max(count, 2)
    level = torch.tensor(1 - chance / 2, dtype=torch.float32, device="cpu")
    return 0.5 / float(torch.special.ndtri(level))


class Lagrangian:
    """f + Σ ρ/2 · distance(c + λ/ρ, the allowed range)², with a λ and a ρ for each constraint.

    It is smooth across a constraint's edge, so the swarm can slide along it. Every scale comes from
    the swarm's own scores, so the units of the objective and of the constraints do not matter.
    """

    def __init__(self, scores: Scores, dim: int) -> None:
        self._rate = _RATE / dim**0.5
        self._multipliers = self._penalties = np.zeros(scores.residuals.shape[1])

    def merits(self, scores: Scores) -> np.ndarray:
        values, residuals = scores
        missed = violations(residuals)
        self._usable = usable = np.isfinite(values) & (missed < _HUGE).all(1)
        if usable.sum() < 2:  # only the constraints can lead the way
            return np.where(usable, -1.0, missed.sum(1))
        values, residuals = values[usable], residuals[usable].clip(min=-_HUGE)
        self._deviations = _deviation(residuals).max(1)
        varied = (residuals != np.median(residuals, 0)).mean(0).max(1)  # seldom, if whole numbers
        room = (-residuals.sum(2).max(0) / 2).clip(min=0)  # an equality has none
        self._residuals = residuals + np.minimum(_MARGIN * self._deviations * varied, room)[:, None]
        if not self._penalties.all():  # the first ones weigh as much as the objective
            scale = np.where(self._deviations > 0, self._deviations, missed[usable].max(0))
            first = (_deviation(values) or 1) / np.where(scale > 0, scale, np.inf) ** 2
            self._penalties = np.where(self._penalties > 0, self._penalties, first)
        misses = self._misses(self._residuals)
        plain = values + misses @ self._multipliers
        self._scatter = _deviation(plain)
        merits = np.full(len(usable), np.inf)
        merits[usable] = plain + misses**2 @ self._penalties / 2
        return merits

    def learn(self, weights: np.ndarray) -> None:
        """From the weights that the last merits earned.

        A penalty stays as low as holds the consensus in place, as a high one makes a narrow valley.
        """
        if self._usable.sum() < 2:
            return
        weights = weights[self._usable]
        centre = np.tensordot(weights / weights.sum(), self._residuals, 1)
        miss = self._misses(centre)
        weak = self._penalties * self._deviations**2 < _BALANCE * self._scatter
        far = (abs(miss) > _FAR * self._deviations) & (self._overshoots(centre) != 0)
        growth = np.where(weak | far, 1, -1) * self._overshoots(self._residuals).any(0)
        self._multipliers = self._multipliers + _RATE * self._penalties * miss
        self._penalties = (self._penalties * np.exp(self._rate * growth)).clip(max=_HUGE)

    def _shifts(self) -> np.ndarray:
        return self._multipliers / np.where(self._penalties > 0, self._penalties, 1)

    def _overshoots(self, residuals: np.ndarray) -> np.ndarray:
        """Of c + λ/ρ: positive above the range, and negative below."""
        below, above = residuals[..., 0] - self._shifts(), residuals[..., 1] + self._shifts()
        return above.clip(min=0) - below.clip(min=0)

    def _misses(self, residuals: np.ndarray) -> np.ndarray:
        """c less the edge that it presses on; a constant where it presses on none."""
        return self._overshoots(residuals) - self._shifts()


def _deviation(values: np.ndarray) -> np.ndarray:
    """The mean distance from the median, of those that differ from it. Wild ones are reined in."""
    gaps = np.sort(abs(values - np.median(values, 0)), 0)
    usual = gaps[len(gaps) * 3 // 4]
    reined = np.minimum(gaps, np.where(usual > 0, 3 * usual, np.inf))
    return reined.sum(0) / np.maximum(1, (gaps > 0).sum(0))


class Steering:
    """Ranks a swarm by a Lagrangian, or by Deb's rule, in which feasible points come first."""

    def __init__(self, strict: bool) -> None:
        self.strict = strict
        self.lagrangian: Lagrangian | None = None

    def move(self, swarm: CovarianceSwarm, scores: Scores) -> np.ndarray:
        """Returns the merits by which it moved."""
        if self.strict or _is_pass_or_fail(scores):
            swarm.move(merits := _feasible_first(scores))
        elif scores.residuals.size:
            self.lagrangian = self.lagrangian or Lagrangian(scores, len(swarm.centre))
            self.lagrangian.learn(swarm.move(merits := self.lagrangian.merits(scores)))
        else:
            swarm.move(merits := scores.values)
        return merits


def _feasible_first(scores: Scores) -> np.ndarray:
    """Merits: the values, and above them all the infeasible points, by how much they miss."""
    missed = violations(scores.residuals).sum(1)
    values = scores.values[np.isfinite(scores.values)]
    values = values if len(values) else np.zeros(1)
    step = np.ptp(values) + abs(np.spacing(values.max()))
    ranks = 1 + np.unique(missed, return_inverse=True)[1]
    return np.where(missed > 0, values.max() + step * ranks, scores.values)


def _is_pass_or_fail(scores: Scores) -> bool:
    """Whether several points miss, and no residual tells them apart."""
    missed = violations(scores.residuals).sum(1)
    failing = missed[missed > 0]
    return 1 < len(failing) < len(missed) and np.ptp(failing) == 0


def is_trapped(scores: Scores) -> bool:
    """Whether some constraint is far out of the whole swarm's reach."""
    missed = violations(scores.residuals).clip(max=1e300)
    return bool((missed.min(0) > _OUT_OF_REACH * np.ptp(missed, axis=0)).any())
