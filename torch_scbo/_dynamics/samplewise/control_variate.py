"""A control variate for gradients in weight space.

A few pairs estimate the gradient of many weights poorly. But the commonest use of a weight outside
its layer is a penalty, whose gradient is a · w + b · sign(w). Earlier steps fit a and b, and the
pairs estimate only what is left, which keeps the estimate unbiased whatever the use is.
"""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from ..._common.host import to_device
from ..._evaluation.samples.shifts import Shift

NONE = (0.0,) * 6  # the normal equations of a and b, as a flat 2 × 3 matrix
_MEMORY = 0.9


def projections(weights: Tensor, shift: Shift) -> Tensor:
    """Of w and sign(w), along each column of the shifts."""
    totals = weights.new_zeros(2, shift.directions.shape[1])
    return totals.index_add_(1, shift.columns, _shapes(weights).mul_(shift.steps.sign()))


def gradient(
    weights: Tensor,
    shift: Shift,
    along: np.ndarray,
    measured: np.ndarray,
    equations: Sequence[float],
) -> tuple[Tensor, np.ndarray]:
    """The gradient and the next equations, from the `projections` and the measured derivatives."""
    old = np.reshape(equations, (2, 3))
    units = np.sqrt(old.diagonal()) + 1e-300
    factors = (
        np.linalg.lstsq(old[:, :2] / units / units[:, None], old[:, 2] / units, 1e-6)[0] / units
    )
    rest = to_device(measured - factors @ along, weights)[shift.columns]
    new = _MEMORY * old + along @ np.vstack([along, measured]).T
    fitted = to_device(factors, weights) @ _shapes(weights)
    return rest.mul_(shift.steps.sign()).add_(fitted), new.flatten()


def _shapes(weights: Tensor) -> Tensor:
    return torch.stack([weights, weights.sign()])
