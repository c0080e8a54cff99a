"""Deb's rule, which ranks every feasible point first. It serves where a Lagrangian fails."""

import numpy as np

from .constraints import violations
from .objective import Scores

_FAR = 30  # times the range of a swarm's violations


def feasible_first(scores: Scores) -> np.ndarray:
    """Merits: the values, and above them all the infeasible points, by how much they miss."""
    missed = violations(scores.residuals).sum(1)
    values = scores.values[np.isfinite(scores.values)]
    values = values if len(values) else np.zeros(1)
    step = np.ptp(values) + abs(np.spacing(values.max()))
    ranks = 1 + np.unique(missed, return_inverse=True)[1]
    return np.where(missed > 0, values.max() + step * ranks, scores.values)


def is_pass_or_fail(scores: Scores) -> bool:
    """Whether several points miss, and no residual tells them apart."""
    missed = violations(scores.residuals).sum(1)
    failing = missed[missed > 0]
    return 1 < len(failing) < len(missed) and np.ptp(failing) == 0


def is_trapped(scores: Scores) -> bool:
    """Whether some constraint is far out of the whole swarm's reach."""
    missed = violations(scores.residuals).clip(max=1e300)
    return bool((missed.min(0) > _FAR * np.ptp(missed, axis=0)).any())
