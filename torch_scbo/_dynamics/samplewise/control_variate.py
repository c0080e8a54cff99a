"""A control variate for gradients in weight space.

A few pairs estimate the gradient of many weights poorly. But the commonest use of a weight outside
its layer is a penalty, whose gradient is a · w + b · sign(w). Earlier steps fit a and b, and the
pairs estimate only what is left, which keeps the estimate unbiased whatever the use is.
"""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from ..._common.host import to_device, to_host
from ..._evaluation.samples.shifts import Shift

NONE = (0.0,) * 6  # the normal equations of a and b, as a flat 2 × 3 matrix
_MEMORY = 0.9


def gradient(
    weights: Tensor, shift: Shift, measured: np.ndarray, equations: Sequence[float]
) -> tuple[Tensor, np.ndarray]:
    """The gradient, and the next equations, from the derivatives `measured` along each column."""
    shapes, signs = torch.stack([weights, weights.sign()]), shift.steps.sign()
    along = to_host(shapes.new_zeros(2, len(measured)).index_add_(1, shift.columns, shapes * signs))
    old = np.reshape(equations, (2, 3))
    units = np.sqrt(old.diagonal()) + 1e-300
    factors = (
        np.linalg.lstsq(old[:, :2] / units / units[:, None], old[:, 2] / units, 1e-6)[0] / units
    )
    rest = to_device(measured - factors @ along, weights)[shift.columns]
    new = _MEMORY * old + along @ np.vstack([along, measured]).T
    return rest.mul_(signs).add_(to_device(factors, weights) @ shapes), new.flatten()
