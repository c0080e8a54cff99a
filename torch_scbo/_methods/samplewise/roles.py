"""Straight-through estimators, for the steps in whatever makes a weight.

A rounding, a sign or a comparison has no useful derivative, and its smoothed form has. So each
keeps its value and takes that form's derivative. Masks and integers are floats that have one too.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.utils.weak import WeakIdKeyDictionary

from ..._closures import batching
from ..._closures.batching import leaves
from ..._closures.rules.discrete import FUSED
from ..._common import private
from ..._particles.layout import Layout
from .families import FAMILIES, family_of
from .reductions import LOSSES
from .tape import (
    ACTIVATION,
    CASTS,
    CONSTANTS,
    LINEAR,
    MULTIPLES,
    QUOTIENTS,
    REARRANGEMENTS,
    RESHAPES,
    SLICES,
    SUMS,
    TEMPLATED,
    TRANSPOSES,
    LayerKey,
    Made,
    Place,
    Role,
    StandIn,
    Value,
    named,
)

ROUNDINGS = named("round floor ceil trunc fix") | {
    private.quantise_per_tensor,
    private.quantise_per_channel,
}
SIGNS = named("sign sgn")
ABOVE = named("gt ge greater greater_equal __gt__ __ge__")
BELOW = named("lt le less less_equal __lt__ __le__")
_LOGIC: dict[Any, Callable[..., Tensor]] = {
    **dict.fromkeys(named("__and__ logical_and"), torch.mul),
    **dict.fromkeys(named("__or__ logical_or"), lambda a, b: a + b - a * b),
    **dict.fromkeys(named("__invert__ logical_not"), lambda a: 1 - a),
}
_ARITHMETIC = SUMS | MULTIPLES | RESHAPES | named("neg clamp clip")
_FILLS = named("masked_fill __setitem__")
STEPS = ROUNDINGS | SIGNS | ABOVE | BELOW
# Those that hand a derivative on even where their result is a mask or an integer.
CARRIERS = ABOVE | BELOW | _LOGIC.keys() | _ARITHMETIC | _FILLS | CASTS | named("where")


def surrogate(func: Any, args: list[Any], kwargs: dict[str, Any], has_masks: bool) -> Any:
    """A smooth stand-in for the call, or None where torch's own derivative is the one to take."""
    if kwargs.get("rounding_mode"):
        return args[0] / args[1]
    if func in CASTS or (func in ROUNDINGS and len(args) == 1):
        return args[0]
    if func in SIGNS:
        return _soft_sign(args[0])
    if len(args) == 2 and (func in ABOVE or func in BELOW):
        return _soft_sign(args[0] - args[1]) / (2 if func in ABOVE else -2)
    if not has_masks:
        return None
    if func in _LOGIC:
        return _LOGIC[func](*(1.0 * arg for arg in args))
    if func in _ARITHMETIC:
        return func(1.0 * args[0], *(_as_numbers(arg) for arg in args[1:]), **kwargs)
    if func is torch.where and len(args) == 3:
        return _choice(*args)
    if func is Tensor.where and len(args) == 3:
        return _choice(args[1], args[0], args[2])
    if func in _FILLS and len(args) == 3 and getattr(args[2], "ndim", 0) == 0:
        return _choice(args[1], args[2], args[0])
    return None


def _as_numbers(arg: Any) -> Any:
    return 1.0 * arg if isinstance(arg, Tensor) else arg


def _choice(mask: Any, if_set: Any, otherwise: Any) -> Tensor | None:
    if not (isinstance(mask, Tensor) and mask.is_floating_point()):
        return None
    jump = torch.as_tensor(if_set - otherwise).detach().nan_to_num(0, 0, 0)
    return torch.where(mask.bool(), if_set, otherwise) + mask * jump


