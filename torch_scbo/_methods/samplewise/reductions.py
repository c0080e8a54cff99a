"""Where a tensor has its samples, and their losses just before a mean or a sum reduces them."""

import inspect
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from .tape import Executed, Place, Role, Value, named

# An axis, and how the samples lie along it: one row each, a run of rows each, or in turns; or
# one row each over all leading axes. They are tried in this order. Checkpoints hold places in
# it, so add to the end only.
_ARRANGEMENTS = (
    *((axis, "single") for axis in range(3)),
    (0, "flattened"),
    *((axis, order) for axis in range(2) for order in ("runs", "turns")),
)
IN_TURNS = _ARRANGEMENTS.index((0, "turns"))
LOSSES = frozenset(
    func
    for name, func in vars(F).items()
    if inspect.isfunction(func)
    and "reduction" in inspect.signature(func).parameters
    and name != "linear_cross_entropy"  # it holds a layer too
)
_MEANS = {torch.mean, Tensor.mean, torch.nanmean, Tensor.nanmean}
_SKIP_NAN = {torch.nansum, Tensor.nansum, torch.nanmean, Tensor.nanmean}
_SUMS = LOSSES | _MEANS | _SKIP_NAN | {torch.sum, Tensor.sum}
_SCATTERS = {**dict.fromkeys(named("var"), 1.0), **dict.fromkeys(named("std"), 0.5)}  # of a sum
_NORMS = named("norm") | {torch.linalg.norm, torch.linalg.vector_norm}
_SOFT_MAXIMA = named("logsumexp")


class Rows(NamedTuple):
    """Viewed as `shape`, the output has one sample at each place along `axis`."""

    arrangement: int
    shape: tuple[int, ...]
    axis: int

    def one_sample(self) -> tuple[int, ...]:
        return (*self.shape[: self.axis], 1, *self.shape[self.axis + 1 :])

    def along(self, per_sample: Tensor) -> Tensor:
        """A vector with a value for each sample, ready to broadcast."""
        return per_sample.view(-1, *[1] * (len(self.shape) - self.axis - 1))


def first_fit(shape: tuple[int, ...], samples: int, start: int) -> Rows | None:
    """The first arrangement from `start` on that the sizes allow. Only a test can confirm it."""
    if samples == 1:
        return Rows(start, (1, *shape), 0)
    for number, (axis, order) in list(enumerate(_ARRANGEMENTS))[start:]:
        if order == "flattened":
            for axes in range(2, len(shape) + 1):
                if math.prod(shape[:axes]) == samples:
                    return Rows(number, (samples, *shape[axes:]), 0)
        if axis >= len(shape) or shape[axis] % samples:
            continue
        before, each, after = shape[:axis], shape[axis] // samples, shape[axis + 1 :]
        if each == 1:
            return Rows(number, shape, axis)
        if order == "runs":
            return Rows(number, (*before, samples, each, *after), axis)
        if order == "turns":
            return Rows(number, (*before, each, samples, *after), axis + 1)
    return None


class Term(NamedTuple):
    """A reduction, as a function of a sum. Near the traced call it moves by `factor` times that."""

    place: Place
    value: Value
    result: Tensor
    summands: Callable[[Tensor], Tensor]  # from `elements_of` the call
    elements: Tensor  # the traced summands
    factor: Tensor
    is_trained: bool  # whether it depends on the parameters

    @classmethod
    def of(cls, call: Executed, value: Value, raw: Tensor) -> "Term":
        """Class weights and ignored targets change a mean's divisor, so it is read off."""
        func, result = call.place.func, call.results[0].detach().clone()
        summands, power = _as_sum(call, raw)
        elements = summands(raw)
        total = elements.sum()
        usual = 1 / max(1, raw.numel()) if func in _MEANS | LOSSES else 1.0
        factor = 1 / total if func in _SOFT_MAXIMA else power * result.sum() / total
        factor = factor.masked_fill(total.abs() <= 1e-3 * elements.abs().sum(), usual)
        return cls(call.place, value, result, summands, elements, factor, _is_trained(call))


def is_term(call: Executed) -> bool:
    """Whether a call makes one number of the samples."""
    func = call.place.func
    if not call.results or call.results[0].numel() != 1:
        return False
    if func in _SUMS:
        return _is_trained(call) or any(value.role is Role.DATA for value in call.given)
    is_known = func in _SCATTERS or func in _SOFT_MAXIMA or (func in _NORMS and _order(call))
    return bool(is_known) and _is_trained(call)


def elements_of(func: Any, args: Sequence[Any], kwargs: dict[str, Any]) -> Tensor:
    """What a term reduces."""
    if func in LOSSES:
        plain = {name: v for name, v in kwargs.items() if name not in ("size_average", "reduce")}
        elements = func(*args, **plain | {"reduction": "none"})
        if func is F.ctc_loss and kwargs["reduction"] == "mean":
            elements = elements / torch.as_tensor(args[3]).to(elements).clamp(min=1)
    else:
        elements = args[0] if args else kwargs["input"]
    elements = elements.to(torch.promote_types(elements.dtype, torch.float32), copy=True)
    return elements.where(~elements.isnan(), 0) if func in _SKIP_NAN else elements


def by_sample(elements: Tensor, rows: Rows) -> Tensor:
    """The sum of each sample's elements."""
    parts = elements.reshape(rows.shape).movedim(rows.axis, 0)
    return parts if parts.ndim == 1 else parts.flatten(1).sum(1)


def _as_sum(call: Executed, raw: Tensor) -> tuple[Callable[[Tensor], Tensor], float]:
    """Its summands, and the power of their sum. A centre may stay put, as its derivative is 0."""
    func = call.place.func
    if func in _SUMS:
        return (lambda raw: raw), 1.0
    if func in _NORMS:
        order = _order(call)
        return (lambda raw: raw.abs() ** order), 1 / order
    if func in _SCATTERS:
        mean = raw.mean()
        return (lambda raw: (raw - mean).abs().square()), _SCATTERS[func]
    largest = raw.max()
    return (lambda raw: (raw - largest).exp()), 1.0


def _order(call: Executed) -> float:
    """A norm's p, or 0 for one that is no power of a sum."""
    order = call.args[1] if len(call.args) > 1 else call.kwargs.get("p", call.kwargs.get("ord"))
    if order is None or order == "fro":
        return 2.0
    of_a_matrix = call.place.func is torch.linalg.norm and call.inputs[0].ndim > 1
    return 0 if of_a_matrix or isinstance(order, str) or not 0 < order < math.inf else order


def _is_trained(call: Executed) -> bool:
    return any(value.role in (Role.OUTPUT, Role.ACTIVATION) for value in call.given)
