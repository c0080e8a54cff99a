"""Shifts along the upstream gradient, and the test that allows them.

Random shifts need as many pairs as a unit has inputs. One pair along the upstream gradient g
measures J·g, for the Jacobian J of the smoothed function. That is the wanted Jᵀ·g if J is
symmetric, as it is for an elementwise step, a choice, a linear program and a projection.
"""

import functools
import itertools
import math
from collections.abc import Iterable

import numpy as np
import torch
from torch import Tensor

from .._common import seeds
from .call import Call, Parts, widened
from .mirroring import Shifts
from .state import Axes
from .units import Units

MANY = 256  # units, over which the noise of one pair averages out
SURE = 5.0  # the evidence at which the test decides, in standard errors


def pairs_needed(input: Tensor, axes: Axes) -> int:
    """Noise averages out over the units, and over the parts of a wide one."""
    return math.ceil(MANY / max(math.prod(input.shape[axis] for axis in axes), input.numel() / 64))


def along_upstream(
    call: Call,
    upstream: Tensor,
    axes: Axes,
    spread: float,
    pairs: int,
    seed: int,
    scales: Tensor | float = 0.75,
) -> Tensor:
    """J·g for an input with these independent `axes`. It is not finite if a particle fails.

    Each pair has a random centre, with a deviation of `spread * scales`. By default that is less
    than the spread, since the shift along g blurs `fun` too.
    """
    (input,), x = call.inputs, widened(call.inputs[0])
    g, source = upstream.to(x).reshape(x.shape), seeds.generator(x.device, seed, "along")
    if coupled := [axis for axis, size in enumerate(x.shape) if axis not in axes and size > 1]:
        # The shift has a root mean square of 0.7 spreads, and no element of more than 2.
        peak = g.abs().amax(coupled, keepdim=True).clamp_(min=torch.finfo(g.dtype).tiny)
        shift = g / peak
        reach = (
            shift.square().mean(coupled, True).rsqrt_().mul_(0.7 * spread).clamp_(max=2 * spread)
        )
        shift, factors = shift.mul_(reach), [peak.div_(reach).div_(2 * pairs)]
        noises = (torch.empty_like(x).normal_(0, spread, generator=source) for _ in range(pairs))
        centres: Iterable[Tensor] = (noise.mul_(scales).add_(x) for noise in noises)
    else:
        # A jump gets a flat derivative within the spread, much like a straight-through estimator's.
        # The radii differ by row, or a period of `fun` could hide it.
        shift = x.new_empty((len(x), *[1] * (x.ndim - 1)))
        shift.uniform_(0.7 * spread, 1.3 * spread, generator=source)
        centres, factors = [x], [g, 0.5 / shift]
    total, sides = torch.zeros_like(upstream, dtype=x.dtype), itertools.cycle((1, -1))

    def take(results: Parts) -> bool:
        """At once, since `fun` may use the memory of its result again."""
        if fits := results[0].shape == total.shape:
            total.add_(results[0].to(total), alpha=next(sides))
        return fits

    points = ([c.add(shift, alpha=side).to(input.dtype)] for c in centres for side in (1, -1))
    if not all(call.repeat(points, take)):
        return torch.full_like(x, math.nan)
    return functools.reduce(Tensor.mul_, factors, total.to(x).reshape(x.shape))


def compared(
    units: Units, drawn: Shifts, scores: Tensor, spread: float, before: float, seed: int
) -> tuple[Tensor, Tensor]:
    """The mean of two estimates along g, and sums that compare them with the random `scores`.

    Both kinds give the slope in each random direction. The two estimates have independent noise,
    and so have the two groups of directions, so noise cancels in their products.
    """
    (upstream,), (scales,) = units.upstream.gradients.values(), units.split(drawn.steps)
    given = units.call, upstream, units.division.axes, spread, 1
    both = [along_upstream(*given, seed + number, scales) for number in (0, 1)]
    along = torch.stack([*map(units.of_gradient, both)])
    directions = drawn.directions[::2]
    pairs, half = len(directions), math.ceil(len(directions) / 2)
    sizes = units.weights.abs().amax(1).to(scores)  # so that every unit counts alike
    sizes = sizes * (along.abs() / sizes[:, None]).nan_to_num(0).max()
    measured = ((scores[::2] - scores[1::2]) / (2 * spread * sizes)).where(sizes > 0, 0)
    a, b = (directions @ (along * drawn.steps).mT / sizes).where(sizes > 0, 0)
    square, left, right = a * b, measured - a, measured - b
    overlaps = directions[:half] @ directions[half:].T * (pairs / half / (pairs - half))
    missed = (overlaps * (left[:half] @ right[half:].T)).sum()
    variance = (overlaps.square() * (left[:half].square() @ right[half:].square().T)).sum()
    # Once training has moved the inputs far from the jumps, the shift along g reaches more of them
    # than random ones do. So symmetry that was shown `before` needs less agreement to stand.
    agreement = 0.6 if before >= SURE else 0.85
    # The longer axis is kept, to give a standard error.
    margins = (measured * (a + b) / 2 - agreement * square).sum(int(units.count < pairs))
    sums = (part.sum() for part in (square, margins, margins.square(), left * right, (a - b) ** 2))
    return (both[0] + both[1]) / 2, torch.stack([*sums, missed, variance])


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
