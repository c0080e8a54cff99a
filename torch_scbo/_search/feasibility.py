"""How constraints steer a swarm: by a Lagrangian, or by Deb's rule where that would fail."""

import numpy as np

from .constraints import violations
from .lagrangian import Lagrangian
from .objective import Scores
from .swarm import CovarianceSwarm

_FAR = 30  # times the range of a swarm's violations


class Steering:
    """Of one swarm. If `strict`, every feasible point ranks first."""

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
    return bool((missed.min(0) > _FAR * np.ptp(missed, axis=0)).any())
