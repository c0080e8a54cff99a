"""The gradient of a layer that acts on each of many elements alone, from one pair of particles.

Each element is a problem of one variable, and a pair gives its difference quotient. So a jump gets
a flat derivative within the spread, much like a straight-through estimator's.
"""

import math

import torch
from torch import Tensor

from .._common import seeds
from .call import Call
from .function import Parts, widened

MANY = 256  # elements, over which the noise of one pair averages out
# In spreads. They differ by row, or a period of `fun` could hide it; wider limits only add noise.
_RADII = 0.7, 1.3


def gradient(call: Call, upstream: Tensor, spread: float, seed: int) -> Tensor | None:
    """None if a particle fails."""
    (input,), x = call.inputs, widened(call.inputs[0])
    source = seeds.generator(x.device, seed, "radii")
    radii = x.new_empty((len(x), *[1] * (x.ndim - 1))).uniform_(*_RADII, generator=source)
    steps = radii.mul_(spread)
    total = None

    def take(results: Parts) -> bool:
        """At once, since `fun` may use the memory of its result again."""
        nonlocal total
        if results[0].shape != upstream.shape:
            return False
        result = results[0].to(x.dtype, copy=total is None).to(x.device)
        total = result if total is None else total.sub_(result)
        return True

    particles = ([torch.add(x, steps, alpha=side).to(input.dtype)] for side in (1, -1))
    if not all(call.repeat(particles, take)) or total is None:
        return None
    found = total.mul_(upstream).reshape(x.shape).mul_(0.5 / steps)
    return found.to(input.dtype) if math.isfinite(found.sum()) else None
