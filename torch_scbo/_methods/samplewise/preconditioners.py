"""How much a change of weights matters, as a matrix M. A step moves against gradient · M⁻¹.

With the inputs' covariance for M this is FOOF, the input factor of K-FAC. It acts on a `Matrix`:
a layer's weight with its bias as the last column, or else a lone tensor as one row.
"""

import dataclasses
import functools
import math
from collections.abc import Iterator, Mapping, Sequence

import torch
import torch.nn.functional as F
from torch import Tensor

from ..._common.host import svd
from ..._particles.layout import Layout
from ..consensus import tensor_sizes
from ..inputs import DRIFT, InputStatistics, Moments
from .credit import Credit
from .families import Orientation, Product, family_of
from .gradients import Gradients
from .tape import Role

_DAMPING = 0.5  # in units of the inputs' mean variance, or of a row's mean usage
# Whitening adds more noise than speed where many outputs share the pairs, or the inputs are hardly
# correlated. The second is divided by the largest eigenvalue.
_DAMPING_PER_OUTPUT, _DAMPING_IF_UNCORRELATED = 0.04, 15.0
# Added to each input's range, in typical ones. A derived weight's gradient does not shrink with its
# input, since a norm or a scale ties it to the others.
_FLOOR_IF_DERIVED = 1.0
_DOUBT = 0.03  # the same for a rare input. With more, a penalty is slow to zero its weights.
_RANK = 64  # beyond so many directions, the damping outweighs the covariance
_RATE = 0.1  # of the running means
_ROWS = 1024  # of a batch, at most, that the statistics are taken from


@dataclasses.dataclass(frozen=True)
class MatrixKey:
    orientation: Orientation
    weight: int
    bias: int | None = None

    @property
    def tensors(self) -> list[int]:
        return [self.weight] if self.bias is None else [self.weight, self.bias]

    def shape(self, layout: Layout) -> tuple[int, int]:
        axes = {Orientation.FLAT: slice(0), Orientation.COLUMNS: slice(1, None)}.get(
            self.orientation, slice(1)
        )
        rows = layout.params[self.weight].shape[axes].numel()
        return rows, sum(layout.sizes[index] for index in self.tensors) // rows

    def parts(self, matrix: Tensor) -> Iterator[tuple[int, Tensor]]:
        """Each tensor's part of `matrix`, in its own orientation."""
        weight = matrix if self.bias is None else matrix[:, :-1]
        yield self.weight, weight.T if self.orientation is Orientation.COLUMNS else weight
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
    width: float  # its count of outputs over the widest layer's, each counted up to 10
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
        if self.key.orientation is Orientation.TABLE:
            return inputs
        return inputs.to(self.layout.dtype).nan_to_num(0, 0, 0)


def matrices(credit: Credit, gradients: Gradients, lrs: Sequence[float]) -> Iterator[Matrix]:
    """Each tensor that is to move, once: with the first layer that it serves, or else alone."""
    layout, products = credit.layout, _products(credit, lrs)
    left = {index for index in gradients.values if lrs[index]}
    inner = (c for c in credit.layers.values() if c.given(Role.ACTIVATION) or c.given(Role.OUTPUT))
    deep = {index for node in inner for index in node.sources}
    outputs = {key: min(key.shape(layout)[0], 10) for key in products}
    for key in [*products, *(MatrixKey(Orientation.FLAT, index) for index in sorted(left))]:
        if left.issuperset(key.tensors):
            left.difference_update(key.tensors)
            is_stiff = any(index in gradients.stiffness for index in key.tensors)
            yield Matrix(
                key,
                gradient=key.joined(gradients.values, layout),
                stiffness=key.joined(gradients.stiffness, layout) if is_stiff else None,
                has_moving_inputs=key.weight in deep,
                width=outputs[key] / max(outputs.values()) if key in outputs else 1.0,
                products=products.get(key, []),
                layout=layout,
                point=credit.trace.point,
            )


def _products(credit: Credit, lrs: Sequence[float]) -> dict[MatrixKey, list[Product]]:
    products: dict[MatrixKey, list[Product]] = {}
    for node in credit.layers.values():
        for product in family_of(node.func).products(*node.args, **node.kwargs):
            weight = product.weight.value
            for index in sorted(weight.direct) if weight.role is Role.WEIGHT else ():
                if key := _key(index, product, credit.layout, lrs):
                    products.setdefault(key, []).append(product)
    return products


