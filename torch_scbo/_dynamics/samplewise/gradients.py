"""From the gradients of layers' outputs to the parameters': the chain rule, for one layer each."""

import dataclasses
from collections.abc import Mapping, Sequence

import numpy as np
import torch
from torch import Tensor

from ..._common.host import to_device
from ..._evaluation.samples.credit import Credit
from ..._evaluation.samples.keys import Key, LayerKey, PenaltyKey, TensorKey
from ..._evaluation.samples.tape import Value
from . import blocks, control_variate
from .perturbations import Perturbations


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
        key: control_variate.projections(credit.point[credit.layout.columns[key.index]], shift)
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
                gradient = blocks.gradient(shift, measured, rows.axis, spread)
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
            old = equations.get(key, control_variate.NONE)
            value, following[key] = control_variate.gradient(
                weights[key.index], shift, projections[key], along, old
            )
            gradients.add(key.index, value.div_(block.chance))
    for index, value in credit.chain_rule(of_outputs).items():
        gradients.add(index, value.flatten())
    for index, decay in enumerate(decays):
        if decay:
            gradients.add(index, weights[index] * decay, torch.full_like(weights[index], decay))
    return gradients, following
