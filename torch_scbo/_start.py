"""A run's first swarm, and its successor when the trained parameters change."""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from . import _seeds
from ._bounds import Bounds, box, confine
from ._dynamics.paper import Cloud
from ._dynamics.sustained import pairs
from ._dynamics.sustained.pairs import Pairs
from ._layout import Layout
from ._options import Options
from ._swarm import Swarm
from ._team import Team

State = Cloud | Pairs

_RELATIVE_SPREAD = 0.5
_UNKNOWN_SIZE = 0.2  # stands in when every parameter is zero


@dataclass(frozen=True)
class Starter:
    """Builds swarms for one layout."""

    options: Options
    layout: Layout
    bounds: Bounds | None
    team: Team
    seed: int

    def first(self, init: Any) -> State:
        point = self.layout.read()
        if init is None:
            return self.around(confine(point, self.bounds), self.spread())
        count, dim = self.options.num_particles, self.layout.dim
        if isinstance(init, tuple | list):
            low, high = box("init", init, dim)
            if not (high - low).isfinite().all():
                raise ValueError(f"init must be a finite box, got {init!r}")
            low, high = low.to(point), high.to(point)
            uniform = self._normal(point, self.team.share).div_(math.sqrt(2)).erf_().add_(1).div_(2)
            particles = uniform.mul_(high - low).add_(low)
        else:
            particles = torch.as_tensor(init).detach()
            if particles.shape != (count, dim) or not particles.isfinite().all():
                raise ValueError(
                    f"init must be (low, high), or a finite tensor of shape ({count}, {dim}), "
                    f"one row a particle; got shape {tuple(particles.shape)}"
                )
            particles = self.team.from_first(particles.to(point, copy=True).contiguous())
            particles = self.team.mine(particles).clone()
        return Cloud(Swarm.of(particles, self.bounds), confine(point, self.bounds))

    def around(self, centre: Tensor, spread: Tensor) -> State:
        share, count = self.team.share, self.options.num_particles
        if self.options.method == "paper":
            offsets = self._normal(centre, share)
            return Cloud(Swarm(centre, spread, offsets, len(share), bounds=self.bounds), centre)
        held = range(count) if len(centre) <= pairs.COVARIANCE_DIM else share
        return pairs.start(
            centre,
            spread,
            self._normal(centre, range(count)[pairs.pair_rows(held)]),
            share=share,
            num_particles=count,
            bounds=self.bounds,
            total=self.team.total,
        )

    def pairs_after(self, first: Swarm, consensus: Tensor) -> State:
        """Mirrored pairs take over the consensus and the spread of the user's first particles."""
        squares = self.team.total(first.square_distances(consensus))
        spread = (squares / self.options.num_particles).sqrt()
        collapsed = spread <= 4 * torch.finfo(spread.dtype).eps * consensus.abs()
        return self.around(consensus, torch.where(collapsed, self.spread(), spread))

    def successor(self, old: State, old_layout: Layout) -> State:
        """Parameters that stay keep their spread, and in a cloud their particles too."""
        centre, spread = confine(self.layout.read(), self.bounds), self.spread()
        before = dict(zip(old_layout.params, old_layout.columns, strict=True))
        kept = [
            (before[p], columns)
            for p, columns in zip(self.layout.params, self.layout.columns, strict=True)
            if p in before and before[p].stop - before[p].start == p.numel()
        ]
        if old.consensus.is_meta:
            kept = []
        if isinstance(old, Pairs):
            for source, target in kept:
                spread[target] = old.spread[source]
            return self.around(centre, spread)
        gaps = self._normal(centre, self.team.share).mul_(spread)
        for source, target in kept:
            gaps[:, target] = old.swarm.points(columns=source) - old.consensus[source]
        swarm = Swarm(centre, torch.ones_like(centre), gaps, len(gaps), bounds=self.bounds)
        return Cloud(swarm, centre)

    def spread(self) -> Tensor:
        """A first spread for each coordinate, in proportion to its tensor's values."""
        point = self.layout.read()
        if self.options.init_spread is not None:
            return torch.full_like(point, self.options.init_spread)
        parts = point.split(self.layout.sizes)
        sizes = torch.stack([part.square().mean().sqrt() for part in parts])
        many = torch.tensor([len(part) > 4 for part in parts], device=point.device)
        constant = many & torch.stack([(part == part[0]).all() for part in parts])
        telling = many & ~constant
        typical = (sizes.clamp(min=1e-30).log() * telling).sum().div(telling.sum()).exp()
        # A few values may be near 0 by chance, and a constant, like a norm's gain, is no scale.
        sizes = torch.where(many, sizes / (1 + 4 * constant), sizes.fmax(typical))
        sizes = torch.where(sizes > 0, sizes, typical.nan_to_num(_UNKNOWN_SIZE))
        spreads = [size.expand(len(part)) for size, part in zip(sizes, parts, strict=True)]
        return _RELATIVE_SPREAD * torch.cat(spreads)

    def _normal(self, like: Tensor, rows: range) -> Tensor:
        return _seeds.rows(like, rows, self.seed, "start")
