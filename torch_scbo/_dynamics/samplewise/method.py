"""The samplewise method, as a run sees it."""

import dataclasses
import functools
import math
import random
from collections.abc import Sequence
from typing import Any, NoReturn

import numpy as np
import torch
from torch import Tensor

from ..._common import seeds
from ..._common.caller import warn
from ..._common.host import full_precision, to_host
from ..._evaluation.closure import Replay
from ..._evaluation.evaluator import Evaluator
from ..._evaluation.results import LossPerSample, Reader
from ..._evaluation.samples.credit import Credit
from ..._evaluation.samples.survey import Key, Survey
from ..._particles.layout import Layout
from ..method import Method, Outcome, Start, Step
from ..options import Options
from ..scales import coordinate_sizes
from . import update
from .lesson import Lesson
from .scoring import Scoring
from .search import Search
from .swarm import Swarm, trial_spreads

_ADAPTS = "its step and spread adapt, and lr scales the step"


@dataclasses.dataclass
class Samplewise(Method[Search]):
    """Survey the closure, test who gets credit, score shifted particles, and fit the weights."""

    _tested: set[object] = dataclasses.field(default_factory=set, init=False)
    _reported: set[Key] = dataclasses.field(default_factory=set, init=False)

    @classmethod
    def check(cls, options: Options) -> None:
        for name in ("lam", "sigma", "init_spread"):
            if getattr(options, name) is not None:
                _refuse(name, _ADAPTS)
        if options.noise != "shared":
            _refuse(f"noise={options.noise!r}", 'it needs method="paper"')
        if options.beta == 0:
            _refuse("beta=0", "it would weigh all particles alike")
        if options.num_particles < 4:
            raise ValueError('method="samplewise" needs num_particles of at least 4')

    def reader(self) -> Reader:
        return LossPerSample()

    def first(self, start: Start) -> Search:
        if start.spreads is not None:
            _refuse("init_spread", _ADAPTS)
        if start.init is not None:
            _refuse("init", "it starts from the parameters, so initialise those")
        if self.bounds is not None:
            _refuse("bounds", "clamp the parameters after each step, or in the forward pass")
        point = self.layout.read()
        return Search(point, torch.zeros_like(point))

    def successor(self, old: Search, old_layout: Layout) -> Search:
        """Layers that stay keep their spread and their metric."""
        point = self.layout.read()
        saved = old.saved() | {"consensus": point, "lead": torch.zeros_like(point)}
        return Search.restored(saved, self._place, self.layout.kept_from(old_layout))

    def step(
        self, state: Search, evaluator: Evaluator, replay: Replay, step: Step
    ) -> tuple[Search, Outcome]:
        scoring = Scoring(evaluator, replay, self.layout, self.team, self._fingerprint(step))
        state, survey, centre = self._survey(state, scoring, step)
        credit = scoring.credit(
            survey,
            centre,
            state.findings,
            lambda credit: trial_spreads(credit, state.spreads),
            survey.centre + self._decoy_offset,
            self._generator("trial", step),
            self._tested,
        )
        self._warn_of_uncredited_layers(credit)
        chooser = random.Random(seeds.derive(self.seed, "blocks", step.number))
        generator = self._generator("noise", step, self.team.rank * self.team.splits_data)
        swarm = Swarm(credit, state.spreads, self.options.num_particles // 2, chooser, generator)
        losses = scoring.losses(swarm)
        if not state.unit:
            largest = self._mean(
                np.abs(np.nan_to_num(losses, posinf=0, neginf=0)).max(initial=0)[None]
            )
            state = dataclasses.replace(state, unit=_power_of_two(largest.item()))

        with full_precision(self.layout.device):
            lesson = Lesson(swarm, step.sign * losses, step.sign * centre, self.options.beta, state)
            lesson.add_decay(step.decays, state.unit or 1.0)
            if self.team.size > 1:
                lesson.average(self._mean)
            state = update.adapt(state, credit, lesson, step)
            # The first spread is often too narrow for an error count, and that is no fault.
            flat = not (state.solved or any(seen.responding for seen in lesson.evidence.values()))
            self._note_tie(not swarm.blocks or (flat and step.number > 0), step.number)
            generator = self._generator("fit", step)
            state = update.move(state, credit, lesson, step, self.team.mean, generator)
        seen = lesson.outcome
        values: dict[str, Any] = {"loss": step.sign * seen.loss, "losses": step.sign * seen.losses}
        return state, dataclasses.replace(seen, sign=step.sign, **values)

    def tell(self, state: Search, losses: Any, step: Step) -> NoReturn:
        _refuse("tell", "its particles shift the layers' outputs, so call step(closure)")

    def particles(self, state: Search) -> NoReturn:
        _refuse("ask or particles", "its particles shift the layers' outputs, not the weights")

    def square_spreads(self, state: Search) -> Sequence[Tensor]:
        """A tensor shows the spread of its layer's output, or else that of its own shifts."""
        squares = [0.0] * len(self.layout.params)
        for key in sorted(state.spreads, key=lambda key: key.kind != "weights"):
            for index in key.tensors:
                squares[index] = state.spreads[key].size ** 2
        return state.consensus.new_tensor(squares).split(1)

    def save(self, state: Search) -> dict[str, Any]:
        return state.saved()

    def load(self, saved: dict[str, Any]) -> Search:
        vectors = {name: self._placed(saved, name) for name in ("consensus", "lead")}
        same = {index: index for index in range(len(self.layout.params))}
        search = Search.restored(saved | vectors, self._place, same)
        for key, fit in search.fits.items():
            size = sum(self.layout.sizes[index] for index in key.tensors)
            if {fit.last.numel(), fit.path.numel(), fit.velocity.numel()} != {size}:
                raise ValueError(f"its slopes for tensors {key.tensors} have the wrong size")
        if not all(spread.size > 0 for spread in search.spreads.values()):
            raise ValueError("a spread is not positive")
        return search

    def _survey(self, state: Search, scoring: Scoring, now: Step) -> tuple[Search, Survey, Tensor]:
        for _ in range(2):
            if found := scoring.survey(update.iterate(state, self.layout, now)):
                return state, *found
            state = state.retreated()
        raise FloatingPointError(
            "a sample's loss is not finite, and so neither is the mean; the step was undone. Look "
            "for NaN or infinity in the batch and the parameters, or mask such losses with "
            "torch.where"
        ) from scoring.replay.caught

    def _warn_of_uncredited_layers(self, credit: Credit) -> None:
        """A layer that all samples share, such as a table of positions, is no cause for alarm."""
        lost = {
            key
            for key in credit.survey.layers.keys() - credit.layers.keys() - self._reported
            if key in credit.findings or not credit.layers
        }
        if lost:
            shapes = [
                tuple(self.layout.params[i].shape) for i in sorted(k.tensors[0] for k in lost)
            ]
            warn(
                f"SCBO cannot credit the layers with weights of shape {shapes} by sample: the rows "
                "of their outputs do not each decide one loss, as with a contrastive loss, sorted "
                "rows or batch statistics; or the closure differentiates them or changes weights "
                "in place. It trains them in weight space, which is right but much slower. If rows "
                "can be kept apart, return their losses in the batch's order."
            )
            self._reported |= lost

    @functools.cached_property
    def _decoy_offset(self) -> Tensor:
        offset = coordinate_sizes(self.layout)
        return offset * seeds.rows(offset, range(1), self.seed, "decoy")[0] / 2

    def _generator(self, purpose: str, now: Step, *more: int) -> torch.Generator:
        return seeds.generator(self.layout.device, self.seed, purpose, now.number, *more)

    def _mean(self, values: np.ndarray) -> np.ndarray:
        if self.team.size == 1:
            return values
        return to_host(self.team.mean(torch.from_numpy(values).to(self.layout.device)))

    def _place(self, tensor: Tensor) -> Tensor:
        return tensor.to(self.layout.device, self.layout.dtype, copy=True)


def _power_of_two(value: float) -> float:
    """The next one up, by which dividing is exact; or 0."""
    return math.ldexp(1.0, math.frexp(value)[1]) if value else 0.0


def _refuse(what: str, cure: str) -> NoReturn:
    raise ValueError(f'{what} has no meaning under method="samplewise": {cure}')
