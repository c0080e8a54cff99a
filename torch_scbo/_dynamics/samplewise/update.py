"""From gradients to the next weights: preconditioned descent with polynomial-decay averaging.

    offset ← offset − rate · gradient · M⁻¹    for each group, with its preconditioner M
    θ      ← θ + lr · a · offset               a is the averaging rate
    offset ← (1 − a) · offset

The iterate θ + lr · offset takes noisy steps, and the parameters θ are its running mean.
"""

import dataclasses
import math
import statistics
from collections.abc import Iterable

import torch
from torch import Tensor

from ..._common.host import has_values
from ..._particles.layout import Layout
from ..method import Step
from . import layer_state, matrices
from .descent import Descent
from .groups import Group
from .preconditioners import Mean


def iterate(descent: Descent, layout: Layout, now: Step) -> Tensor:
    return descent.consensus + _times_lr(descent.offset, layout, now)


def projected(descent: Descent, change: Tensor, layout: Layout, now: Step) -> Descent:
    """After the closure has changed the iterate, as by a clamp."""
    inverse = dataclasses.replace(now, lrs=[lr and 1 / lr for lr in now.lrs])
    return dataclasses.replace(descent, offset=descent.offset + _times_lr(change, layout, inverse))


def step(
    descent: Descent,
    groups: Iterable[Group],
    layout: Layout,
    now: Step,
    mean: Mean,
    generator: torch.Generator,
) -> Descent:
    offset, layers, moves = descent.offset.clone(), dict(descent.layers), []
    is_fresh, votes = False, []
    for group in groups:
        key, is_fresh = group.key, is_fresh or group.headroom > 0
        # A layer on a plateau has nothing to lose, and needs no warming up.
        warm_up = 1.0 if group.is_on_plateau else descent.step_size.warm_up
        size = descent.step_size.at(now.number, group.noise, warm_up) * group.width_factor
        move = layer_state.move(
            layer_state.refreshed(layers.get(key), group, mean, generator),
            group.gradient,
            group.stiffness,
            step_size=size,
            headroom=group.headroom / warm_up,  # using it up spoils nothing, even in a cold run
            momentum=max(now.momenta[key.tensors[0]], descent.step_size.momentum),
        )
        layers[key], change = move.state, move.change
        # Noise shrinks a cosine, and would otherwise keep a run cold.
        moves.append(move._replace(with_path=move.with_path * group.noise**0.25))
        votes.append(group.coverage**2)  # and so would many layers that are poorly measured
        if group.inputs and not move.power and has_values(change) and not group.weights().any():
            # Layers of zeros hide each other's gradients, until something breaks the symmetry.
            change = size * layer_state.typical_weights(group, generator)
        for index, part in matrices.split(key, change, layout):
            offset[layout.columns[index]].view(part.shape).add_(part)

    step_size = descent.step_size.adapted(
        statistics.fmean([move.with_path for move in moves], votes) if any(votes) else 0.0,
        sum(move.with_last for move in moves) / (sum(move.power for move in moves) or math.inf),
        trust=min(1.0, max(now.lrs)),
        number=now.number,
    )
    rate = step_size.averaging_rate(now.number, is_fresh)
    consensus = descent.consensus.add(_times_lr(offset, layout, now), alpha=rate)
    if has_values(consensus) and not math.isfinite(consensus.sum()):
        raise FloatingPointError(
            "the weights have diverged, so the step was undone; "
            "check that the loss is bounded below, and that its scale suits the dtype"
        )
    offset *= 1 - rate
    return dataclasses.replace(
        descent, consensus=consensus, offset=offset, step_size=step_size, layers=layers
    )


def _times_lr(vector: Tensor, layout: Layout, now: Step) -> Tensor:
    if set(now.lrs) == {1}:
        return vector
    parts = zip(vector.split_with_sizes(layout.sizes), now.lrs, strict=True)
    return torch.cat([part * lr for part, lr in parts])
