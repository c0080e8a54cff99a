"""Gives each call's results a role, and tapes the calls that the chain rule will need."""

from collections.abc import Collection

from torch import Tensor, nn
from torch.autograd import forward_ad

from ..._common.caller import line
from ..._particles.layout import Layout
from .. import batching
from ..nesting import replaced
from . import roles, values
from .families import family_of
from .functions import name_of
from .provenance import Provenance, is_plain
from .reductions import Term
from .tape import UNTAPED, Call, Made, Operand, Role, Value


class Recorder:
    """The parameters hold `weights`. Torch cannot differentiate the `underivable` functions."""

    def __init__(
        self,
        layout: Layout,
        weights: list[Tensor],
        provenance: Provenance,
        underivable: Collection[str],
    ) -> None:
        self.calls: dict[Role, list[Call]] = {Role.WEIGHT: [], Role.OUTPUT: [], Role.SCALAR: []}
        self.terms: list[Term] = []
        self.branches: list[Value] = []
        self._layout, self._weights = layout, weights
        self._provenance, self._underivable = provenance, underivable

    def note_call(self, made: Made, cost_so_far: float) -> Role:
        func, role = made.place.func, self._role(made)
        is_layer = role is Role.OUTPUT and any(value.role is Role.WEIGHT for value in made.given)
        for value in made.given:
            if value.role is Role.SCALAR:  # one that goes back among the samples couples them
                value.is_exposed |= role is not Role.SCALAR and bool(made.results)
            elif value.role is role is Role.OUTPUT:
                value.is_read = True
                value.is_exposed |= is_layer and not roles.passes_gradient(
                    func, value, made.results[0]
                )
            elif role not in (Role.WEIGHT, Role.OUTPUT):
                self._provenance.escape(value)
        results = [
            UNTAPED.get(role) or values.made(role, func, made.given, tensor, self._layout)
            for tensor in made.results
        ]
        for tensor, value in zip(made.results, results, strict=True):
            if made.writes:
                self._provenance.note_write(tensor)
            self._provenance.note(tensor, value)
        if role in self.calls:
            # An operand of the call's own role is made again, or else the call is linear in it.
            operands = (
                Operand(value, None if value.role is role and not is_layer else self._kept(tensor))
                for tensor, value in zip(made.inputs, made.given, strict=True)
            )
            arguments = replaced(made.args, made.kwargs, lambda _: next(operands))
            is_reused = is_layer and family_of(func).is_reusable and not made.writes
            where, output = line() if is_layer else "", copy(made.result) if is_reused else None
            self.calls[role].append(
                Call(made.place, *arguments, made.random_state, where, results, cost_so_far, output)
            )
        return role

    def note_term(self, made: Made, elements: Tensor) -> None:
        for value in made.given:
            self._provenance.escape(value)
            value.is_exposed |= value.role is Role.SCALAR
        result = made.results[0]
        value = Value(Role.SCALAR, tuple(result.shape), result.dtype, result.device)
        self._provenance.note(result, value)
        self.terms.append(Term.of(made, value, elements.detach()))

    def note_branch(self, condition: Tensor) -> None:
        if (value := self._provenance.noted(condition)) and value.role is Role.SCALAR:
            self.branches.append(value)

    def _role(self, made: Made) -> Role:
        func, given, results = made.place.func, made.given, made.results
        if not results:  # its values have left torch
            return Role.ACTIVATION
        role = roles.role_of(func, given, made.kwargs, results[0])
        # Scalars may be stacked. Whatever is larger holds samples again.
        if role is Role.SCALAR and results[0].numel() > len(self.terms):
            return Role.ACTIVATION
        if role not in self.calls:
            return role
        is_usual = all(map(is_plain, [*made.inputs, *results])) and results[0].numel() > 0
        # A tangent meets the weight too, and a shifted output does not show that.
        is_usual = is_usual and all(forward_ad.unpack_dual(t).tangent is None for t in made.inputs)
        is_blocked = role is Role.OUTPUT and any(value.blocked - value.direct for value in given)
        is_derivable = not (is_blocked or batching.level() or name_of(func) in self._underivable)
        return role if is_usual and is_derivable else Role.ACTIVATION

    def _kept(self, tensor: Tensor) -> Tensor:
        if (index := self._layout.index.get(id(tensor))) is not None:
            return self._weights[index]
        return tensor.detach() if isinstance(tensor, nn.Parameter) else copy(tensor)


def copy(tensor: Tensor) -> Tensor:
    return tensor.detach().clone()
