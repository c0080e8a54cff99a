"""One arithmetic for tensors and for NumPy's arrays, which hold a small swarm on a CPU.

At that size a torch call costs several times as much as NumPy's, and all of it is overhead. Code
that takes an `Array` uses these functions, operators, and names that both libraries have.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._common.host import to_device, to_host

Array = np.ndarray | Tensor
ONE_THREAD = 2**18  # multiplications, beyond which NumPy's threads would fight with torch's


def library(array: Array) -> Any:
    return np if isinstance(array, np.ndarray) else torch


def as_tensor(array: Array) -> Tensor:
    """An array is copied: it is aligned by chance, and torch's products may round by that."""
    return torch.from_numpy(array).clone() if isinstance(array, np.ndarray) else array


def alike(values: Array, like: Array) -> Array:
    """`values` in the library of `like`, with its dtype and on its device."""
    if isinstance(like, np.ndarray):
        return np.asarray(values, like.dtype)
    return values if isinstance(values, Tensor) else to_device(values, like)


def floats(scalars: Sequence[Array]) -> list[float]:
    """With one read of the device."""
    if isinstance(scalars[0], Tensor):
        return list(to_host(torch.stack([*map(as_tensor, scalars)])).tolist())
    return list(map(float, scalars))


def copy(array: Array) -> Array:
    return array.copy() if isinstance(array, np.ndarray) else array.clone()


def product(left: Array, right: Array, out: Array | None = None) -> Array:
    """Of two matrices."""
    if isinstance(left, Tensor) or left.size * right.shape[1] <= ONE_THREAD:
        return library(left).matmul(left, right, out=out)
    result = np.asarray(as_tensor(left) @ as_tensor(right))
    return result if out is None else library(out).positive(result, out=out)


def row_squares(matrix: Array) -> Array:
    """The sum of each row's squares."""
    if isinstance(matrix, np.ndarray):
        return np.einsum("ij,ij->i", matrix, matrix)
    return torch.linalg.vector_norm(matrix, dim=1).square_()


def add_(array: Array, other: Array, times: float) -> Array:
    if isinstance(array, np.ndarray):
        return np.add(array, other * times, out=array)
    return array.add_(as_tensor(other), alpha=times)


def add_outer_(matrix: Array, left: Array, right: Array) -> None:
    if isinstance(matrix, np.ndarray):
        matrix += left[:, None] * right
    else:
        matrix.addr_(as_tensor(left), as_tensor(right))
