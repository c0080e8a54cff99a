"""The samplewise method: particles shift the outputs of layers, and each sample has a consensus.

1. `tracer` calls the closure once, and tapes its layers and what makes their weights.
2. `credit` finds the samples and chooses the outputs to shift. `credit_search` tests that choice.
3. `perturbations` gives each output some pairs, and `scorer` finds their losses.
4. `gradients` turns those into the outputs' gradients, and `backward` into the parameters'.
5. `descent` preconditions them, moves the weights and averages the iterates.
"""

import dataclasses
import math
import random
from collections.abc import Mapping, Sequence
from typing import Any, NoReturn

import numpy as np
import torch
from torch import Tensor

from ..._checkpoint import codec
from ..._closures.batching import leaves
from ..._closures.evaluator import Evaluator
from ..._closures.replay import LossPerSample, Reader, Replay
from ..._common import checks, seeds
from ..._common.host import all_to_host
from ..._particles.layout import Layout
from ..base import Method, Options, Outcome, Start, Step
from . import gradients
from .advice import Advisor
from .backward import NoDerivative
from .credit import Credit, Exclusions
from .credit_search import CreditSearch, TestRecord
from .descent import Descent, MatrixState, Move
from .gradients import Measurement
from .perturbations import BlockSpread, perturb
from .preconditioners import matrices
from .scorer import NotFinite, Scorer
from .tape import LayerKey, PenaltyKey, TensorKey

_ADAPTS = "its step and spread adapt, and lr scales the step"


