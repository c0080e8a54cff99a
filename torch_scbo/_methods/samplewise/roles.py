"""Torch's functions, sorted by what they do to a tensor, and the role that gives their results.

Some calls make a weight, and some are layers, where a weight meets samples. Only those, and the
linear functions between layers, are ever differentiated.
"""

import math
from collections.abc import Sequence
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor
from torch.utils.weak import WeakIdKeyDictionary

from ..._closures import batching
from ..._common import private
from ..._particles.layout import Layout
from .families import FAMILIES, family_of
from .reductions import LOSSES
from .tape import ACTIVATION, Executed, LayerKey, Place, Role, StandIn, Value, copied, named

_SUMS = named("add sub subtract __rsub__")
_MULTIPLES = named("mul multiply")
_QUOTIENTS = named("div divide true_divide")
_TRANSPOSES = named("t transpose swapaxes permute movedim") | {
    getattr(Tensor, name).__get__ for name in ("T", "mT")
}
CASTS = named("to cpu cuda type type_as float double half bfloat16 long int short char byte bool")
COPIES = named("detach requires_grad") | {Tensor.data.__get__}  # type: ignore[attr-defined]
_SLICES = named("__getitem__ narrow select split chunk unbind tensor_split split_with_sizes")
_RESHAPES = _TRANSPOSES | named(
    "view reshape view_as reshape_as flatten unflatten squeeze unsqueeze expand expand_as repeat "
    "contiguous clone"
)
_REARRANGEMENTS = CASTS | COPIES | _SLICES | _RESHAPES | named("cat")
REORDERINGS = named("index_select")
_LINEAR = _SUMS | _REARRANGEMENTS | REORDERINGS | named("neg sum mean _pad_packed_sequence")
_LINEAR |= {F.dropout}
# These read the shape or the dtype of their last tensor, and none of its values.
_TEMPLATED = named("to type_as view_as reshape_as expand_as")
_CONSTANTS = named(
    "zeros ones full empty eye arange zeros_like ones_like full_like empty_like rand_like "
    "randn_like new_zeros new_ones new_full new_empty"
)
_RANGES = named("max min amax amin aminmax kthvalue quantile")

ROUNDINGS = named("round floor ceil trunc fix")
ROUNDINGS |= {private.quantise_per_tensor, private.quantise_per_channel}
SIGNS = named("sign sgn")
ABOVE = named("gt ge greater greater_equal __gt__ __ge__")
BELOW = named("lt le less less_equal __lt__ __le__")
STEPS = ROUNDINGS | SIGNS | ABOVE | BELOW
LOGIC: dict[Any, StandIn] = {
    **dict.fromkeys(named("__and__ logical_and"), torch.mul),
    **dict.fromkeys(named("__or__ logical_or"), lambda a, b: a + b - a * b),
    **dict.fromkeys(named("__invert__ logical_not"), lambda a: 1 - a),
}
ARITHMETIC = _SUMS | _MULTIPLES | _RESHAPES | named("neg clamp clip")
FILLS = named("masked_fill __setitem__")
# These hand a derivative on even where their result is a mask or an integer.
_CARRIERS = ABOVE | BELOW | LOGIC.keys() | ARITHMETIC | FILLS | CASTS | named("where")


def operands_read(func: Any, count: int) -> int:
    """Of a call's `count` tensors, how many it reads the values of."""
    return 0 if func in _CONSTANTS else 1 if func in _TEMPLATED else count


def role_of(func: Any, given: Sequence[Value], kwargs: dict[str, Any], first: Tensor) -> Role:
    """Of a call's results, from its operands and its `first` result."""
    roles = {value.role for value in given}
    is_smooth = first.is_floating_point() and not kwargs.get("rounding_mode")
    if Role.WEIGHT in roles and _meets_samples(func, given, first):
        # A penalty is a part of the loss, and may have no useful derivative.
        is_penalty = func in _SUMS and any(
            math.prod(value.shape) == 1 and value.sources != value.direct for value in given
        )
        is_layer = is_smooth and func not in LOSSES and not is_penalty
        return Role.OUTPUT if is_layer else Role.ACTIVATION
    if Role.OUTPUT in roles:
        return Role.OUTPUT if is_smooth and _is_linear(func, given) else Role.ACTIVATION
    by_precedence = Role.ACTIVATION, Role.SCALAR, Role.WEIGHT, Role.DATA, Role.FIXED
    of_nothing = Role.FIXED if func in _CONSTANTS else Role.DATA
    return next((role for role in by_precedence if role in roles), of_nothing)


def passes_gradient(func: Any, input: Value, first: Tensor) -> bool:
    """Whether a layer's gradient may serve the layer that made its `input`.

    The pairs' noise grows with the size of what they shift, so they shift the smaller of the two.
    """
    is_known = any(func in known for known in (FAMILIES, _LINEAR, _MULTIPLES, _QUOTIENTS))
    return is_known and first.numel() <= math.prod(input.shape)


