"""The samplewise method, as a run sees it."""

import dataclasses
import functools
import math
import random
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NoReturn

import numpy as np
import torch
from torch import Tensor

from ..._closures.batching import leaves
from ..._closures.evaluator import Evaluator
from ..._closures.replay import LossPerSample, Reader, Replay
from ..._common import checks, seeds
from ..._common.host import all_to_host, full_precision
from ..._particles.layout import Layout
from ..base import Method, Options, Outcome, Start, Step
from . import descent, gradients
from .advice import Advisor
from .backward import NoDerivative
from .credit import Credit, Exclusions
from .credit_search import CreditSearch, Trust
from .descent import Descent, MatrixState, StepSize, sketch
from .families import Form
from .gradients import Estimate, estimate
from .perturbations import BlockSpread, perturb
from .preconditioners import Covariance, Diagonal, MatrixKey, matrices
from .scorer import NotFinite, Scorer
from .tape import Key, LayerKey, PenaltyKey, TensorKey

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
        saved = save(old)
        saved.update(consensus=point, lead=torch.zeros_like(point), held=None, lrs=[])
        saved.update(trust=[[], old.trust.has_failed])  # its claims name the old indices
        return load(saved, saved.__getitem__, self._place, self.layout.kept_from(old_layout))

    def step(
        self, state: Descent, evaluator: Evaluator, replay: Replay, step: Step
    ) -> tuple[Descent, Outcome]:
        state = descent.at_rates(state, self.layout, step.lrs)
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
        state, norm = descent.advanced(state, proposals, self.layout)
        # The first spread is often too narrow for an error count, and that is no fault.
        flat = not (state.solved or any(seen.responding for seen in found.responses.values()))
        self._note_tie(not found.responses or (flat and step.number > 0), step.number)
        self._advisor.note_step(found, norm, max(step.lrs))
        seen = found.outcome
        values: dict[str, Any] = {"loss": step.sign * seen.loss, "losses": step.sign * seen.losses}
        return state, dataclasses.replace(seen, sign=step.sign, **values)

    def _proposed(
        self, state: Descent, scorer: Scorer, step: Step
    ) -> tuple[Descent, list[descent.Proposal], Estimate]:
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
                statistics = descent.observe(matrix, before, generator)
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
                before = descent.measure(matrix, statistics, before, generator)
                is_flat = found.is_on_plateau(matrix.key.weight, credit)
                proposals.append(descent.propose(matrix, before, is_flat, state, step, generator))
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
        return save(state)

    def load(self, saved: dict[str, Any]) -> Descent:
        same = {index: index for index in range(len(self.layout.params))}
        descent = load(saved, functools.partial(self._placed, saved), self._place, same)
        for key, layer in descent.matrices.items():
            if not layer.fits(key.shape(self.layout)):
                raise ValueError(f"its gradients for tensors {key.tensors} have the wrong size")
        if not all(spread.size > 0 for spread in descent.spreads.values()):
            raise ValueError("a spread is not positive")
        return descent

    def upgraded(self, saved: dict[str, Any], format: int, steps: int) -> dict[str, Any]:
        return upgraded(saved, steps) if format < 4 else saved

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


# The method's state as a tree of tensors and numbers. Format 2 fixed its names.

_SAVED_AS = {"preconditioner": "metric", "input_mean": "centre", "extent": "reach"}
_SCALARS = ("best", "worst", "unit", "solved")


def save(descent: Descent) -> dict[str, Any]:
    def table(values: Mapping[Any, Any], convert: Callable[[Any], Any]) -> list[list[Any]]:
        return [[*_row(key), convert(value)] for key, value in values.items()]

    hidden = {TensorKey(index): 1 for index in sorted(descent.exclusions.hidden)}
    return {
        "consensus": descent.consensus,
        "lead": descent.offset,
        "held": descent.held,
        "lrs": list(descent.lrs),
        "pace": _fields(descent.step_size),
        "spreads": table(descent.spreads, _fields),
        "fits": table(descent.matrices, _fields),
        "baselines": table(descent.control_variates, list),
        "findings": table(descent.exclusions.arrangements, int) + table(hidden, int),
        "reading": descent.exclusions.reading,
        "trust": [sorted(descent.trust.passed), descent.trust.has_failed],
        "underivable": sorted(descent.underivable),
        **{name: getattr(descent, name) for name in _SCALARS},
    }