@dataclasses.dataclass
class Samplewise(Method[Descent]):
    _advisor: Advisor = dataclasses.field(default_factory=Advisor, init=False)

    def step(
        self, state: Descent, evaluator: Evaluator, replay: Replay, step: Step
    ) -> tuple[Descent, Outcome]:
        state, fingerprint = state.at_rates(step.lrs, self.layout), self._fingerprint(step)
        scorer = Scorer(evaluator, replay, self.layout, self.team, fingerprint)
        while True:
            try:
                state, moves, found = self._moves(state, scorer, step)
                break
            except NoDerivative as error:  # the next trace leaves such calls to weight space
                if state.underivable.issuperset(error.args):
                    raise
                state = dataclasses.replace(state, underivable=state.underivable | {*error.args})
        state, norm = state.after(moves, self.layout)
        # The first spread is often too narrow for an error count, and that is no fault.
        flat = not (state.solved or any(seen.responding for seen in found.responses.values()))
        self._note_tie(not found.responses or (flat and step.number > 0), step.number)
        self._advisor.note_step(found, norm, max(step.lrs))
        seen, sign = found.outcome, step.sign
        return state, Outcome(sign * seen.loss, sign * seen.losses, seen.weights, seen.beta, sign)

    def _moves(
        self, state: Descent, scorer: Scorer, step: Step
    ) -> tuple[Descent, list[Move], Measurement]:
        """The trace is freed when this returns."""
        team, device = self.team, self.layout.device
        state, credit = self._credited(state, scorer, step)
        self._advisor.note_credit(credit, scorer.replay.traits.modules)

        chooser = random.Random(seeds.derive(self.seed, "blocks", step.number))
        source = self._generator("noise", step, team.rank * team.splits_data)
        shifted = perturb(credit, state.spreads, self.options.num_particles // 2, chooser, source)
        along = gradients.projections(credit, shifted)
        losses, plain, *rest = all_to_host(
            [scorer.losses(credit, shifted), credit.losses.traced, *along.values()]
        )
        state = dataclasses.replace(state, loss_scale=state.loss_scale or self._loss_scale(losses))
        scale, projections = state.loss_scale or 1.0, dict(zip(along, rest, strict=True))
        found = gradients.measured(
            credit, shifted, step.sign * losses, step.sign * plain, self.options.beta, scale
        )

        decays, source = [decay / scale for decay in step.decays], self._generator("fit", step)
        by_tensor, equations = gradients.of_parameters(
            credit, shifted, found.derivatives, projections, state.control_variates, decays
        )
        pending, of_batch = [], [*map(torch.from_numpy, equations.values())]
        for matrix in matrices(credit, by_tensor, step.lrs):
            before = state.matrices.get(matrix.key) or MatrixState.first(matrix, source)
            pending.append((matrix, statistics := before.statistics(matrix, source), before))
            of_batch += leaves([matrix.gradient, matrix.stiffness, statistics])
        found = found.averaged(team, of_batch, device)
        del by_tensor, of_batch  # the matrices have copies
        state, moves = _adapted(state, credit, found, equations), []
        while pending:  # so that each gradient is freed as its move is made
            matrix, statistics, before = pending.pop(0)
            before = before.measured(matrix, statistics, source)
            is_flat = found.is_on_plateau(matrix.key.weight, credit)
            moves.append(state.move(matrix, before, is_flat, step, source))
        return state, moves, found

    def _credited(self, state: Descent, scorer: Scorer, now: Step) -> tuple[Descent, Credit]:
        for _ in range(2):
            point, source = state.consensus + state.offset, self._generator("trial", now)
            try:
                trace = scorer.trace(point, state.underivable)
                warn = self._advisor.warn_once
                search = CreditSearch(scorer, trace, state.spreads, source, state.tests, warn)
                credit = search.run(state.exclusions)
            except NotFinite:
                state = state.retreated()
                continue
            if trace.point is not point:
                state = state.projected(trace.point - point)
            return dataclasses.replace(state, tests=search.record), credit
        raise FloatingPointError(
            "a sample's loss is not finite, and so neither is the mean; the step was undone. Look "
            "for NaN or infinity in the batch and the parameters, or mask such losses with "
            "torch.where"
        ) from scorer.replay.caught

    def _loss_scale(self, losses: np.ndarray) -> float:
        """The power of two above all `losses`, by which dividing is exact; or 0."""
        finite = np.nan_to_num(losses, posinf=0, neginf=0)
        (largest,) = self.team.tally([np.abs(finite).max(initial=0)], self.layout.device)
        return math.ldexp(1.0, math.frexp(largest)[1]) if largest else 0.0

    def _generator(self, purpose: str, now: Step, *more: int) -> torch.Generator:
        return seeds.generator(self.layout.device, self.seed, purpose, now.number, *more)

    @classmethod
    def check(cls, options: Options) -> None:
        for name in ("lam", "sigma", "init_spread"):
            if getattr(options, name) is not None:
                _refuse(name, _ADAPTS)
        if options.noise != "shared":
            _refuse(f"noise={options.noise!r}", 'it needs method="paper"')
        if options.beta == 0:
            _refuse("beta=0", "it would weigh all particles alike")
        checks.particle_count(options.num_particles, at_least=4)

    def reader(self) -> Reader:
        return LossPerSample()

    def first(self, start: Start) -> Descent:
        if start.spreads is not None:
            _refuse("init_spread", _ADAPTS)
        if start.init is not None:
            _refuse("init", "it starts from the parameters, so initialise those")
        if self.bounds is not None:
            _refuse("bounds", "clamp the parameters after each step, or in the forward pass")
        return Descent(point := self.layout.read(), torch.zeros_like(point))

    def successor(self, old: Descent, old_layout: Layout) -> Descent:
        """Layers that stay keep their spread and their preconditioner, under their new indices."""
        kept, point = self.layout.kept_from(old_layout), self.layout.read()

        def renumbered(table: Mapping[Any, Any]) -> dict[Any, Any]:
            return {
                type(key)(*(kept[v] if type(v) is int else v for v in vars(key).values())): value
                for key, value in table.items()
                if kept.keys() >= {*key.tensors}
            }

        hidden = frozenset(kept[index] for index in old.exclusions.hidden if index in kept)
        new = dataclasses.replace(
            old,
            consensus=point,
            offset=torch.zeros_like(point),
            clamped=None,
            lrs=(),
            spreads=renumbered(old.spreads),
            matrices=renumbered(old.matrices),
            control_variates=renumbered(old.control_variates),
            exclusions=Exclusions(
                renumbered(old.exclusions.arrangements), hidden, old.exclusions.reading
            ),
            tests=TestRecord(has_failed=old.tests.has_failed),
        )
        return self.load(self.save(new))  # which moves its tensors to the parameters

    def tell(self, state: Descent, losses: Any, step: Step) -> NoReturn:
        _refuse("tell", "its particles shift the layers' outputs, so call step(closure)")

    def particles(self, state: Descent) -> NoReturn:
        _refuse("ask or particles", "its particles shift the layers' outputs, not the weights")

    def square_spreads(self, state: Descent) -> Sequence[Tensor]:
        """A tensor shows the spread of its layer's output, or else that of its own shifts."""
        squares = [0.0] * len(self.layout.params)
        for kind in (TensorKey, LayerKey):
            for key, spread in state.spreads.items():
                for index in key.tensors if isinstance(key, kind) else ():
                    squares[index] = spread.size**2
        return state.consensus.new_tensor(squares).split(1)

    def save(self, state: Descent) -> dict[str, Any]:
        return codec.encode(state)

    def load(self, saved: dict[str, Any]) -> Descent:
        self._check_shapes(
            saved, dict.fromkeys(("consensus", "offset", "clamped"), (self.layout.dim,))
        )
        state = codec.decode(Descent, saved, self._placed)
        for key, matrix in state.matrices.items():
            if not matrix.fits(key.shape(self.layout)):
                raise ValueError(f"its gradients for tensors {key.tensors} have the wrong size")
        if not all(spread.size > 0 for spread in state.spreads.values()):
            raise ValueError("a spread is not positive")
        return state


def _adapted(
    state: Descent, credit: Credit, found: Measurement, equations: Mapping[Any, np.ndarray]
) -> Descent:
    """With the new spreads, control variates and exclusions."""
    best = min(found.best, state.best)
    worst = found.worst if found.worst > found.best else state.worst
    solved = found.reached - best < 1e-6 * (worst - best)
    spreads = {key: spread for key, spread in state.spreads.items() if key not in credit.lost}
    for key, seen in found.responses.items():
        if not isinstance(key, PenaltyKey):
            step_size = state.step_size.full * state.step_size.warm_up
            spreads[key] = spreads.get(key, BlockSpread(seen.size)).adapted(seen, solved, step_size)
    variates = {**state.control_variates, **{key: row.tolist() for key, row in equations.items()}}
    state = dataclasses.replace(state, spreads=spreads, control_variates=variates, solved=solved)
    return dataclasses.replace(state, exclusions=credit.exclusions, best=best, worst=worst)


def _refuse(what: str, cure: str) -> NoReturn:
    raise ValueError(f'{what} has no meaning under method="samplewise": {cure}')