def _soft_sign(gap: Tensor) -> Tensor:
    """Smoothed over the gaps' own scatter, so a step that lies far from all of them stays flat."""
    if gap.numel() == 1:
        return 0 * gap
    scatter, size = gap.detach().std(), gap.detach().abs().mean()
    return torch.tanh(gap / (2 * scatter.where(scatter > 0, size.where(size > 0, 1.0))))


# Tells the calls that make a weight from those that are layers, where a weight meets samples.
#
# Only those, and the linear functions between layers, are ever differentiated.


def operands_read(func: Any, count: int) -> int:
    """Of a call's `count` tensors, how many it reads the values of."""
    return 0 if func in CONSTANTS else 1 if func in TEMPLATED else count


def role_of(func: Any, given: Sequence[Value], kwargs: dict[str, Any], first: Tensor) -> Role:
    """Of a call's results, from its operands and its `first` result."""
    roles = {value.role for value in given}
    is_smooth = first.is_floating_point() and not kwargs.get("rounding_mode")
    if Role.WEIGHT in roles and _meets_samples(func, given, first):
        is_layer = is_smooth and func not in LOSSES and not _adds_penalty(func, given)
        return Role.OUTPUT if is_layer else Role.ACTIVATION
    if Role.OUTPUT in roles:
        return Role.OUTPUT if is_smooth and _is_linear(func, given) else Role.ACTIVATION
    by_precedence = Role.ACTIVATION, Role.SCALAR, Role.WEIGHT, Role.DATA, Role.FIXED
    of_nothing = Role.FIXED if func in CONSTANTS else Role.DATA
    return next((role for role in by_precedence if role in roles), of_nothing)


def passes_gradient(func: Any, input: Value, first: Tensor) -> bool:
    """Whether a layer's gradient may serve the layer that made its `input`.

    The pairs' noise grows with the size of what they shift, so they shift the smaller of the two.
    """
    is_known = any(func in known for known in (FAMILIES, LINEAR, MULTIPLES, QUOTIENTS))
    return is_known and first.numel() <= math.prod(input.shape)


def _meets_samples(func: Any, given: Sequence[Value], first: Tensor) -> bool:
    roles = [value.role for value in given]
    if Role.OUTPUT in roles or Role.ACTIVATION in roles:
        return True
    if family_of(func).takes_samples_first and Role.WEIGHT in roles[1:]:
        return True
    # A weight that is broadcast over data is a gain or a bias. One times a mask is a weight still.
    is_broadcast = all(v.shape != first.shape for v in given if v.role is Role.WEIGHT)
    return Role.DATA in roles and (family_of(func).is_product or is_broadcast)


def _adds_penalty(func: Any, given: Sequence[Value]) -> bool:
    """A penalty is a part of the loss, and may have no useful derivative."""
    return func in SUMS and any(math.prod(v.shape) == 1 and v.sources != v.direct for v in given)


def _is_linear(func: Any, given: Sequence[Value]) -> bool:
    outputs = [index for index, value in enumerate(given) if value.role is Role.OUTPUT]
    if func in MULTIPLES:
        return len(outputs) == 1
    if func in QUOTIENTS:
        return outputs == [0]
    return len(given) == 1 if func in SLICES else func in LINEAR


# What a taped call's result inherits from its operands.


def value_of(
    role: Role, func: Any, given: Sequence[Value], result: Tensor, layout: Layout
) -> Value:
    if role is Role.OUTPUT and not result.is_floating_point():  # such as sequences' lengths
        return ACTIVATION
    value = Value(role, tuple(result.shape), result.dtype, result.device)
    weights = [weight for weight in given if weight.role is Role.WEIGHT]
    if role is Role.WEIGHT:
        _derive(value, func, weights)
    elif role is Role.OUTPUT and weights:
        # A layer goes by the largest trained tensor behind each of its first two weights.
        first, *rest = (max(sorted(w.sources), key=layout.sizes.__getitem__) for w in weights)
        kind = family_of(func).name or getattr(func, "__name__", "call")
        value.key = LayerKey(kind, first, rest[0] if rest else None)
        value.moments = _moments(result)
    elif role is Role.OUTPUT:
        value.key, value.moments = next((v.key, v.moments) for v in given if v.key)
    return value