def load(
    saved: dict[str, Any],
    vector: Callable[[str], Tensor],
    place: Callable[[Tensor], Tensor],
    indices: Mapping[int, int],
) -> Descent:
    """For the tensors in `indices`, which gives each its new index."""
    names = {old: name for name, old in _SAVED_AS.items()}

    def placed(fields: dict[str, Any]) -> dict[str, Any]:
        return {
            names.get(k, k): place(v) if isinstance(v, Tensor) else v for k, v in fields.items()
        }

    def matrix(fields: dict[str, Any]) -> MatrixState:
        kind = Diagonal if "usage" in fields["metric"] else Covariance
        return MatrixState(**placed(fields | {"metric": kind(**placed(fields["metric"]))}))

    def table(name: str, build: Callable[[Any], Any], key: Any = _saved_key) -> dict[Any, Any]:
        return {
            key(kind, indices.get(weight), indices.get(bias)): build(value)
            for kind, weight, bias, value in saved[name]
            if all(index is None or index in indices for index in (weight, bias))
        }

    findings = table("findings", int)
    return Descent(
        vector("consensus"),
        vector("lead"),
        None if saved["held"] is None else vector("held"),
        saved["lrs"],
        StepSize(**saved["pace"]),
        table("spreads", lambda fields: BlockSpread(**fields)),
        table("fits", matrix, lambda form, *tensors: MatrixKey(Form(form), *tensors)),
        table("baselines", tuple),
        Exclusions(
            {key: first for key, first in findings.items() if isinstance(key, LayerKey)},
            frozenset(key.index for key in findings if isinstance(key, TensorKey)),
            saved["reading"],
        ),
        Trust(frozenset(saved["trust"][0]), saved["trust"][1]),
        frozenset(saved["underivable"]),
        *(saved[name] for name in _SCALARS),
    )


def upgraded(saved: dict[str, Any], steps: int) -> dict[str, Any]:
    """From format 2 or 3, whose offset is that at lr = 1, and which had three more rules."""

    def matrix(form: str, weight: int, bias: int | None, fields: dict[str, Any]) -> list[Any]:
        fields = {"held_square": 0.0} | fields
        numbers = {
            k: torch.tensor(v, dtype=torch.float64) for k, v in fields.items() if type(v) is float
        }
        sketches = {name: sketch(fields[name]) for name in ("last", "path")}  # whole in format 2
        return [form.replace("convolution", "linear"), weight, bias, fields | numbers | sketches]

    # Progress counted a quarter as much towards the warm-up.
    pace = {name: saved["pace"][name] / 4 for name in ("progress", "most_progress")}
    pace |= {"age": float(steps), "coherence": saved["pace"]["coherence"]}
    spreads = [
        [*key, {name: value for name, value in fields.items() if name != "linear_range"}]
        for *key, fields in saved["spreads"]
    ]
    added = {"held": None, "lrs": [], "reading": 0, "trust": [[], False], "underivable": []}
    fits = [matrix(*row) for row in saved["fits"]]
    return added | saved | {"pace": pace, "spreads": spreads, "fits": fits}


def _fields(value: Any) -> Any:
    if not dataclasses.is_dataclass(value):
        return value
    names = [field.name for field in dataclasses.fields(value)]
    return {_SAVED_AS.get(name, name): _fields(getattr(value, name)) for name in names}


def _row(key: Key | MatrixKey) -> tuple[Any, ...]:
    if isinstance(key, MatrixKey):
        return key.form.value, key.weight, key.bias
    return ("weights", key.index, None) if isinstance(key, TensorKey) else dataclasses.astuple(key)


def _saved_key(kind: str, weight: Any, bias: int | None) -> Key:
    return TensorKey(weight) if kind == "weights" else LayerKey(kind, weight, bias)
