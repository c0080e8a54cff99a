"""The products of a weight with rows of inputs inside each kind of layer, for the preconditioner.

A rule takes its function's arguments, with an `Operand` for each tensor. A layer with no rule is
trained all the same, with the identity for a preconditioner.
"""

import itertools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import torch.nn.functional as F
from torch import Tensor

from .roles import functions
from .tape import Call, Operand, Role


class Product(NamedTuple):
    weight: Operand
    bias: Operand | None
    inputs: Callable[[], Tensor]  # one a row; for an embedding, the indices
    is_transposed: bool = False  # whether the weight's first axis is the one that meets them


def products_in(call: Call) -> list[Product]:
    rule = _RULES.get(call.func)
    found = rule(*call.args, **call.kwargs) if rule else ()
    return [product for product in found if product.weight.value.role is Role.WEIGHT]


def _rows(input: Operand, axis: int = -1) -> Callable[[], Tensor]:
    return lambda: _tensor(input).movedim(axis, -1).reshape(-1, _tensor(input).shape[axis])


def _tensor(operand: Operand) -> Tensor:
    assert operand.copy is not None
    return operand.copy


def _linear(input: Operand, weight: Operand, bias: Operand | None = None) -> Iterator[Product]:
    yield Product(weight, bias, _rows(input))


def _matmul(input: Operand, other: Any = None, **named: Any) -> Iterator[Product]:
    other = other or next(iter(named.values()))
    if _tensor(other).ndim <= 2:
        yield Product(other, None, _rows(input), is_transposed=True)
    if (axes := _tensor(input).ndim) <= 2:
        yield Product(input, None, _rows(other, -min(2, _tensor(other).ndim)), axes == 1)


def _addmm(input: Operand, mat1: Operand, mat2: Operand, **factors: Any) -> Iterator[Product]:
    yield Product(mat2, input, _rows(mat1), is_transposed=True)


def _einsum(equation: Any, *operands: Any) -> Iterator[Product]:
    """For a matrix with one index that is summed over."""
    operands = tuple(operands[0]) if isinstance(operands[0], list) else operands
    inputs, _, output = str(equation).replace(" ", "").partition("->")
    if len(operands) != 2 or len(names := inputs.split(",")) != 2:
        return
    for (mine, weight), (theirs, input) in itertools.permutations(
        zip(names, operands, strict=True)
    ):
        summed = [letter for letter in mine if letter in theirs and letter not in output]
        if len(mine) == 2 and len(summed) == 1:
            at = theirs.index(summed[0])
            axis = at - len(theirs) if "." in theirs[:at] else at
            yield Product(weight, None, _rows(input, axis), mine[0] == summed[0])


def _convolution(
    input: Operand,
    weight: Operand,
    bias: Operand | None = None,
    stride: Any = 1,
    padding: Any = 0,
    dilation: Any = 1,
    groups: int = 1,
) -> Iterator[Product]:
    """A linear layer on patches."""
    kernel = _tensor(weight).shape[2:]

    def per_axis(option: Any) -> list[int]:
        values = list(option) if isinstance(option, tuple | list) else [option]
        return values * (len(kernel) // len(values))

    def patches() -> Tensor:
        steps, gaps = per_axis(stride), per_axis(dilation)
        spans = [gap * (size - 1) for gap, size in zip(gaps, kernel, strict=True)]
        if padding == "same":
            margins = [(span // 2, span - span // 2) for span in spans]
        else:
            margins = [(m, m) for m in per_axis(0 if padding == "valid" else padding)]
        images = _tensor(input).reshape(-1, *_tensor(input).shape[-len(kernel) - 1 :])
        images = F.pad(images, [margin for pair in margins[::-1] for margin in pair])
        for axis, span in enumerate(spans):
            images = images.unfold(2 + axis, span + 1, steps[axis])[..., :: gaps[axis]]
        # From (sample, channel, *place, *kernel) to (sample, group, *place, channel, *kernel).
        images = images.unflatten(1, (groups, -1)).movedim(2, 2 + len(kernel))
        return images.reshape(-1, _tensor(weight).shape[1:].numel())

    yield Product(weight, bias, patches)


def _transposed(input: Operand, weight: Operand, *args: Any, **kwargs: Any) -> Iterator[Product]:
    yield Product(weight, None, _rows(input, 1 - _tensor(weight).ndim), is_transposed=True)


def _embedding(input: Operand, weight: Operand, **options: Any) -> Iterator[Product]:
    yield Product(weight, None, _tensor(input).flatten)


def _recurrent(input: Operand, *rest: Any) -> Iterator[Product]:
    """Only the first layer's input is seen from outside."""
    weights, has_biases = rest[2:4] if isinstance(rest[2], list | tuple) else rest[1:3]
    yield Product(weights[0], weights[2] if has_biases else None, _rows(input))


def _cell(input: Operand, state: Any, *weights: Any) -> Iterator[Product]:
    biases = [*weights[2:], None, None]
    yield Product(weights[0], biases[0], _rows(input))
    yield Product(weights[1], biases[1], _rows(state if isinstance(state, Operand) else state[0]))


def _attention(*args: Any, **options: Any) -> Iterator[Product]:
    if options["use_separate_proj_weight"]:
        for name, input in zip("qkv", args, strict=False):
            yield Product(options[f"{name}_proj_weight"], None, _rows(input))
    else:
        yield Product(args[5], args[6], _rows(args[1]))


def _each(names: str, rule: Callable[..., Iterator[Product]]) -> dict[Any, Any]:
    return dict.fromkeys(functions(names), rule)


_RULES: dict[Any, Callable[..., Iterator[Product]]] = {
    F.linear: _linear,
    F.embedding: _embedding,
    F.multi_head_attention_forward: _attention,
    **_each("matmul mm mv", _matmul),
    **_each("addmm", _addmm),
    **_each("einsum", _einsum),
    **_each("conv1d conv2d conv3d", _convolution),
    **_each("conv_transpose1d conv_transpose2d conv_transpose3d", _transposed),
    **_each("lstm gru rnn_tanh rnn_relu", _recurrent),
    **_each("lstm_cell gru_cell rnn_tanh_cell rnn_relu_cell", _cell),
}
