"""The method's state as a tree of tensors and numbers. Format 2 fixed its names."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor

from ..._evaluation.samples.credit import Exclusions
from ..._evaluation.samples.families import Form
from ..._evaluation.samples.keys import Key, LayerKey, TensorKey
from .credit_search import Trust
from .descent import Descent
from .matrices import MatrixKey
from .preconditioners import Covariance, Diagonal
from .spread import BlockSpread
from .stages import MatrixState, sketch
from .step_size import StepSize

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

    def table(name: str, build: Callable[[Any], Any], key: Any = _key) -> dict[Any, Any]:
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


def _key(kind: str, weight: Any, bias: int | None) -> Key:
    return TensorKey(weight) if kind == "weights" else LayerKey(kind, weight, bias)
