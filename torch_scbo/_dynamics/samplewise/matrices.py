"""Trained tensors as matrices with a row for each output, and the inputs that those meet."""

import math
from collections.abc import Iterator, Mapping

import torch
from torch import Tensor

from ..._evaluation.samples.credit import Credit
from ..._evaluation.samples.keys import LayerKey, TensorKey, WeightKey, kind_of
from ..._evaluation.samples.products import Product, products_in
from ..._evaluation.samples.trace import Trace
from ..._particles.layout import Layout


def products_of(credit: Credit) -> dict[WeightKey, list[Product]]:
    """For each trained matrix, the products that it is in, however its weight is derived."""
    products: dict[WeightKey, list[Product]] = {}
    for call in credit.layers.values():
        for product in products_in(call):
            for index in sorted(product.weight.value.direct):
                if key := _key(index, product, kind_of(call.func), credit.trace.layout):
                    products.setdefault(key, []).append(product)
    return products


def inputs(key: WeightKey, products: list[Product], trace: Trace) -> Tensor:
    """One a row; for an embedding, the indices."""
    parts = [p.inputs() if is_embedding(key) else _rows(key, p, trace) for p in products]
    return parts[0] if len(parts) == 1 else torch.cat(parts)


def height(key: WeightKey, layout: Layout) -> int:
    if isinstance(key, TensorKey):
        return 1
    weight = layout.params[key.tensors[0]]
    return weight.shape[1:].numel() if key.kind == "transposed" else len(weight)


def shape_of(key: WeightKey, layout: Layout) -> tuple[int, int]:
    rows = height(key, layout)
    return rows, sum(layout.sizes[index] for index in key.tensors) // rows


def joined(key: WeightKey, flat: Mapping[int, Tensor], layout: Layout) -> Tensor:
    """A group's tensors side by side, with zeros for one that is missing. It may be a view."""
    rows, like = height(key, layout), next(iter(flat.values()))

    def part(index: int) -> Tensor:
        values = flat[index] if index in flat else like.new_zeros(layout.sizes[index])
        return values.view(-1, rows).T if _is_transposed(key, index) else values.view(rows, -1)

    parts = [part(index) for index in key.tensors]
    return parts[0].contiguous() if len(parts) == 1 else torch.cat(parts, 1)


def split(key: WeightKey, matrix: Tensor, layout: Layout) -> Iterator[tuple[int, Tensor]]:
    """The inverse of `joined`: each tensor's part, in its own orientation."""
    widths = [layout.sizes[index] // len(matrix) for index in key.tensors]
    for index, part in zip(key.tensors, matrix.split_with_sizes(widths, 1), strict=True):
        yield index, part.T if _is_transposed(key, index) else part


def is_embedding(key: WeightKey) -> bool:
    return isinstance(key, LayerKey) and key.kind == "embedding"


def _is_transposed(key: WeightKey, index: int) -> bool:
    return isinstance(key, LayerKey) and key.kind == "transposed" and index == key.weight


def _key(index: int, product: Product, kind: str, layout: Layout) -> LayerKey | None:
    """If the tensor has an axis for the product's inputs, as its weight has."""
    weight, shape = product.weight.value, layout.params[index].shape
    if kind == "embedding":
        return LayerKey(kind, index, None) if shape[:1] == weight.shape[:1] else None
    width = math.prod(weight.shape[:1] if product.is_transposed else weight.shape[1:])
    is_transposed = product.is_transposed != weight.is_transposed
    if not shape or (shape[:1] if is_transposed else shape[1:]).numel() != width:
        return None
    kind = "transposed" if is_transposed else kind if kind == "convolution" else "linear"
    biases = list(product.bias.value.sources - {index}) if product.bias else []
    has_bias = [layout.sizes[bias] for bias in biases] == [shape.numel() // width]
    return LayerKey(kind, index, biases[0] if has_bias else None)


def _rows(key: WeightKey, product: Product, trace: Trace) -> Tensor:
    """As the trained tensor sees them: a weight that is twice as large doubles them."""
    rows = product.inputs().to(trace.layout.dtype).nan_to_num(0, 0, 0)
    used, trained = product.weight.copy, trace.values[key.tensors[0]]
    if used is None or not product.weight.value.is_derived:
        return rows
    gain = (used.to(rows.dtype).square().mean() / trained.to(rows.dtype).square().mean()).sqrt()
    return rows * gain.where((gain > 0) & gain.isfinite(), 1.0)
