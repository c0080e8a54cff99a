"""How wide the swarm may be and how far it may step, given what progress has earned."""

from ..._particles.arrays import Array, library
from .pairs import COOLING, Pairs
from .progress import Progress

_STRICTNESS = 3.5  # the peak follows the spread at this power of the step size


def reach(pairs: Pairs) -> Array:
    """The length of a unit step."""
    return _capped(pairs, pairs.spread, pairs.peak * pairs.progress.step_size)


def narrowest(pairs: Pairs) -> Array:
    """The least spread, given the other coordinates, as a share of its peak."""
    shares = pairs.spread / pairs.peak
    return (shares if pairs.freedom is None else shares * pairs.freedom**0.5).min()


def applied(
    pairs: Pairs, spread: Array, progress: Progress, ties: float, centre: Array
) -> tuple[Array, Array]:
    """The next spread and its peak. Only progress or a true plateau lets the peak rise."""
    xp, cooling = library(spread), progress.step_size**COOLING
    rise = max(progress.step_size**_STRICTNESS * progress.left, ties**8 * progress.left**0.5)
    excess = xp.maximum(spread / cooling, pairs.peak) / pairs.peak
    peak = xp.minimum(excess**rise * pairs.peak, pairs.ceiling * 1e3)
    # Below the floor, particles would coincide.
    limits = xp.finfo(centre.dtype)
    floor = abs(pairs.form.firsts(centre)) * limits.eps + float(limits.tiny) ** 0.5
    return xp.minimum(
        xp.maximum(_capped(pairs, spread, peak * cooling), floor), pairs.ceiling
    ), peak


def _capped(pairs: Pairs, spread: Array, cap: Array) -> Array:
    """Coordinates that a covariance ties shrink in step, to keep the swarm in its valley."""
    xp = library(spread)
    capped = xp.minimum(spread, cap)
    if pairs.freedom is None:
        return capped
    logs, ties = xp.log(capped / spread), 1.000001 - pairs.freedom
    return capped * xp.exp(ties * (logs @ ties / ties.sum() - logs))
