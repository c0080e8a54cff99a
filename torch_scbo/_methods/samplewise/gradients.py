"""From the particles' losses to the gradient in whatever they shifted.

For shifts u of mean 0 and spread s, a sample's consensus c = Σᵢ softmax(−β ℓⁱ)ᵢ uⁱ gives the
gradient −c / (β s²) of its smoothed loss. For a mild β this is the estimate of evolution
strategies.
"""

import dataclasses
from collections.abc import Mapping, Sequence

import numpy as np
import torch
from torch import Tensor

from ..._common.host import to_device
from .. import consensus
from ..base import Outcome
from . import perturbations
from .credit import Credit
from .perturbations import Perturbations, Response
from .shifts import Shift
from .tape import Key, LayerKey, PenaltyKey, TensorKey, Value

_NEARLY_ALL = 0.97


@dataclasses.dataclass(frozen=True)
class Estimate:
    derivatives: dict[Key, np.ndarray]  # of each sample's loss, along each column of the shifts
    responses: dict[Key, Response]
    outcome: Outcome
    best: float
    worst: float
    reached: float  # the loss that nearly all samples are at or below

    def is_on_plateau(self, index: int, credit: Credit) -> bool:
        keys = self.responses.keys() & credit.servers.get(index, {TensorKey(index)})
        return any(self.responses[key].is_on_plateau for key in keys)

    def numbers(self) -> np.ndarray:
        """Those on which ranks must agree."""
        levels = [self.best, self.worst, self.reached, self.outcome.loss, self.outcome.beta]
        return np.concatenate([levels, self.outcome.losses, *self.responses.values()])

    def with_numbers(self, numbers: np.ndarray) -> "Estimate":
        levels, losses, rest = np.split(numbers, [5, 5 + len(self.outcome.losses)])
        best, worst, reached, loss, beta = levels.tolist()
        outcome = dataclasses.replace(self.outcome, loss=loss, beta=beta, losses=losses)
        rows = map(Response._make, rest.reshape(-1, len(Response._fields)).tolist())
        responses = dict(zip(self.responses, rows, strict=True))
        return Estimate(self.derivatives, responses, outcome, best, worst, reached)


def estimate(
    credit: Credit,
    shifted: Perturbations,
    losses: np.ndarray,
    unshifted: np.ndarray,
    beta: float | None,
    unit: float,
) -> Estimate:
    """From the (particle, sample) `losses`, and the `unshifted` ones, in units of `unit`."""
    precision = max(torch.finfo(t.dtype).eps for t in (credit.losses.traced, credit.point))
    if not np.isfinite(losses).all():
        losses = consensus.with_failures_worst(*map(torch.from_numpy, (losses, unshifted))).numpy()
    losses = losses if shifted.blocks else unshifted[None]
    weights, betas = np.full(len(losses), 0.0 if shifted.blocks else 1.0), []
    derivatives, responses = {}, {}
    for block in shifted.blocks:
        key, own = block.key, losses[block.particles]
        size, scale = shifted.spreads[key], shifted.scales[key]
        responses[key] = Response.of(block, own, unshifted, size, scale, precision)
        found = block.weigh(own if isinstance(key, LayerKey) else own.mean(1, keepdims=True), beta)
        derivatives[key] = found.derivatives / unit
        weights[block.particles][: len(found.weights)] = found.weights
        betas.append(found.beta)
    loss, least_beta = float(unshifted.mean()), min(betas, default=0.0)
    return Estimate(
        derivatives,
        responses,
        Outcome(loss, losses.mean(1), weights / weights.sum(), least_beta),
        float(losses.min()),
        float(losses.max()),
        float(np.sort(unshifted)[int(_NEARLY_ALL * len(unshifted))]),
    )


# A control variate for gradients in weight space.
#
# A few pairs estimate the gradient of many weights poorly. But the commonest use of a weight
# outside
# its layer is a penalty, whose gradient is a · w + b · sign(w). Earlier steps fit a and b, and the
# pairs estimate only what is left, which keeps the estimate unbiased whatever the use is.

NONE = (0.0,) * 6  # the normal equations of a and b, as a flat 2 × 3 matrix
_MEMORY = 0.9


def _projections(weights: Tensor, shift: Shift) -> Tensor:
    """Of w and sign(w), along each column of the shifts."""
    totals = weights.new_zeros(2, shift.directions.shape[1])
    return totals.index_add_(1, shift.columns, _shapes(weights).mul_(shift.steps.sign()))


def _with_control_variate(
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


# From the gradients of layers' outputs to the parameters': the chain rule, for one layer each.


@dataclasses.dataclass(frozen=True)
class Gradients:
    """Of the mean loss: flat, and by the index of the tensor."""

    values: dict[int, Tensor] = dataclasses.field(default_factory=dict)
    stiffness: dict[int, Tensor] = dataclasses.field(default_factory=dict)  # of the penalties

    def add(self, index: int, value: Tensor, stiffness: Tensor | None = None) -> None:
        for totals, part in ((self.values, value), (self.stiffness, stiffness)):
            if part is not None:
                totals[index] = totals[index] + part if index in totals else part


def projections(credit: Credit, shifted: Perturbations) -> dict[Key, Tensor]:
    """What the control variates need of the shifts."""
    return {
        key: _projections(credit.point[credit.layout.columns[key.index]], shift)
        for (key, _), shift in shifted.shifts.items()
        if isinstance(key, TensorKey)
    }


def of_parameters(
    credit: Credit,
    shifted: Perturbations,
    derivatives: Mapping[Key, np.ndarray],
    projections: Mapping[Key, np.ndarray],
    equations: Mapping[Key, Sequence[float]],
    decays: Sequence[float],
) -> tuple[Gradients, dict[Key, np.ndarray]]:
    """Also gives the next `equations` of the control variates."""
    gradients = Gradients()
    following: dict[Key, np.ndarray] = {}
    of_outputs: dict[Value, Tensor] = {}
    weights = credit.point.split(credit.layout.sizes)
    for block in shifted.blocks:
        key, along = block.key, derivatives[block.key]
        if isinstance(key, LayerKey):
            measured = to_device(along / (len(along) * block.chance), credit.point)
            for number, (_, output, rows, *_) in enumerate(credit.sites[key]):
                shift, spread = shifted.shifts[key, number], shifted.spreads[key]
                gradient = perturbations.output_gradient(shift, measured, rows.axis, spread)
                of_outputs[output] = gradient.reshape(output.shape)
            continue
        shift, along = shifted.shifts[key, 0], along[0] / shifted.spreads[key]
        if isinstance(key, PenaltyKey):  # the pairs find its coefficient; its gradient is known
            penalty, tensors, _ = credit.penalties[key.number]
            measured = to_device(along / block.chance, shift.steps)[shift.columns.view(1)]
            for index in tensors:
                shaped = weights[index].view(credit.layout.params[index].shape)
                stiffness = penalty.stiffness(shaped).flatten() * (measured * shift.steps.sign())
                gradients.add(index, stiffness * weights[index], stiffness)
        else:
            old = equations.get(key, NONE)
            value, following[key] = _with_control_variate(
                weights[key.index], shift, projections[key], along, old
            )
            gradients.add(key.index, value.div_(block.chance))
    for index, value in credit.chain_rule(of_outputs).items():
        gradients.add(index, value.flatten())
    for index, decay in enumerate(decays):
        if decay:
            gradients.add(index, weights[index] * decay, torch.full_like(weights[index], decay))
    return gradients, following
