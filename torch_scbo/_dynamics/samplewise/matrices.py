"""The tensors that are preconditioned together, as a matrix with a row for each output.

That is a layer's weight with its bias as the last column, or else a lone tensor as one row.
"""

import dataclasses
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..._evaluation.samples.credit import Credit
from ..._evaluation.samples.families import Form, Product, family_of
from ..._evaluation.samples.tape import Role
from ..._particles.layout import Layout
from ..scales import tensor_sizes
from .gradients import Gradients

_MANY_UNITS = 10


class MatrixKey(NamedTuple):
    form: Form
    weight: int
    bias: int | None = None

    @property
    def tensors(self) -> list[int]:
        return [self.weight] if self.bias is None else [self.weight, self.bias]

    def shape(self, layout: Layout) -> tuple[int, int]:
        axes = {Form.FLAT: slice(0), Form.COLUMNS: slice(1, None)}.get(self.form, slice(1))
        rows = layout.params[self.weight].shape[axes].numel()
        return rows, sum(layout.sizes[index] for index in self.tensors) // rows

    def parts(self, matrix: Tensor) -> Iterator[tuple[int, Tensor]]:
        """Each tensor's part of `matrix`, in its own orientation."""
        weight = matrix if self.bias is None else matrix[:, :-1]
        yield self.weight, weight.T if self.form is Form.COLUMNS else weight
        if self.bias is not None:
            yield self.bias, matrix[:, -1]

    def joined(self, flat: Mapping[int, Tensor], layout: Layout) -> Tensor:
        """From each tensor's flat values, with zeros for one that is missing."""
        matrix = next(iter(flat.values())).new_empty(self.shape(layout))
        for index, part in self.parts(matrix):
            part.copy_(flat[index].view(part.shape)) if index in flat else part.zero_()
        return matrix


@dataclasses.dataclass(frozen=True)
class Matrix:
    key: MatrixKey
    gradient: Tensor
    stiffness: Tensor | None
    has_moving_inputs: bool  # which depend on trained tensors
    width: float  # its count of units over the widest layer's, as far as that matters
    products: list[Product]  # that it is in, however their weight is derived from it
    layout: Layout
    point: Tensor

    @property
    def is_derived(self) -> bool:
        return any(product.weight.value.is_derived for product in self.products)

    @property
    def is_centred(self) -> bool:
        """A bias cannot follow the mean input of weights whose rounding hides their steps."""
        is_quantised = any(product.weight.value.is_quantised for product in self.products)
        return self.key.bias is not None and not is_quantised

    def part_of(self, vector: Tensor) -> Tensor:
        parts = {index: vector[self.layout.columns[index]] for index in self.key.tensors}
        return self.key.joined(parts, self.layout)

    def typical_weights(self, generator: torch.Generator) -> Tensor:
        """Random ones, of the size that the rest of the model suggests."""
        size = tensor_sizes(self.layout, self.point)[self.key.weight]
        return torch.empty_like(self.gradient).normal_(generator=generator).mul_(size)

    def inputs(self) -> Tensor:
        """One a row; for a table, the indices."""
        parts = [product.inputs() for product in self.products]
        inputs = parts[0] if len(parts) == 1 else torch.cat(parts)
        if self.key.form is Form.TABLE:
            return inputs
        return inputs.to(self.layout.dtype).nan_to_num(0, 0, 0)


def matrices(credit: Credit, gradients: Gradients, lrs: Sequence[float]) -> Iterator[Matrix]:
    """Each tensor that is to move, once: with the first layer that it serves, or else alone."""
    layout, products = credit.layout, _products(credit, lrs)
    left = {index for index in gradients.values if lrs[index]}
    inner = (c for c in credit.layers.values() if c.given(Role.ACTIVATION) or c.given(Role.OUTPUT))
    deep = {index for call in inner for index in call.sources}
    units = {key: min(key.shape(layout)[0], _MANY_UNITS) for key in products}
    for key in [*products, *(MatrixKey(Form.FLAT, index) for index in sorted(left))]:
        if left.issuperset(key.tensors):
            left.difference_update(key.tensors)
            is_stiff = any(index in gradients.stiffness for index in key.tensors)
            yield Matrix(
                key,
                gradient=key.joined(gradients.values, layout),
                stiffness=key.joined(gradients.stiffness, layout) if is_stiff else None,
                has_moving_inputs=key.weight in deep,
                width=units[key] / max(units.values()) if key in units else 1.0,
                products=products.get(key, []),
                layout=layout,
                point=credit.point,
            )


def _products(credit: Credit, lrs: Sequence[float]) -> dict[MatrixKey, list[Product]]:
    products: dict[MatrixKey, list[Product]] = {}
    for call in credit.layers.values():
        for product in family_of(call.func).products(*call.args, **call.kwargs):
            weight = product.weight.value
            for index in sorted(weight.direct) if weight.role is Role.WEIGHT else ():
                if key := _key(index, product, credit.layout, lrs):
                    products.setdefault(key, []).append(product)
    return products


def _key(index: int, product: Product, layout: Layout, lrs: Sequence[float]) -> MatrixKey | None:
    """If the tensor has an axis for the product's inputs, as its weight has."""
    weight, shape = product.weight.value, layout.params[index].shape
    if product.form is Form.TABLE:
        return MatrixKey(Form.TABLE, index) if shape[:1] == weight.shape[:1] else None
    width = math.prod(weight.shape[:1] if product.form is Form.COLUMNS else weight.shape[1:])
    in_columns = (product.form is Form.COLUMNS) != weight.is_transposed
    if not shape or (shape[:1] if in_columns else shape[1:]).numel() != width:
        return None
    biases = list(product.bias.value.sources - {index}) if product.bias else []
    moves = [layout.sizes[bias] for bias in biases if lrs[bias]]
    has_bias = len(biases) == 1 and moves == [shape.numel() // width]
    form = Form.COLUMNS if in_columns else Form.ROWS
    return MatrixKey(form, index, biases[0] if has_bias else None)
