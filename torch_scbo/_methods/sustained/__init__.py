"""The sustained method, as a run sees it."""

import functools
import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._closures.evaluator import Evaluator
from ..._closures.replay import Replay
from ..._common import seeds
from ..._common.host import to_host
from ..._particles.layout import Layout
from ..._particles.swarms import Factoring, pair_rows
from ..base import Options, Start, Step
from ..consensus import Ranking
from ..paper import Cloud, Paper
from ..weight_space import ScalarMethod
from . import first_spread, pairs, update
from .pairs import Pairs, adapts_shape
from .progress import Progress

_TENSORS = Pairs.__match_args__[:13]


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

    def first(self, start: Start) -> Pairs | Cloud:
        if start.init is not None:
            return self._paper().first(start)
        is_guess = start.spreads is None and self.options.init_spread is None
        spread = self._first_spread(start.spreads)
        return self._around(self._centre(), spread).replace(is_guess=is_guess)

    def successor(self, old: Pairs | Cloud, old_layout: Layout) -> Pairs | Cloud:
        """Parameters that stay keep their spread."""
        if isinstance(old, Cloud):
            return self._paper().successor(old, old_layout)
        spread, olds = self._first_spread(), old.spreads()
        kept = self.layout.kept_from(old_layout)
        for before, now in kept.items():
            spread[self.layout.columns[now]] = olds[before]
        guesses = len(kept) < len(self.layout.params) and self.options.init_spread is None
        return self._around(self._centre(), spread).replace(is_guess=old.is_guess or guesses)

    def move(self, state: Pairs | Cloud, weights: np.ndarray, ranking: Ranking, now: Step) -> Pairs:
        if isinstance(state, Cloud):
            return self._take_over(
                state, self._paper().move(state, weights, ranking, now).consensus
            )
        turn = seeds.derive(self.seed, "turn", now.number)
        dynamics = self._dynamics(state.consensus.new_empty(state.factoring.numbers), now)
        moved = update.step(state, weights, ranking, now, turn, **dynamics)
        if not state.tries_wide:
            return moved
        # Losses at two spreads say which way to go, replace nothing of curvature or of progress.
        moved = state.replace(consensus=moved.consensus, signs=moved.signs)
        return first_spread.widened(moved, weights)

    def save(self, state: Pairs | Cloud) -> dict[str, Any]:
        if isinstance(state, Cloud):
            return self._paper().save(state)
        saved = {name: getattr(state, name) for name in _TENSORS}
        if not adapts_shape(state.factoring):
            saved["directions"] = self.team.all_rows(saved["directions"], per_row=2)
        elif state.factor is None:  # so that a program does not break once its model grows
            self.team.meet_to_save(self.layout.device)
        return saved | {
            "progress": {
                ("warmth" if k == "step_size" else k): v for k, v in vars(state.progress).items()
            },
            "widths": [*state.factoring.widths],
            "is_guess": state.is_guess,
            "is_scouting": state.tries_wide,
        }

    def upgraded(self, saved: dict[str, Any], format: int, steps: int) -> dict[str, Any]:
        if format > 1 or "offsets" in saved:
            return saved
        spread = saved["spread"]
        return saved | {
            "peak": pairs.first_peak(spread),
            "freedom": None if saved["factor"] is None else update.freedom_of(saved["factor"]),
            "damped": spread[:0],
            "damping": spread[:0],
            "squeeze": None if self.bounds is None else torch.ones_like(spread),
            "progress": {
                ("warmth" if k == "step_size" else k): v for k, v in vars(Progress()).items()
            },
            "widths": [0] * len(self.layout.sizes),
        }

    def load(self, saved: dict[str, Any]) -> Pairs | Cloud:
        if "offsets" in saved:
            return self._paper().load(saved)
        factoring, dim = (
            Factoring(tuple(self.layout.sizes), tuple(saved["widths"])),
            self.layout.dim,
        )
        height, count = sum(factoring.heights), (self.options.num_particles + 1) // 2
        shapes = {
            **dict.fromkeys(("consensus", "velocity", "path"), (dim,)),
            **dict.fromkeys(("spread", "peak", "ceiling"), (height,)),
            "signs": (factoring.numbers,),
            "damped": (sum(factoring.widths),),
            "damping": (len(factoring.matrices),),
        }
        tensors = {name: self._placed(saved, name, size) for name, size in shapes.items()}
        if any((saved[k] <= 0).any() for k in ("spread", "peak")):
            raise ValueError("its spread is zero or negative")
        rows = slice(None) if adapts_shape(factoring) else pair_rows(self.team.share)
        return Pairs(
            **tensors,
            directions=self._placed(saved, "directions", (count, factoring.numbers), rows),
            factor=None if saved["factor"] is None else self._placed(saved, "factor", (dim, dim)),
            freedom=None if saved["factor"] is None else self._placed(saved, "freedom"),
            squeeze=None if self.bounds is None else self._placed(saved, "squeeze"),
            progress=Progress(*saved["progress"].values()),
            factoring=factoring,
            share=self.team.share,
            num_particles=self.options.num_particles,
            bounds=self.bounds,
            is_guess=saved.get("is_guess", False),  # which formats 1 and 2 lack
            tries_wide=saved.get("is_scouting", False),  # and format 3 too
        )

    def _scored(
        self, state: Pairs | Cloud, evaluator: Evaluator, replay: Replay, step: Step
    ) -> tuple[Pairs | Cloud, Tensor]:
        if isinstance(state, Cloud) or not state.is_guess:
            return super()._scored(state, evaluator, replay, step)
        score = functools.partial(self._losses, evaluator=evaluator, replay=replay, step=step)
        losses = score(state)
        self.layout.write(state.consensus)
        own = to_host(self.team.guarded(replay.attempt, self.layout.device)).item()
        (start,) = self.team.tally([own], self.layout.device)
        return first_spread.narrowed(state, losses, start, step.sign, score)

    def _paper(self) -> Paper:
        return Paper(self.options, self.layout, self.bounds, self.team, self.seed)

    def _around(self, centre: Tensor, spread: Tensor) -> Pairs:
        share, count = self.team.share, self.options.num_particles
        factoring = self._form(spread)
        held = range(count)[pair_rows(range(count) if adapts_shape(factoring) else share)]
        return pairs.start(
            centre,
            factoring.firsts(spread),
            self._normal(centre.new_empty(factoring.numbers), held),
            self.team.total,
            factoring=factoring,
            share=share,
            num_particles=count,
            bounds=self.bounds,
        )

    def _form(self, spread: Tensor) -> Factoring:
        """An outer product knows no walls, and has one spread for each row."""

        def width(p: Tensor, part: Tensor) -> int:
            width = 0 if self.bounds else pairs.matrix_width(p.shape)
            rows = part.view(-1, width or 1)
            return width if (rows == rows[:, :1]).all() else 0

        sizes = tuple(self.layout.sizes)
        return Factoring(
            sizes, tuple(map(width, self.layout.params, spread.split_with_sizes(sizes)))
        )

    def _take_over(self, first: Cloud, consensus: Tensor) -> Pairs:
        """Pairs with the consensus and the spread of the user's first particles."""
        squares = self.team.total(first.swarm.square_distances(consensus))
        spread = (squares / self.options.num_particles).sqrt()
        collapsed = spread <= 4 * torch.finfo(spread.dtype).eps * consensus.abs()
        return self._around(consensus, torch.where(collapsed, self._first_spread(), spread))
