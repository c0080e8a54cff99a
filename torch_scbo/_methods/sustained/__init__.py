"""The default method: the paper's step on mirrored pairs, with a spread that is restored.

`Sustained.step` scores and weighs the `pairs`, which `layers` shapes by each layer's inputs.
`update` moves them and adapts their spread. `first_spread` checks the first guess at that.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._checkpoint import codec
from ..._closures import probe
from ..._closures.evaluator import Evaluator
from ..._closures.replay import Replay
from ..._common import seeds
from ..._common.host import to_host
from ..._particles.layout import Factoring, Layout, Positions, confine, pair_rows
from ..base import Options, Outcome, Start, Step, WeightSpaceMethod
from ..consensus import Ranking
from ..inputs import InputObserver, Use
from ..paper import Cloud, Paper
from . import first_spread, layers, pairs, update
from .layers import Layer, Layers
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
        new = self._around(self._centre(), spread, old.is_guess or guesses)
        staying = {
            kept[weight]: layer.like(new.consensus, bias=kept.get(layer.bias))  # type: ignore[arg-type]
            for weight, layer in old.layers.items()
            if weight in kept
        }
        new = new.replace(shapes_hidden=old.shapes_hidden)
        return new.replace(layers=staying) if self._can_shape(new) else new

    def step(
        self, state: Pairs | Cloud, evaluator: Evaluator, replay: Replay, step: Step
    ) -> tuple[Pairs | Cloud, Outcome]:
        if isinstance(state, Cloud):
            return super().step(state, evaluator, replay, step)
        score = functools.partial(self._losses, evaluator=evaluator, replay=replay, step=step)
        observer, is_due = None, layers.is_due(state.progress.count)
        if state.is_guess:
            state, *scores = self._first_scores(state, score, replay, step)
        elif is_due or state.is_converging:  # near an exact fit, vmap's rounding would show
            observer = self._observer(step) if is_due and self._can_shape(state) else None
            scores = [score(state.swarm), self._model_loss(state, replay, step, observer)]
        else:  # a call for the model alone would repeat shared work, such as a frozen backbone's
            scores = [score(state.swarm.with_centre())]
            self._check_batches(state, replay, step)
        moved, outcome = self._advance(state, scores, step, replay.caught)
        assert isinstance(moved, Pairs)
        if observer is not None:
            moved = moved.replace(layers=self._observed(moved, self._uses(observer), step))
        return moved, outcome

    def _first_scores(
        self, guess: Pairs, score: Callable[[Positions], Tensor], replay: Replay, step: Step
    ) -> tuple[Pairs, Tensor, Tensor]:
        """The pairs with a spread that has been checked, their losses, and the model's own."""
        scored: dict[int, tuple[Pairs, Tensor]] = {}

        def objective(pairs: Pairs) -> np.ndarray:
            if id(pairs) not in scored:
                self.layout.write(pairs.consensus)  # the ranks compare their parameters
                scored[id(pairs)] = pairs, score(pairs.swarm)
            return self._objective(pairs.swarm, to_host(scored[id(pairs)][1]), step)

        def at(point: Tensor, loss: Tensor) -> float:
            parts = zip(step.decays, point.split(self.layout.sizes), strict=True)
            decay = sum(rate / 2 * to_host(part @ part).item() for rate, part in parts if rate)
            return step.sign * to_host(loss).item() + decay

        state, raw = self._sized_by_inputs(guess, replay, step)
        own = self._model_loss(state, replay, step)
        start = at(state.consensus, own)
        has_hidden = state.factor is None and state.layers.keys() - raw.keys()
        # A layer's own spread is wide enough to worsen even a new net, so the guess decides.
        is_fresh = layers.are_fresh(state.layers, self.layout, state.consensus)
        is_new = bool(state.layers) and first_spread.is_new(guess, start, objective, is_fresh)
        if has_hidden and not is_new:  # shaped steps would upset a pretrained net's hidden layers
            guess = guess.replace(shapes_hidden=False)
            state, raw = self._sized_by_inputs(guess, replay, step)
        if (point := layers.standardised(raw, self.layout, state.consensus)) is not None:
            point = confine(point, self.bounds)
            there = at(point, self._model_loss(guess.moved_to(point), replay, step))
            is_fresh = layers.are_fresh(raw, self.layout, state.consensus)
            if first_spread.is_worth_leaving(start, there, objective(state), is_fresh):
                afresh = guess.replace(consensus=point, shapes_hidden=True)
                state, start = self._sized_by_inputs(afresh, replay, step)[0], there
        state = first_spread.with_probe(state, objective(state), self.layout)
        while state.is_probing:
            state = first_spread.probed(state, objective(state))
        if not (is_new and np.isfinite(objective(state)).all()):
            state = first_spread.narrowed(state, start, objective)
        objective(state)
        return *scored[id(state)], own

    def _observer(self, step: Step) -> InputObserver:
        return InputObserver(self.layout, seeds.derive(self.seed, "inputs", step.number))

    def _can_shape(self, state: Pairs) -> bool:
        """Bounds would clip shaped offsets, and a large dense swarm has no room for a copy."""
        return self.bounds is None and adapts_shape(state.factoring)

    def _uses(self, observer: InputObserver) -> list[Use]:
        """The same on every rank."""
        if self.team.size == 1:
            return observer.uses
        ours = [use.to("cpu") for use in observer.uses]
        return [use.to(self.layout.device) for use in self.team.of_all_batches(ours)]

    def _observed(self, state: Pairs, uses: list[Use], step: Step) -> dict[int, Layer]:
        if state.factor is not None or not state.shapes_hidden:  # a covariance learns their shape
            outer = {use.weight for use in uses if not use.is_moving}
            uses = [use for use in uses if use.weight in outer]
        rates = [*zip(step.lrs, step.momenta, strict=True)]
        return layers.observed(
            state.layers, uses, rates, state.factoring.widths, self._can_shape(state)
        )

    def _sized_by_inputs(self, state: Pairs, replay: Replay, step: Step) -> tuple[Pairs, Layers]:
        """With a better guess at the spread of each new layer, from one call of the model.

        It also gives the new layers that read raw data, and are free to move.
        """
        layout, observer = self.layout, self._observer(step)
        layout.write(state.consensus)
        self.team.together(lambda: probe.watch(replay, layout, observer), layout.device)
        found = self._observed(state, uses := self._uses(observer), step)
        new = {weight: layer for weight, layer in found.items() if weight not in state.layers}
        spread, parts = state.spread.clone(), state.factoring.parts
        sizes = layers.first_sizes(new, layout, state.consensus)
        for weight, layer in new.items():
            size = layer.first_share(has_covariance=state.factor is not None) * sizes[weight]
            _, left, right = parts[weight]
            if right is None:
                layer.rows(spread[left]).copy_(size * layer.scale)
            else:  # each stored row has one spread, which must not vanish beside its first value
                unit = layer.scale.max() if layer.is_transposed else layer.scale[0]
                spread[left] = size * unit
                found[weight] = dataclasses.replace(layer, gain=layer.scale / unit)
            if layer.bias is not None:
                spread[parts[layer.bias].left] = size
        kept = found if self._can_shape(state) else {}
        inner = {use.weight for use in uses if use.is_moving}
        raw = {i: new[i] for i in sorted(new.keys() - inner) if step.lrs[i]}
        return state.replace(layers=kept, **pairs.first_limits(spread, self.bounds)), raw

    def move(self, state: Pairs | Cloud, weights: np.ndarray, ranking: Ranking, now: Step) -> Pairs:
        if isinstance(state, Cloud):  # the pairs take over its consensus and its spread
            centre = self._paper().move(state, weights, ranking, now).consensus
            squares = self.team.total(state.swarm.square_distances(centre))
            spread = (squares / self.options.num_particles).sqrt()
            is_collapsed = spread <= 4 * torch.finfo(spread.dtype).eps * centre.abs()
            return self._around(centre, torch.where(is_collapsed, self._first_spread(), spread))
        if state.is_probing:
            return first_spread.probed(state, ranking.losses)
        if state.is_guess:
            probing = first_spread.with_probe(state, ranking.losses, self.layout)
            if probing.is_probing:
                return probing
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
        state = codec.decode(Pairs, saved, self._placed, **self._context(form))
        for weight, layer in state.layers.items():
            layer.check(self.layout.sizes[weight], self.layout.sizes)
        return state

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
