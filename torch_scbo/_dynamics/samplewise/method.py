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

from ..._common import checks, seeds
from ..._common.host import all_to_host, full_precision
from ..._evaluation.closure import Replay
from ..._evaluation.evaluator import Evaluator
from ..._evaluation.nesting import leaves
from ..._evaluation.results import LossPerSample, Reader
from ..._evaluation.samples.backward import NoDerivative
from ..._evaluation.samples.credit import Credit
from ..._evaluation.samples.keys import LayerKey, PenaltyKey, TensorKey
from ..._particles.layout import Layout
from ..method import Method, Outcome, Start, Step
from ..options import Options
from . import gradients, saving, stages, update
from .advice import Advisor
from .credit_search import CreditSearch
from .descent import Descent
from .estimate import Estimate, estimate
from .matrices import matrices
from .perturbations import perturb
from .scorer import NotFinite, Scorer
from .spread import BlockSpread
from .stages import MatrixState

_ADAPTS = "its step and spread adapt, and lr scales the step"


@dataclasses.dataclass
class Samplewise(Method[Descent]):
    """Particles shift the outputs of layers, and each sample has a consensus of its own."""

    _advisor: Advisor = dataclasses.field(default_factory=Advisor, init=False)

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
        point = self.layout.read()
        return Descent(point, torch.zeros_like(point))

    def successor(self, old: Descent, old_layout: Layout) -> Descent:
        """Layers that stay keep their spread and their preconditioner."""
        point = self.layout.read()
        saved = saving.save(old)
        saved.update(consensus=point, lead=torch.zeros_like(point), held=None, lrs=[])
        saved.update(trust=[[], old.trust.has_failed])  # its claims name the old indices
        return saving.load(saved, saved.__getitem__, self._place, self.layout.kept_from(old_layout))

    def step(
        self, state: Descent, evaluator: Evaluator, replay: Replay, step: Step
    ) -> tuple[Descent, Outcome]:
        state = update.at_rates(state, self.layout, step.lrs)
        fingerprint = self._fingerprint(step)
        while True:
            scorer = Scorer(
                evaluator, replay, self.layout, self.team, fingerprint, state.underivable
            )
            try:
                return self._step(state, scorer, step)
            except NoDerivative as error:  # the next trace leaves such calls to weight space
                if state.underivable.issuperset(error.args):
                    raise
                state = dataclasses.replace(state, underivable=state.underivable | {*error.args})

    def _step(self, state: Descent, scorer: Scorer, step: Step) -> tuple[Descent, Outcome]:
        state, proposals, found = self._proposed(state, scorer, step)
        state, norm = update.step(state, proposals, self.layout)
        # The first spread is often too narrow for an error count, and that is no fault.
        flat = not (state.solved or any(seen.responding for seen in found.responses.values()))
        self._note_tie(not found.responses or (flat and step.number > 0), step.number)
        self._advisor.note_step(found, norm, max(step.lrs))
        seen = found.outcome
        values: dict[str, Any] = {"loss": step.sign * seen.loss, "losses": step.sign * seen.losses}
        return state, dataclasses.replace(seen, sign=step.sign, **values)

    def _proposed(
        self, state: Descent, scorer: Scorer, step: Step
    ) -> tuple[Descent, list[update.Proposal], Estimate]:
        layout, team = self.layout, self.team

        # 1. Trace the closure, and test which of its layers can be credited by sample.
        state, credit = self._credited(state, scorer, step)
        self._advisor.note_credit(credit, scorer.replay.traits.modules)

        # 2. Shift their outputs, and estimate the gradients there.
        chooser = random.Random(seeds.derive(self.seed, "blocks", step.number))
        generator = self._generator("noise", step, team.rank * team.splits_data)
        pairs = self.options.num_particles // 2
        shifted = perturb(credit, state.spreads, pairs, chooser, generator)
        along = gradients.projections(credit, shifted)
        losses, plain, *rest = all_to_host(
            [scorer.losses(credit, shifted), credit.losses.traced, *along.values()]
        )
        state = dataclasses.replace(state, unit=state.unit or self._unit(losses))
        unit, projections = state.unit or 1.0, dict(zip(along, rest, strict=True))
        found = estimate(
            credit, shifted, step.sign * losses, step.sign * plain, self.options.beta, unit
        )

        with full_precision(layout.device):
            # 3. Map them to the parameters, and average over the ranks.
            decays, old = [decay / unit for decay in step.decays], state.control_variates
            by_tensor, equations = gradients.of_parameters(
                credit, shifted, found.derivatives, projections, old, decays
            )
            generator = self._generator("fit", step)
            pending, of_batch = [], [*map(torch.from_numpy, equations.values())]
            for matrix in matrices(credit, by_tensor, step.lrs):
                before = state.matrices.get(matrix.key) or MatrixState.first(matrix, generator)
                statistics = stages.observe(matrix, before, generator)
                pending.append((matrix, statistics, before))
                of_batch += leaves([matrix.gradient, matrix.stiffness, statistics])
            found = self._averaged(found, of_batch)
            del by_tensor, of_batch  # the matrices hold copies
            new = {key: tuple(value.tolist()) for key, value in equations.items()}
            state = dataclasses.replace(state, control_variates={**old, **new})
            state = _adapted(state, credit, found)

            # 4. Precondition them. Each is freed as its move is made.
            proposals = []
            while pending:
                matrix, statistics, before = pending.pop(0)
                before = stages.measure(matrix, statistics, before, generator)
                is_flat = found.is_on_plateau(matrix.key.weight, credit)
                proposals.append(update.propose(matrix, before, is_flat, state, step, generator))
        return state, proposals, found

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
        return saving.save(state)

    def load(self, saved: dict[str, Any]) -> Descent:
        same = {index: index for index in range(len(self.layout.params))}
        descent = saving.load(saved, functools.partial(self._placed, saved), self._place, same)
        for key, layer in descent.matrices.items():
            if not layer.fits(key.shape(self.layout)):
                raise ValueError(f"its gradients for tensors {key.tensors} have the wrong size")
        if not all(spread.size > 0 for spread in descent.spreads.values()):
            raise ValueError("a spread is not positive")
        return descent

    def upgraded(self, saved: dict[str, Any], format: int, steps: int) -> dict[str, Any]:
        return saving.upgraded(saved, steps) if format < 4 else saved

    def _credited(self, state: Descent, scorer: Scorer, now: Step) -> tuple[Descent, Credit]:
        for _ in range(2):
            point, generator = state.consensus + state.offset, self._generator("trial", now)
            try:
                trace = scorer.trace(point)
                search = CreditSearch(
                    scorer, trace, state.spreads, generator, state.trust, self._advisor
                )
                credit = search.run(state.exclusions)
            except NotFinite:
                state = state.retreated()
                continue
            if trace.point is not point:
                state = state.projected(trace.point - point)
            return dataclasses.replace(state, trust=search.trust), credit
        raise FloatingPointError(
            "a sample's loss is not finite, and so neither is the mean; the step was undone. Look "
            "for NaN or infinity in the batch and the parameters, or mask such losses with "
            "torch.where"
        ) from scorer.replay.caught

    def _unit(self, losses: np.ndarray) -> float:
        """The power of two above all `losses`, by which dividing is exact; or 0."""
        finite = np.nan_to_num(losses, posinf=0, neginf=0)
        (largest,) = self.team.tally([np.abs(finite).max(initial=0)], self.layout.device)
        return math.ldexp(1.0, math.frexp(largest)[1]) if largest else 0.0

    def _generator(self, purpose: str, now: Step, *more: int) -> torch.Generator:
        return seeds.generator(self.layout.device, self.seed, purpose, now.number, *more)

    def _averaged(self, found: Estimate, tensors: Sequence[Tensor]) -> Estimate:
        """Over the ranks. The `tensors` are overwritten."""
        if self.team.size == 1:
            return found
        numbers = found.numbers()
        self.team.average([torch.from_numpy(numbers), *tensors], self.layout.device)
        return found.with_numbers(numbers)

    def _place(self, tensor: Tensor) -> Tensor:
        return tensor.to(self.layout.device, self.layout.dtype, copy=True)


def _adapted(state: Descent, credit: Credit, found: Estimate) -> Descent:
    """With the new spreads and exclusions."""
    best = min(found.best, state.best)
    worst = found.worst if found.worst > found.best else state.worst
    solved = found.reached - best < 1e-6 * (worst - best)
    spreads = {key: spread for key, spread in state.spreads.items() if key not in credit.lost}
    for key, seen in found.responses.items():
        if not isinstance(key, PenaltyKey):
            step_size = state.step_size.full * state.step_size.warm_up
            spreads[key] = spreads.get(key, BlockSpread(seen.size)).adapted(seen, solved, step_size)
    return dataclasses.replace(
        state, spreads=spreads, exclusions=credit.exclusions, best=best, worst=worst, solved=solved
    )


def _refuse(what: str, cure: str) -> NoReturn:
    raise ValueError(f'{what} has no meaning under method="samplewise": {cure}')
