"""Algorithm 2 of Wei and Bian, and the two older noises that their paper describes."""

import dataclasses
import math

from torch import Tensor

from .._bounds import confine
from .._swarm import Swarm
from .._team import Total
from .consensus import weighted_sum

NOISES = ("shared", "independent", "isotropic")


@dataclasses.dataclass(frozen=True)
class Cloud:
    """Particles in no particular pattern, and the consensus that they last moved towards."""

    swarm: Swarm
    consensus: Tensor

    def moved_to(self, point: Tensor) -> "Cloud":
        origin = self.swarm.origin + (point - self.consensus)
        return Cloud(dataclasses.replace(self.swarm, origin=origin), point)

    def square_distances(self, total: Total) -> Tensor:
        return total(self.swarm.square_distances(self.consensus))


def multiplier(normal: Tensor, lam: float, sigma: float, dt: float) -> Tensor:
    """a = e^(−λh) (1 − σ √h w)."""
    return math.exp(-lam * dt) * (1 - sigma * math.sqrt(dt) * normal)


def step(
    swarm: Swarm,
    weights: Tensor,
    normal: Tensor,
    *,
    lam: float,
    sigma: float,
    dt: float,
    noise: str = "shared",
    total: Total = lambda part: part,
) -> Cloud:
    """xⁱ ← c + a ⊙ (xⁱ − c), where c = Σᵢ wᵢ xⁱ.

    `normal` holds standard normal numbers: `(..., d)` for shared noise, else `(..., N, d)`.
    """
    c = confine(total(weighted_sum(swarm, weights)), swarm.bounds)
    if noise == "shared" and swarm.bounds is None:
        a = multiplier(normal, lam, sigma, dt)
        origin = c + a * (swarm.origin - c)
        return Cloud(dataclasses.replace(swarm, origin=origin, scale=a * swarm.scale), c)

    gaps = swarm.points().sub_(c.unsqueeze(-2))
    if noise == "isotropic":
        gaps *= math.exp(-lam * dt)
        gaps -= sigma * math.sqrt(dt) * gaps.norm(dim=-1, keepdim=True) * normal
    else:
        gaps *= multiplier(normal.unsqueeze(-2) if noise == "shared" else normal, lam, sigma, dt)
    return Cloud(Swarm.of(gaps.add_(c.unsqueeze(-2)), swarm.bounds), c)
