"""From gradients to the next weights: preconditioned descent with polynomial-decay averaging.

    offset ← offset − rate · gradient · M⁻¹    for each group, with its preconditioner M
    θ      ← θ + lr · a · offset               a is the averaging rate
    offset ← (1 − a) · offset

The iterate θ + lr · offset takes noisy steps, and the parameters θ are its running mean.
"""

import dataclasses
import math
import statistics
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..._common.host import all_to_host, has_values
from ..._evaluation.samples.keys import WeightKey
from ..._particles.layout import Layout
from ..method import Step
from . import layer_state, matrices
from .descent import Descent
from .groups import Group, Signal
from .layer_state import Agreement, LayerState
from .step_size import StepSize

_CLIP = 2.0  # the longest move, in usual ones, as in Adafactor. A spike would set off further ones.


def iterate(descent: Descent, layout: Layout, now: Step) -> Tensor:
    return descent.consensus + _times_lr(descent.offset, layout, now)


def projected(descent: Descent, change: Tensor, layout: Layout, now: Step) -> Descent:
    """After the closure has changed the iterate, as by a clamp."""
    inverse = dataclasses.replace(now, lrs=[lr and 1 / lr for lr in now.lrs])
    return dataclasses.replace(descent, offset=descent.offset + _times_lr(change, layout, inverse))


class Layer(NamedTuple):
    """All that the update knows of a group."""

    group: Group
    state: LayerState
    statistics: list[Tensor]

    @property
    def tensors(self) -> list[Tensor]:
        """Those that depend on the batch."""
        optional = [] if self.group.stiffness is None else [self.group.stiffness]
        return [self.group.gradient, *optional, *self.statistics]


def observed(descent: Descent, groups: Iterable[Group], generator: torch.Generator) -> list[Layer]:
    layers = []
    for group in groups:
        state = descent.layers.get(group.key) or layer_state.first(group, generator)
        layers.append(Layer(group, state, layer_state.statistics(state, group, generator)))
    return layers


class Proposal(NamedTuple):
    """A layer's move. It refers neither to the trace nor to the gradient, as both are large."""

    key: WeightKey
    change: Tensor
    move: layer_state.Move
    signal: Signal


def propose(
    layer: Layer, signal: Signal, step_size: StepSize, now: Step, generator: torch.Generator
) -> Proposal:
    group = layer.group
    # A layer on a plateau has nothing to lose, and needs neither warming up nor clipping.
    warm_up = 1.0 if signal.is_on_plateau else step_size.warm_up
    size = step_size.at(now.number, warm_up)
    change, move = layer_state.move(
        *layer_state.refreshed(layer.state, group, layer.statistics, generator),
        group.gradient,
        group.stiffness,
        step_size=size,
        headroom=signal.headroom / warm_up,  # using it up spoils nothing, even in a cold run
        momentum=max(now.momenta[group.key.tensors[0]], step_size.momentum),
        longest=math.inf if signal.is_on_plateau else _CLIP,
    )
    may_be_zero = group.inputs and not layer.state.norm and has_values(change)
    if may_be_zero and not (group.gradient.any() or group.weights().any()):
        # Layers of zeros hide each other's gradients, until something breaks the symmetry.
        change = size * layer_state.typical_weights(group, generator)
    return Proposal(group.key, change, move, signal)


def step(descent: Descent, proposals: Sequence[Proposal], layout: Layout, now: Step) -> Descent:
    offset = descent.offset.clone()
    for key, change, _, _ in proposals:
        for index, part in matrices.split(key, change, layout):
            offset[layout.columns[index]].view(part.shape).add_(part)
    signals = [proposal.signal for proposal in proposals]
    is_fresh = any(signal.headroom for signal in signals)
    rate = descent.step_size.averaging_rate(now.number, is_fresh)
    consensus = descent.consensus.add(_times_lr(offset, layout, now), alpha=rate)
    offset *= 1 - rate

    total, *numbers = all_to_host([consensus.sum(), *(p.move.numbers for p in proposals)])
    if not math.isfinite(total):
        raise FloatingPointError(
            "the weights have diverged, so the step was undone; "
            "check that the loss is bounded below, and that its scale suits the dtype"
        )
    states, agreements = dict(descent.layers), []
    for proposal, read in zip(proposals, numbers, strict=True):
        states[proposal.key], agreement = proposal.move.settled(read.tolist())
        agreements.append(agreement)
    step_size = _adapted(descent.step_size, agreements, signals, now)
    return dataclasses.replace(
        descent, consensus=consensus, offset=offset, step_size=step_size, layers=states
    )


def _adapted(
    step_size: StepSize, agreements: Sequence[Agreement], signals: Sequence[Signal], now: Step
) -> StepSize:
    # Noise shrinks a cosine, and would keep a run cold. So would many poorly measured layers.
    cosines = [a.with_path * s.noise**0.25 for a, s in zip(agreements, signals, strict=True)]
    votes = [signal.coverage**2 for signal in signals]
    return step_size.adapted(
        statistics.fmean(cosines, votes) if any(votes) else 0.0,
        sum(a.with_last for a in agreements) / (sum(a.power for a in agreements) or math.inf),
        trust=min(1.0, max(now.lrs)),
        number=now.number,
    )


def _times_lr(vector: Tensor, layout: Layout, now: Step) -> Tensor:
    if set(now.lrs) == {1}:
        return vector
    parts = zip(vector.split_with_sizes(layout.sizes), now.lrs, strict=True)
    return torch.cat([part * lr for part, lr in parts])
