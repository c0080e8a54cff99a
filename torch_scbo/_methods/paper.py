"""Algorithm 2 of Wei and Bian, and the two older noises that their paper describes."""

import dataclasses
import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._particles.bounds import box
from .._particles.layout import Layout, Swarm, confine
from .._particles.team import Total
from .base import Options, Start, Step, WeightSpaceMethod
from .consensus import Ranking, weighted_sum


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


class Paper(WeightSpaceMethod[Cloud]):
    defaults = {"lam": 1.0, "sigma": 1.0, "beta": 50.0}  # noqa: RUF012
    group_size = 1
    most_ties = None  # the swarm is meant to collapse

    @classmethod
    def check(cls, options: Options) -> str | None:
        assert options.lam is not None and options.sigma is not None
        if 2 * options.lam > options.sigma**2:
            return None
        return (
            f"2λ ≤ σ² (lam={options.lam:g}, sigma={options.sigma:g}), so the swarm need not reach "
            "consensus in mean square; raise lam or lower sigma"
        )

    @classmethod
    def check_group(cls, group: dict[str, Any]) -> None:
        super().check_group(group)
        if group["lr"] != 1:
            raise ValueError('method="paper" has no lr; its step is set by lam, sigma and dt')

    def first(self, start: Start) -> Cloud:
        centre, share = self._centre(), self.team.share
        if start.init is not None:
            return Cloud(Swarm.of(self._given(start.init, centre), self.bounds), centre)
        offsets = self._normal(centre, share)
        swarm = Swarm(
            centre, self._first_spread(start.spreads), offsets, len(share), bounds=self.bounds
        )
        return Cloud(swarm, centre)

    def successor(self, old: Cloud, old_layout: Layout) -> Cloud:
        """Parameters that stay keep their particles."""
        centre = self._centre()
        gaps = self._normal(centre, self.team.share).mul_(self._first_spread())
        for before, now in self.layout.kept_from(old_layout).items():
            source, target = old_layout.columns[before], self.layout.columns[now]
            gaps[:, target] = old.swarm.points(columns=source) - old.consensus[source]
        swarm = Swarm(centre, torch.ones_like(centre), gaps, len(gaps), bounds=self.bounds)
        return Cloud(swarm, centre)

    def move(self, state: Cloud, weights: np.ndarray, ranking: Ranking, now: Step) -> Cloud:
        point = state.consensus
        mine = self.team.mine(torch.from_numpy(weights)).to(point)
        cloud = step(state.swarm, mine, noise=self.options.noise, **self._dynamics(point, now))
        if not cloud.consensus.isfinite().all():
            raise FloatingPointError(
                "the swarm has diverged, so the step was undone; set bounds or lower sigma"
            )
        return cloud

    def save(self, state: Cloud) -> dict[str, Any]:
        swarm = state.swarm
        return {
            "consensus": state.consensus,
            "origin": swarm.origin,
            "scale": swarm.scale,
            "offsets": self.team.all_rows(swarm.offsets, per_row=1),
        }

    def load(self, saved: dict[str, Any]) -> Cloud:
        vectors = dict.fromkeys(("origin", "scale", "consensus"), (dim := self.layout.dim,))
        self._check_shapes(saved, {**vectors, "offsets": (self.options.num_particles, dim)})
        origin, scale, centre = (self._placed(saved[name]) for name in vectors)
        offsets = self._placed(self.team.mine(saved["offsets"]))
        return Cloud(Swarm(origin, scale, offsets, len(offsets), self.bounds), centre)

    def _given(self, init: Any, like: Tensor) -> Tensor:
        """This rank's share of the particles that `init` describes."""
        count, dim = self.options.num_particles, self.layout.dim
        if isinstance(init, tuple | list):
            low, high = box("init", init, dim)
            if not ((high - low).isfinite().all() and (low < high).any()):
                raise ValueError(f"init must be a finite box with low < high, got {init!r}")
            low, high = low.to(like), high.to(like)
            uniform = self._normal(like, self.team.share).div_(math.sqrt(2)).erf_().add_(1).div_(2)
            return uniform.mul_(high - low).add_(low)
        particles = (
            init if isinstance(init, Tensor) else torch.as_tensor(init, device="cpu")
        ).detach()
        if particles.shape != (count, dim) or not particles.isfinite().all():
            raise ValueError(
                f"init must be (low, high), or a finite tensor of shape ({count}, {dim}), "
                f"one row a particle; got shape {tuple(particles.shape)}"
            )
        particles = self.team.from_first(particles.to(like, copy=True).contiguous())
        return self.team.mine(particles).clone()
