"""Shifts along the upstream gradient, and the test that allows them.

Random shifts need as many pairs as a unit has inputs. One pair along the upstream gradient g
measures J·g, for the Jacobian J of the smoothed function. That is the wanted Jᵀ·g if J is
symmetric, as it is for an elementwise step, a choice, a linear program and a projection.
"""

import functools
import math

import numpy as np
import torch
from torch import Tensor

from .._common import seeds
from .._common.host import full_precision
from .mirroring import Shifts
from .units import Units

MANY = 256  # units, over which the noise of one pair averages out
SURE = 5.0  # the evidence at which the test decides, in standard errors


def pairs_needed(units: Units) -> int:
    """Noise averages out over the units, and over the parts of a wide one."""
    return math.ceil(MANY / (units.count * max(1, units.width / 64)))


def along_upstream(
    units: Units, spread: float, pairs: int, seed: int, scales: Tensor | float = 0.75
) -> Tensor:
    """J·g as a table. It is not finite if a particle fails.

    Each pair has a random centre, with a deviation of `spread * scales`. By default that is less
    than the spread, since the shift along g blurs `fun` too.
    """
    x, g = units.x, units.weights.to(units.dtype)
    source = seeds.generator(x.device, seed, "along")
    if units.width == 1:
        # A jump gets a flat derivative within the spread, much like a straight-through estimator's.
        # The radii differ by row, or a period of `fun` could hide it.
        x, g = (table.reshape(len(units.parts[0]), -1) for table in (x, g))
        shift = x.new_empty(len(x), 1).uniform_(0.7 * spread, 1.3 * spread, generator=source)
        centres, factors = x[None], [g, 0.5 / shift]
    else:
        # The shift has a root mean square of 0.7 spreads, and no element of more than 2.
        peak = g.abs().amax(1, keepdim=True).clamp_(min=torch.finfo(g.dtype).tiny)
        shift = g / peak
        reach = (
            (0.7 * units.width**0.5 / torch.linalg.vector_norm(shift, 2, 1, True))
            .clamp_(max=2)
            .mul_(spread)
        )
        shift, factors = shift.mul_(reach), [peak.div_(reach).div_(2 * pairs)]
        noise = x.new_empty(pairs, *x.shape).normal_(0, spread, generator=source)
        centres = noise.mul_(scales).add_(x)

    def point(index: int) -> Tensor:
        return torch.add(centres[index // 2], shift, alpha=(-1) ** index).view(units.x.shape)

    found = [table for table in units.run(point, 2 * pairs, units.outputs) if table is not None]
    if len(found) < 2 * pairs:
        return torch.full_like(units.x, math.nan)
    total = functools.reduce(Tensor.add_, map(Tensor.sub_, found[::2], found[1::2]))
    return functools.reduce(Tensor.mul_, factors, total.to(x).view(x.shape)).view(units.x.shape)


def compared(
    units: Units, drawn: Shifts, scores: Tensor, spread: float, seed: int
) -> tuple[Tensor, Tensor]:
    """Two estimates along g, and the sums that compare them with the random pairs' `scores`.

    Both kinds give the slope in each random direction. The two estimates have independent noise,
    and so have the two groups of directions, so noise cancels in their products.
    """
    along = torch.stack([along_upstream(units, spread, 1, seed + i, drawn.steps) for i in (0, 1)])
    directions = drawn.directions[::2]
    pairs, half = len(directions), math.ceil(len(directions) / 2)
    sizes = units.weights.abs().amax(1).to(scores)  # so that every unit counts alike
    sizes = sizes * (along.abs() / sizes[:, None]).nan_to_num(0).max()
    measured = ((scores[::2] - scores[1::2]) / (2 * spread * sizes)).where(sizes > 0, 0)
    with full_precision(scores.device):
        a, b = (directions @ (along * drawn.steps).mT / sizes).where(sizes > 0, 0)
        square, left, right = a * b, measured - a, measured - b
        overlaps = directions[:half] @ directions[half:].T * (pairs / half / (pairs - half))
        missed = (overlaps * (left[:half] @ right[half:].T)).sum()
        variance = (overlaps.square() * (left[:half].square() @ right[half:].square().T)).sum()
    # Positive if the two kinds agree to 85%. The longer axis is kept, to give a standard error.
    margins = (measured * (a + b) / 2 - 0.85 * square).sum(int(units.count < pairs))
    sums = (part.sum() for part in (square, margins, margins.square(), left * right, (a - b) ** 2))
    return along, torch.stack([*sums, missed, variance])


def evidence(before: float, sums: np.ndarray) -> float:
    """A sequential test. It takes several calls to accept symmetry, and one may reject it."""
    square, margin, variance, error, noise, missed, variance_of_missed = sums
    if not variance > 0:
        return before
    # Where there is little noise, as for a smooth function, the estimates must agree closely.
    # And J·g can lack a part of Jᵀ·g while it is right in the rest, as for a triangular J.
    if error > 0.01 * square + 3 * noise or missed > abs(square) / 2 + 4 * variance_of_missed**0.5:
        return -SURE
    return min(max(before + min(margin / variance**0.5, 2), -SURE), 2 * SURE)