def _meets_samples(func: Any, given: Sequence[Value], first: Tensor) -> bool:
    roles = [value.role for value in given]
    if Role.OUTPUT in roles or Role.ACTIVATION in roles:
        return True
    if func in FAMILIES and not FAMILIES[func].is_product and Role.WEIGHT in roles[1:]:
        return True
    # A weight that is broadcast over data is a gain or a bias. One times a mask is a weight still.
    is_broadcast = all(v.shape != first.shape for v in given if v.role is Role.WEIGHT)
    return Role.DATA in roles and (family_of(func).is_product or is_broadcast)


def _is_linear(func: Any, given: Sequence[Value]) -> bool:
    outputs = [index for index, value in enumerate(given) if value.role is Role.OUTPUT]
    if func in _MULTIPLES:
        return len(outputs) == 1
    if func in _QUOTIENTS:
        return outputs == [0]
    return len(given) == 1 if func in _SLICES else func in _LINEAR


def value_of(
    role: Role, func: Any, given: Sequence[Value], result: Tensor, layout: Layout
) -> Value:
    """What a taped call's result inherits from its operands."""
    if role is Role.OUTPUT and not result.is_floating_point():  # such as sequences' lengths
        return ACTIVATION
    value = Value(role, tuple(result.shape), result.dtype, result.device)
    weights = [weight for weight in given if weight.role is Role.WEIGHT]
    if role is Role.WEIGHT:
        size, is_index = result.numel(), not (result.is_floating_point() or func in _CARRIERS)
        for weight in weights:
            value.sources |= weight.sources
            value.blocked |= weight.sources if is_index and size > 1 else weight.blocked
            if not is_index and (size >= math.prod(weight.shape) or func in _SLICES):
                value.direct |= weight.direct
            value.is_derived |= weight.is_derived or func not in _REARRANGEMENTS
            value.is_quantised |= weight.is_quantised or func in STEPS
        largest = max(weights, key=lambda weight: math.prod(weight.shape))
        value.is_transposed = largest.is_transposed != (func in _TRANSPOSES)
    elif role is Role.OUTPUT and weights:
        # A layer is named by the largest trained tensor behind each of its first two weights.
        tensors = [max(sorted(w.sources), key=layout.sizes.__getitem__) for w in weights[:2]]
        value.key = LayerKey(family_of(func).name or getattr(func, "__name__", "call"), *tensors)
        numbers = result.detach().to(torch.promote_types(result.dtype, torch.float32))
        numbers = numbers.nan_to_num(0, 0, 0).flatten()
        mean = numbers.mean()
        value.moments = torch.stack([mean, numbers.sub_(mean).dot(numbers) / len(numbers)])
    elif role is Role.OUTPUT:
        value.key, value.moments = next((v.key, v.moments) for v in given if v.key)
    return value


class BatchStatistics:
    """Those that shifted particles take as given, so that their samples stay independent.

    They are BatchNorm's, and a quantiser's range. A range is frozen only if it feeds a rounding,
    and that feeds the closure's result.
    """

    def __init__(self, layout: Layout) -> None:
        self._layout = layout
        self._frozen: dict[Place, StandIn] = {}
        self._ranges: dict[Place, StandIn] = {}
        self._fed = WeakIdKeyDictionary()  # by which ranges, and whether through a rounding
        self._loose: set[Place] = set()  # ranges that have left torch, and may feed anything

    def note(self, call: Executed, role: Role) -> None:
        place, args = call.place, call.args
        if role in (Role.ACTIVATION, Role.OUTPUT) and not batching.level():
            if stand_in := family_of(place.func).frozen(args, call.kwargs, self._layout):
                self._frozen[place] = stand_in
            elif (func := place.func) is private.observe_and_quantise:
                state = [tensor.clone() for tensor in (torch.zeros_like(args[1]), *args[2:7])]
                self._frozen[place] = lambda x, *rest: func(x, *copied(state), *rest[6:])
            elif func in _RANGES and all(part.numel() == 1 for part in call.results):
                kept = copied(call.result)
                self._ranges[place] = lambda *args, **kwargs: copied(kept)
        if not self._ranges:
            return
        inputs = batching.leaves([*args, *call.kwargs.values()])
        fed = {mark for tensor in inputs for mark in self._fed.get(tensor, ())}
        if place in self._ranges:
            fed.add((place, False))
        elif place.func in ROUNDINGS:
            fed = {(source, True) for source in (*self._loose, *(source for source, _ in fed))}
        elif not call.results:
            self._loose.update(source for source, _ in fed)
        for tensor in call.results if fed else ():
            self._fed[tensor] = fed

    def stand_ins(self, result: Any) -> dict[Place, StandIn]:
        fed = self._fed.get(result, ()) if isinstance(result, Tensor) else ()
        return self._frozen | {
            place: self._ranges[place] for place, is_rounded in fed if is_rounded
        }