def _key(index: int, product: Product, layout: Layout, lrs: Sequence[float]) -> MatrixKey | None:
    """If the tensor has an axis for the product's inputs, as its weight has."""
    weight, shape = product.weight.value, layout.params[index].shape
    if product.orientation is Orientation.TABLE:
        return MatrixKey(Orientation.TABLE, index) if shape[:1] == weight.shape[:1] else None
    width = math.prod(
        weight.shape[:1] if product.orientation is Orientation.COLUMNS else weight.shape[1:]
    )
    in_columns = (product.orientation is Orientation.COLUMNS) != weight.is_transposed
    if not shape or (shape[:1] if in_columns else shape[1:]).numel() != width:
        return None
    biases = list(product.bias.value.sources - {index}) if product.bias else []
    moves = [layout.sizes[bias] for bias in biases if lrs[bias]]
    has_bias = len(biases) == 1 and moves == [shape.numel() // width]
    orientation = Orientation.COLUMNS if in_columns else Orientation.ROWS
    return MatrixKey(orientation, index, biases[0] if has_bias else None)


@dataclasses.dataclass(frozen=True)
class Diagonal:
    """The identity; or for an embedding, how often each row is looked up, plus damping."""

    usage: Tensor

    def statistics(self, matrix: Matrix, count: int, source: torch.Generator) -> list[Tensor]:
        indices, seen = matrix.inputs(), torch.zeros_like(self.usage)
        seen.index_add_(0, indices, seen.new_full((len(indices), 1), len(seen) / len(indices)))
        return [self.usage.lerp(seen, max(1 / (count + 1), _RATE))]

    @classmethod
    def of(cls, statistics: Sequence[Tensor], matrix: Matrix) -> "Diagonal":
        return cls(*statistics)

    def inverse_diagonal(self) -> Tensor:
        return 1 / (self.usage + _DAMPING)

    def whiten(self, gradient: Tensor) -> Tensor:
        return gradient * self.inverse_diagonal().sqrt()

    unwhiten = whiten

    def norm(self, weights: Tensor) -> Tensor:
        return (weights * (self.usage + _DAMPING).sqrt()).norm()


@dataclasses.dataclass(frozen=True)
class Covariance:
    """The inputs' covariance plus damping, after each input is centred and scaled to its range.

    Only the leading directions are kept, found by a step of subspace iteration for each batch seen,
    so time and memory are linear in the width.
    """

    input_mean: Tensor  # 0 unless they are centred, which needs a trained bias
    extent: Tensor  # the largest recent distance from the mean
    variance: Tensor
    scale: Tensor
    basis: Tensor
    eigenvalues: Tensor
    damping: Tensor | float = _DAMPING

    @classmethod
    def start(cls, width: int, like: Tensor, generator: torch.Generator) -> "Covariance":
        basis = like.new_empty(width, min(width, _RANK)).normal_(generator=generator)
        basis = svd(basis)[0].contiguous()
        zero = like.new_zeros(width)
        return cls(zero, zero, zero, zero + 1, basis, basis[0] * 0)

    def statistics(self, matrix: Matrix, count: int, source: torch.Generator) -> list[Tensor]:
        """The running means after one more batch, which ranks may average."""
        inputs, rate = matrix.inputs(), max(1 / (count + 1), _RATE)
        extremes = inputs.amin(0), inputs.amax(0)
        if len(inputs) > _ROWS:
            rows = torch.randint(len(inputs), (_ROWS,), generator=source, device=source.device)
            inputs = inputs[rows.to(inputs.device)]
        mean = inputs.mean(0)
        batch = Moments(mean, (inputs - mean).square_().mean(0), *extremes)
        old = InputStatistics(self.input_mean, self.extent, self.variance)
        new = old.after(batch, rate, matrix.is_centred, matrix.has_moving_inputs)
        floor = _FLOOR_IF_DERIVED if matrix.is_derived else DRIFT * matrix.has_moving_inputs
        gaps = (inputs - new.mean).mul_(scale := new.scale(len(inputs) / rate, floor, _DOUBT))
        sketch = (self.basis * self.eigenvalues).lerp(
            gaps.T @ (gaps @ self.basis) / len(gaps), rate
        )
        return [*new, scale, sketch]

    @classmethod
    def of(cls, statistics: Sequence[Tensor], matrix: Matrix) -> "Covariance":
        input_mean, extent, variance, scale, sketch = statistics
        basis, eigenvalues, _ = svd(sketch)
        damping = _DAMPING + _DAMPING_IF_UNCORRELATED / eigenvalues[0].clamp(min=1)
        damping += min(len(matrix.gradient), 256) * _DAMPING_PER_OUTPUT
        return cls(input_mean, extent, variance, scale, basis.contiguous(), eigenvalues, damping)

    def inverse_diagonal(self) -> Tensor:
        """Roughly, and with an entry for the bias."""
        of_weights = self.scale.square() / self.damping
        return torch.cat(
            [of_weights, 1 / (1 + self.damping) + (of_weights @ self.input_mean.square())[None]]
        )

    def whiten(self, gradient: Tensor) -> Tensor:
        diagonal, left, right = self._inverse_root(gradient.shape[1])
        return (gradient * diagonal).addmm_(gradient @ left.T, right)

    def unwhiten(self, move: Tensor) -> Tensor:
        diagonal, left, right = self._inverse_root(move.shape[1])
        return (move * diagonal).addmm_(move @ right.T, left)

    def norm(self, matrix: Tensor) -> Tensor:
        weights, bias = matrix.tensor_split([len(self.scale)], 1)
        offset = (bias + weights @ self.input_mean[:, None]).norm() * (1 + self.damping) ** 0.5
        weights = weights / self.scale
        leading = ((weights @ self.basis) * self.eigenvalues.sqrt()).norm()
        return torch.stack([offset, leading, weights.norm() * self.damping**0.5]).norm()

    def _inverse_root(self, columns: int) -> Sequence[Tensor]:
        whole = columns > len(self.scale)
        return self._factors if whole else [factor[..., :-1] for factor in self._factors]

    @functools.cached_property
    def _factors(self) -> tuple[Tensor, Tensor, Tensor]:
        """T = diagonal + leftᵀ · right, for which T Tᵀ = M⁻¹. The last column is the bias's.

        T centres the inputs, scales them, and applies (covariance + damping)^−½.
        """
        rest = self.damping**-0.5
        excess = (self.eigenvalues + self.damping) ** -0.5 - rest
        leading = self.basis.T * self.scale * excess[:, None]
        diagonal = F.pad(rest * self.scale, (0, 1))
        diagonal[-1] = (1 + self.damping) ** -0.5
        left = F.pad(leading, (0, 1, 0, 1))
        left[:-1, -1], left[-1, -1] = -(leading @ self.input_mean), 1
        right = F.pad(
            torch.cat([self.basis.T, -rest * (self.input_mean * self.scale)[None]]), (0, 1)
        )
        return diagonal, left, right
