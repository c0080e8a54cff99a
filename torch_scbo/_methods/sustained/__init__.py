"""The default method: the paper's step on mirrored pairs, with a spread that is restored.

`WeightSpaceMethod.step` scores and weighs the `pairs`. `update` moves them and adapts their
spread. The first spread is a guess, which the first two steps check in `first_spread`.
"""

import functools
import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._checkpoint import codec
from ..._closures.evaluator import Evaluator
from ..._closures.replay import Replay
from ..._common import seeds
from ..._common.host import to_host
from ..._particles.layout import Layout
from ..._particles.swarms import Factoring, pair_rows
from ..base import Options, Start, Step, WeightSpaceMethod
from ..consensus import Ranking
from ..paper import Cloud, Paper
from . import first_spread, pairs, update
from .pairs import Pairs, adapts_shape


class Sustained(WeightSpaceMethod[Pairs | Cloud]):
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

    def first(self, start: Start) -> Pairs | Cloud:
        if start.init is not None:
            return self._paper().first(start)
        is_guess = start.spreads is None and self.options.init_spread is None
        return self._around(self._centre(), self._first_spread(start.spreads), is_guess)

    def successor(self, old: Pairs | Cloud, old_layout: Layout) -> Pairs | Cloud:
        """Parameters that stay keep their spread."""
        if isinstance(old, Cloud):
            return self._paper().successor(old, old_layout)
        spread, olds, kept = self._first_spread(), old.spreads(), self.layout.kept_from(old_layout)
        for before, now in kept.items():
            spread[self.layout.columns[now]] = olds[before]
        guesses = len(kept) < len(self.layout.params) and self.options.init_spread is None
        return self._around(self._centre(), spread, old.is_guess or guesses)

    def _scored(
        self, state: Pairs | Cloud, evaluator: Evaluator, replay: Replay, step: Step
    ) -> tuple[Pairs | Cloud, Tensor]:
        score = functools.partial(self._losses, evaluator=evaluator, replay=replay, step=step)
        losses = score(state)
        if isinstance(state, Cloud) or not state.is_guess:
            return state, losses
        self.layout.write(state.consensus)
        own = to_host(self.team.guarded(replay.attempt, self.layout.device)).item()
        (start,) = self.team.tally([own], self.layout.device)
        return first_spread.narrowed(state, losses, start, step.sign, score)

    def move(self, state: Pairs | Cloud, weights: np.ndarray, ranking: Ranking, now: Step) -> Pairs:
        if isinstance(state, Cloud):  # the pairs take over its consensus and its spread
            centre = self._paper().move(state, weights, ranking, now).consensus
            squares = self.team.total(state.swarm.square_distances(centre))
            spread = (squares / self.options.num_particles).sqrt()
            is_collapsed = spread <= 4 * torch.finfo(spread.dtype).eps * centre.abs()
            return self._around(centre, torch.where(is_collapsed, self._first_spread(), spread))
        turn = seeds.derive(self.seed, "turn", now.number)
        moved = update.step(state, weights, ranking, now, turn, **self._dynamics(state.signs, now))
        if not state.tries_wide:
            return moved
        # Losses at two spreads say which way to go, but nothing of curvature or of progress.
        moved = state.replace(consensus=moved.consensus, signs=moved.signs)
        return first_spread.widened(moved, weights)

    def save(self, state: Pairs | Cloud) -> dict[str, Any]:
        if isinstance(state, Cloud):
            return self._paper().save(state)
        saved = codec.encode(state, without=self._context(state.factoring))
        if not adapts_shape(state.factoring):
            saved["directions"] = self.team.all_rows(state.directions, per_row=2)
        elif state.factor is None:  # so that a program does not break once its model grows
            self.team.meet_to_save(self.layout.device)
        return saved | {"widths": [*state.factoring.widths]}

    def load(self, saved: dict[str, Any]) -> Pairs | Cloud:
        if "offsets" in saved:
            return self._paper().load(saved)
        form, dim = Factoring(tuple(self.layout.sizes), tuple(saved["widths"])), self.layout.dim
        shapes = {
            **dict.fromkeys(("consensus", "velocity", "path", "freedom", "squeeze"), (dim,)),
            **dict.fromkeys(("spread", "peak", "ceiling"), (sum(form.heights),)),
            "signs": (form.numbers,),
            "directions": ((self.options.num_particles + 1) // 2, form.numbers),
            "factor": (dim, dim),
            "damped": (sum(form.widths),),
            "damping": (len(form.matrices),),
        }
        self._check_shapes(saved, shapes)
        counters = (saved["progress"][name] for name in ("age", "gain", "noise"))
        if any((saved[name] <= 0).any() for name in ("spread", "peak")) or min(counters) < 0:
            raise ValueError("its spread is not positive, or its progress is negative")
        if not adapts_shape(form):
            saved = saved | {"directions": saved["directions"][pair_rows(self.team.share)]}
        return codec.decode(Pairs, saved, self._placed, **self._context(form))

    def _context(self, factoring: Factoring) -> dict[str, Any]:
        """The fields of `Pairs` that come from the run."""
        count, share = self.options.num_particles, self.team.share
        return {
            "factoring": factoring,
            "share": share,
            "num_particles": count,
            "bounds": self.bounds,
        }

    def _paper(self) -> Paper:
        return Paper(self.options, self.layout, self.bounds, self.team, self.seed)

    def _around(self, centre: Tensor, spread: Tensor, is_guess: bool = False) -> Pairs:
        def width(p: Tensor, part: Tensor) -> int:
            """An outer product knows no bounds, and has one spread for each row."""
            width = 0 if self.bounds else pairs.matrix_width(p.shape)
            rows = part.view(-1, width or 1)
            return width if (rows == rows[:, :1]).all() else 0

        sizes, everyone = tuple(self.layout.sizes), range(self.options.num_particles)
        form = Factoring(sizes, tuple(map(width, self.layout.params, spread.split(sizes))))
        rows = everyone[pair_rows(everyone if adapts_shape(form) else self.team.share)]
        normal, context = self._normal(centre.new_empty(form.numbers), rows), self._context(form)
        total = self.team.total
        return pairs.start(centre, form.firsts(spread), normal, total, is_guess=is_guess, **context)
