"""The sustained method, as a run sees it."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._host import has_values
from ..._layout import Layout
from ..._options import Options
from ..method import Step
from ..paper import Cloud, Paper
from ..ranking import Ranking
from ..scalar import ScalarMethod
from . import pairs, update
from .pairs import Pairs, pair_rows

_VECTORS = ("consensus", "spread", "signs", "velocity", "path", "ceiling")


class Sustained(ScalarMethod[Pairs | Cloud]):
    """Particles given by `init` are a cloud for one step, which is the paper's."""

    defaults = {"lam": 300.0, "sigma": 100.0}  # noqa: RUF012

    @classmethod
    def check(cls, options: Options) -> str | None:
        lam, sigma, dt = options.lam, options.sigma, options.dt
        assert lam is not None and sigma is not None
        if options.noise != "shared":
            raise ValueError(f'noise={options.noise!r} needs method="paper"')
        # A coordinate's sign flips when σ √h w > 1, and the mean moves 1 − e^(−λh) of the way.
        if sigma * math.sqrt(dt) >= 1 and lam * dt >= 0.1:
            return None
        return (
            f"lam={lam:g}, sigma={sigma:g} and dt={dt:g} leave the drift or the "
            "noise too weak to renew the search directions; keep sigma * sqrt(dt) and lam * dt "
            'above 1, as the defaults do, or use method="paper"'
        )

    def first(self, init: Any) -> Pairs | Cloud:
        if init is not None:
            return self._paper().first(init)
        return self._around(self._centre(), self._first_spread())

    def successor(self, old: Pairs | Cloud, old_layout: Layout) -> Pairs | Cloud:
        """Parameters that stay keep their spread."""
        if isinstance(old, Cloud):
            return self._paper().successor(old, old_layout)
        spread = self._first_spread()
        for before, now in self.layout.kept_from(old_layout).items():
            spread[self.layout.columns[now]] = old.spread[old_layout.columns[before]]
        return self._around(self._centre(), spread)

    def move(self, state: Pairs | Cloud, weights: np.ndarray, ranking: Ranking, now: Step) -> Pairs:
        if isinstance(state, Cloud):
            return self._take_over(
                state, self._paper().move(state, weights, ranking, now).consensus
            )
        return update.step(
            state,
            weights,
            ranking,
            **self._dynamics(state.consensus, now),
            lrs=now.lrs,
            momenta=now.momenta,
            sizes=self.layout.sizes,
            number=now.number,
        )

    def save(self, state: Pairs | Cloud) -> dict[str, Any]:
        if isinstance(state, Cloud):
            return self._paper().save(state)
        tensors = {name: getattr(state, name) for name in (*_VECTORS, "directions", "factor")}
        if state.factor is None:
            tensors["directions"] = self.team.all_rows(state.directions, per_row=2)
        return tensors

    def load(self, saved: dict[str, Any]) -> Pairs | Cloud:
        if "offsets" in saved:
            return self._paper().load(saved)
        whole, share = saved["factor"] is not None, self.team.share
        height, rows = (
            (self.options.num_particles + 1) // 2,
            slice(None) if whole else pair_rows(share),
        )
        if has_values(saved["spread"]) and (saved["spread"] < 0).any():
            raise ValueError("its spread is negative")
        return Pairs(
            **{name: self._placed(saved, name) for name in _VECTORS},
            directions=self._placed(saved, "directions", height, rows),
            factor=self._placed(saved, "factor", self.layout.dim) if whole else None,
            share=share,
            num_particles=self.options.num_particles,
            bounds=self.bounds,
        )

    def _paper(self) -> Paper:
        return Paper(self.options, self.layout, self.bounds, self.team, self.seed)

    def _around(self, centre: Tensor, spread: Tensor) -> Pairs:
        share, count = self.team.share, self.options.num_particles
        held = range(count) if len(centre) <= pairs.COVARIANCE_DIM else share
        return pairs.start(
            centre,
            spread,
            self._normal(centre, range(count)[pair_rows(held)]),
            share=share,
            num_particles=count,
            bounds=self.bounds,
            total=self.team.total,
        )

    def _take_over(self, first: Cloud, consensus: Tensor) -> Pairs:
        """Pairs with the consensus and the spread of the user's first particles."""
        squares = self.team.total(first.swarm.square_distances(consensus))
        spread = (squares / self.options.num_particles).sqrt()
        collapsed = spread <= 4 * torch.finfo(spread.dtype).eps * consensus.abs()
        return self._around(consensus, torch.where(collapsed, self._first_spread(), spread))