def _derive(value: Value, func: Any, weights: list[Value]) -> None:
    size = math.prod(value.shape)
    is_index = not (value.dtype and value.dtype.is_floating_point) and func not in CARRIERS
    for weight in weights:
        value.sources |= weight.sources
        value.blocked |= weight.sources if is_index and size > 1 else weight.blocked
        if not is_index and (size >= math.prod(weight.shape) or func in SLICES):
            value.direct |= weight.direct
        value.is_derived |= weight.is_derived or func not in REARRANGEMENTS
        value.is_quantised |= weight.is_quantised or func in STEPS
    largest = max(weights, key=lambda weight: math.prod(weight.shape))
    value.is_transposed = largest.is_transposed != (func in TRANSPOSES)


def _moments(output: Tensor) -> Tensor:
    numbers = output.detach().to(torch.promote_types(output.dtype, torch.float32))
    numbers = numbers.nan_to_num(0, 0, 0).flatten()
    mean = numbers.mean()
    return torch.stack([mean, numbers.sub_(mean).dot(numbers) / len(numbers)])


# Statistics of the batch that shifted particles take as given, so that their rows stay apart.
#
# They are BatchNorm's, and a quantiser's range, which only sets the grid that follows.

_RANGES = named("max min amax amin aminmax kthvalue quantile")


class Statistics:
    """A range is held only if it feeds a rounding, and that feeds the closure's result."""

    def __init__(self, layout: Layout) -> None:
        self._layout = layout
        self._held: dict[Place, StandIn] = {}
        self._ranges: dict[Place, StandIn] = {}
        self._fed = WeakIdKeyDictionary()  # by which ranges, and whether through a rounding
        self._loose: set[Place] = set()  # ranges that have left torch, and may feed anything

    def note(self, made: Made, role: Role) -> None:
        place, args = made.place, made.args
        if role in (Role.ACTIVATION, Role.OUTPUT) and not batching.level():
            if stand_in := family_of(place.func).held(args, made.kwargs, self._layout):
                self._held[place] = stand_in
            elif place.func is FUSED:
                state = [tensor.clone() for tensor in (torch.zeros_like(args[1]), *args[2:7])]
                self._held[place] = lambda x, *r: FUSED(x, *(t.clone() for t in state), *r[6:])
            elif place.func in _RANGES and all(part.numel() == 1 for part in made.results):
                kept = _copy(made.result)
                self._ranges[place] = lambda *args, **kwargs: _copy(kept)
        if self._ranges:
            self._follow(made)

    def held(self, result: Any) -> dict[Place, StandIn]:
        fed = self._fed.get(result, ()) if isinstance(result, Tensor) else ()
        return self._held | {place: self._ranges[place] for place, is_rounded in fed if is_rounded}

    def _follow(self, made: Made) -> None:
        inputs = leaves([*made.args, *made.kwargs.values()])
        fed = {mark for tensor in inputs for mark in self._fed.get(tensor, ())}
        if made.place in self._ranges:
            fed.add((made.place, False))
        elif made.place.func in ROUNDINGS:
            fed = {(place, True) for place in (*self._loose, *(place for place, _ in fed))}
        elif not made.results:
            self._loose.update(place for place, _ in fed)
        for tensor in made.results if fed else ():
            self._fed[tensor] = fed


def state_among(func: Any, args: Sequence[Any]) -> Sequence[Any]:
    """The arguments in which a call keeps its running statistics."""
    return args[3:7] if func is FUSED else ()


def _copy(of: Any) -> Any:
    return of.detach().clone() if isinstance(of, Tensor) else type(of)([*map(_copy, of)])
