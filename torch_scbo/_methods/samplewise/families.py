"""All that the samplewise method knows of each family of layers.

A function that is in none is trained all the same, with the identity for a preconditioner.
"""

import dataclasses
import enum
import itertools
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from ..._closures.rules import RECURRENT
from ..._common import private
from ..._particles.layout import Layout
from .tape import Operand, StandIn, named


class Orientation(enum.Enum):
    """How a weight meets its inputs. Checkpoints hold these values."""

    ROWS = "linear"  # it has a row for each output
    COLUMNS = "transposed"  # or a column
    TABLE = "embedding"  # the inputs are indices of its rows
    FLAT = "weights"  # in no known way


class Product(NamedTuple):
    """Of a weight with the inputs that its preconditioner is made from."""

    weight: Operand
    bias: Operand | None
    inputs: Callable[[], Tensor]  # one a row
    orientation: Orientation = Orientation.ROWS


@dataclasses.dataclass(frozen=True)
class Family:
    functions: Collection[Any]
    # It takes the function's arguments, with an `Operand` for each tensor.
    products: Callable[..., Iterable[Product]] = lambda *args, **kwargs: ()
    name: str | None = None  # in checkpoints, if not each function's own
    is_product: bool = False  # of tensors of which any may have the samples, and not only the first
    # A call's stand-in, in which the batch's statistics are given.
    frozen: Callable[[Sequence[Any], Any, Layout], StandIn | None] = lambda *call: None
    differentiable: Callable[[list[Any]], list[Any]] = list  # the arguments that autograd needs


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
        yield Product(other, None, _rows(input), Orientation.COLUMNS)
    if (axes := _tensor(input).ndim) <= 2:
        orientation = Orientation.COLUMNS if axes == 1 else Orientation.ROWS
        yield Product(input, None, _rows(other, -min(2, _tensor(other).ndim)), orientation)


def _addmm(input: Operand, mat1: Operand, mat2: Operand, **factors: Any) -> Iterator[Product]:
    yield Product(mat2, input, _rows(mat1), Orientation.COLUMNS)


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
            orientation = Orientation.COLUMNS if mine[0] == summed[0] else Orientation.ROWS
            yield Product(weight, None, _rows(input, axis), orientation)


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
    yield Product(weight, None, _rows(input, 1 - _tensor(weight).ndim), Orientation.COLUMNS)


def _embedding(input: Operand, weight: Operand, **options: Any) -> Iterator[Product]:
    yield Product(weight, None, _tensor(input).flatten, Orientation.TABLE)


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


def _as_if_training(args: list[Any]) -> list[Any]:
    """The same RNN in training mode, since cuDNN has no backward pass in any other."""
    *given, dropout, is_training = args[: (end := 7 if isinstance(args[3], bool) else 8)]
    return [*given, dropout * is_training, True, *args[end:]]


def _frozen_batch_norm(args: Sequence[Any], kwargs: Any, layout: Layout) -> StandIn | None:
    """The gradients through its statistics are multiples of its bias's and its gain's.

    So if both are trained, freezing the statistics moves no stationary point.
    """
    if not (kwargs["training"] and all(id(kwargs[k]) in layout.index for k in ("weight", "bias"))):
        return None
    input = args[0].detach().to(kwargs["weight"].dtype)
    variance, mean = torch.var_mean(input, [0, *range(2, input.ndim)], correction=0)
    fixed: dict[str, Any] = {"training": False}
    return lambda input, *_, **rest: F.batch_norm(input, mean, variance, **rest | fixed)


_FAMILIES = (
    Family([F.linear], _linear),
    Family(named("matmul mm mv"), _matmul, is_product=True),
    Family(named("addmm"), _addmm, is_product=True),
    Family(named("einsum"), _einsum, is_product=True),
    Family(named("__rmatmul__ bmm baddbmm addmv tensordot inner"), is_product=True),
    Family(named("conv1d conv2d conv3d"), _convolution, name="convolution"),
    Family(named("conv_transpose1d conv_transpose2d conv_transpose3d"), _transposed),
    Family([F.embedding], _embedding),
    Family(RECURRENT, _recurrent, differentiable=_as_if_training),
    Family(private.CELLS, _cell),
    Family([F.multi_head_attention_forward], _attention),
    Family([F.batch_norm], frozen=_frozen_batch_norm),
    Family([F.bilinear, F.embedding_bag, F.layer_norm, F.group_norm, F.instance_norm, F.rms_norm]),
)
FAMILIES = {func: family for family in _FAMILIES for func in family.functions}
REUSABLE = named("addmm conv1d conv2d conv3d") | {F.linear}  # costly, and with no state
_NONE = Family(())


def family_of(func: Any) -> Family:
    return FAMILIES.get(func, _NONE)
