"""From the particles' losses to the gradient in whatever they shifted, and on to the parameters.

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
from ..._particles.team import Team
from .. import consensus
from ..base import Outcome
from .credit import Credit
from .perturbations import Perturbations, Response
from .shifts import Shift
from .tape import Key, LayerKey, PenaltyKey, TensorKey, Value


@dataclasses.dataclass(frozen=True)
class Measurement:
    derivatives: dict[Key, np.ndarray]  # of each sample's loss, along each column of the shifts
    responses: dict[Key, Response]
    outcome: Outcome
    best: float
    worst: float
    reached: float  # the loss that nearly all samples are at or below

    def is_on_plateau(self, index: int, credit: Credit) -> bool:
        keys = self.responses.keys() & credit.servers.get(index, {TensorKey(index)})
        return any(self.responses[key].is_on_plateau for key in keys)

    def averaged(
        self, team: Team, tensors: Sequence[Tensor], device: torch.device
    ) -> "Measurement":
        """Over the ranks. The `tensors` are overwritten by their means in the same exchange."""
        if team.size == 1:
            return self
        levels = np.array(
            [self.best, self.worst, self.reached, self.outcome.loss, self.outcome.beta]
        )
        losses, rows = self.outcome.losses.copy(), np.array([*self.responses.values()], float)
        team.average([*map(torch.from_numpy, (levels, losses, rows)), *tensors], device)
        best, worst, reached, loss, beta = levels.tolist()
        outcome = dataclasses.replace(self.outcome, loss=loss, beta=beta, losses=losses)
        responses = dict(zip(self.responses, map(Response._make, rows.tolist()), strict=True))
        return Measurement(self.derivatives, responses, outcome, best, worst, reached)


def measured(
    credit: Credit,
    shifted: Perturbations,
    losses: np.ndarray,
    unshifted: np.ndarray,
    beta: float | None,
    loss_scale: float,
) -> Measurement:
    """From the (particle, sample) `losses`, and the `unshifted` ones."""
    eps = max(torch.finfo(t.dtype).eps for t in (credit.losses.traced, credit.trace.point))
    if not np.isfinite(losses).all():
        losses = consensus.with_failures_worst(*map(torch.from_numpy, (losses, unshifted))).numpy()
    losses = losses if shifted.blocks else unshifted[None]
    weights, betas = np.full(len(losses), 0.0 if shifted.blocks else 1.0), []
    derivatives, responses = {}, {}
    for block in shifted.blocks:
        key, own = block.key, losses[block.particles]
        responses[key] = Response.of(block, own, unshifted, eps)
        own = own if isinstance(key, LayerKey) else own.mean(1, keepdims=True)
        weights[block.particles][: 2 * block.pairs], along, own_beta = block.weigh(own, beta)
        derivatives[key] = along / loss_scale
        betas.append(own_beta)
    weights /= weights.sum()
    outcome = Outcome(float(unshifted.mean()), losses.mean(1), weights, min(betas, default=0.0))
    levels = losses.min(), losses.max(), np.sort(unshifted)[int(0.97 * len(unshifted))]
    return Measurement(derivatives, responses, outcome, *map(float, levels))


@dataclasses.dataclass(frozen=True)
class Gradients:
    """Of the mean loss: flat, and by the index of the tensor."""

    values: dict[int, Tensor] = dataclasses.field(default_factory=dict)
    stiffness: dict[int, Tensor] = dataclasses.field(default_factory=dict)  # of the penalties

    def add(self, index: int, value: Tensor, stiffness: Tensor | None = None) -> None:
        for totals, part in ((self.values, value), (self.stiffness, stiffness)):
            if part is not None:
                totals[index] = totals[index] + part if index in totals else part


def of_parameters(
    credit: Credit,
    shifted: Perturbations,
    derivatives: Mapping[Key, np.ndarray],
    projections: Mapping[Key, np.ndarray],
    equations: Mapping[Key, Sequence[float]],
    decays: Sequence[float],
) -> tuple[Gradients, dict[Key, np.ndarray]]:
    """Also gives the next `equations` of the control variates."""
    gradients, following, of_outputs = Gradients(), dict[Key, np.ndarray](), dict[Value, Tensor]()
    weights = credit.trace.point.split(credit.layout.sizes)
    for block in shifted.blocks:
        key, along = block.key, derivatives[block.key] / block.spread
        if isinstance(key, LayerKey):
            table = to_device(along / (len(along) * block.chance), weights[0])
            for number, (_, output, rows) in enumerate(credit.sites[key]):
                shift = shifted.shifts[key, number]
                picked = table.index_select(1, shift.columns.flatten())
                picked = picked.view(len(table), *shift.columns.squeeze(rows.axis).shape)
                gradient = picked.movedim(0, rows.axis).mul_(shift.steps).div_(block.spread)
                of_outputs[output] = gradient.reshape(output.shape)
        elif isinstance(key, PenaltyKey):  # the pairs find its coefficient; its gradient is known
            shift, (penalty, tensors, _) = shifted.shifts[key, 0], credit.penalties[key.number]
            factor = to_device(along[0] / block.chance, shift.steps)[shift.columns.view(1)]
            for index in tensors:
                shaped = weights[index].view(credit.layout.params[index].shape)
                stiffness = penalty.stiffness(shaped).flatten() * (factor * shift.steps.sign())
                gradients.add(index, stiffness * weights[index], stiffness)
        else:
            old, shift = np.reshape(equations.get(key, [0.0] * 6), (2, 3)), shifted.shifts[key, 0]
            value, following[key] = _with_control_variate(
                weights[key.index], shift, projections[key], along[0], old
            )
            gradients.add(key.index, value.div_(block.chance))
    for index, value in credit.chain_rule(of_outputs).items():
        gradients.add(index, value.flatten())
    for index, decay in enumerate(decays):
        if decay:
            gradients.add(index, weights[index] * decay, torch.full_like(weights[index], decay))
    return gradients, following


def projections(credit: Credit, shifted: Perturbations) -> dict[Key, Tensor]:
    """Of w and sign(w) along each column of the shifts, for the tensors in weight space."""
    found: dict[Key, Tensor] = {}
    for (key, _), shift in shifted.shifts.items():
        if isinstance(key, TensorKey):
            basis = _basis(credit.trace.point[credit.layout.columns[key.index]])
            totals = basis.new_zeros(2, shift.directions.shape[1])
            found[key] = totals.index_add_(1, shift.columns, basis.mul_(shift.steps.sign()))
    return found


def _with_control_variate(
    weights: Tensor, shift: Shift, projected: np.ndarray, along: np.ndarray, equations: np.ndarray
) -> tuple[Tensor, np.ndarray]:
    """A gradient in weight space, and the next normal `equations` of a and b.

    A few pairs estimate the gradient of many weights poorly. But the commonest use of a weight
    outside its layer is a penalty, whose gradient is a · w + b · sign(w). Earlier steps fit a and
    b, and the pairs estimate only what is left, which is unbiased whatever the use is.
    """
    units = np.sqrt(equations.diagonal()) + 1e-300
    scaled = equations / units[:, None]
    factors = np.linalg.lstsq(scaled[:, :2] / units, scaled[:, 2], 1e-6)[0] / units
    rest = to_device(along - factors @ projected, weights)[shift.columns]
    following = 0.9 * equations + projected @ np.vstack([projected, along]).T
    fitted = to_device(factors, weights) @ _basis(weights)
    return rest.mul_(shift.steps.sign()).add_(fitted), following.flatten()


def _basis(weights: Tensor) -> Tensor:
    return torch.stack([weights, weights.sign()])
