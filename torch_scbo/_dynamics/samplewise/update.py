"""From gradients to the next weights: preconditioned descent with polynomial-decay averaging.

    offset ← offset + change             for each matrix, by the chain of stages in `propose`
    θ      ← θ + lr · a · offset         a is the averaging rate
    offset ← (1 − a) · offset

The iterate θ + lr · offset takes noisy steps, and the parameters θ are its running mean.
"""

import dataclasses
import math
import statistics
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..._common.host import all_to_host, has_values
from ..._particles.layout import Layout
from ..method import Step
from . import stages
from .descent import Descent
from .estimate import Signal
from .matrices import Matrix, MatrixKey
from .stages import Agreement, MatrixState
from .step_size import StepSize

_CLIP = 2.0  # the longest move, in usual ones, as in Adafactor. A spike would set off further ones.


def iterate(descent: Descent, layout: Layout, now: Step) -> Tensor:
    return descent.consensus + _times_lr(descent.offset, layout, now)


def projected(descent: Descent, change: Tensor, layout: Layout, now: Step) -> Descent:
    """After the closure has changed the iterate, as by a clamp."""
    inverse = dataclasses.replace(now, lrs=[lr and 1 / lr for lr in now.lrs])
    return dataclasses.replace(descent, offset=descent.offset + _times_lr(change, layout, inverse))


class Proposal(NamedTuple):
    """A matrix's move. It refers neither to the trace nor to the gradient, as both are large."""

    key: MatrixKey
    change: Tensor
    state: MatrixState
    products: Tensor
    signal: Signal


def propose(
    matrix: Matrix,
    state: MatrixState,
    signal: Signal,
    step_size: StepSize,
    now: Step,
    generator: torch.Generator,
) -> Proposal:
    # A layer on a plateau has nothing to lose, and needs neither warming up nor clipping.
    warm_up, longest = (1.0, math.inf) if signal.is_on_plateau else (step_size.warm_up, _CLIP)
    size, gradient = step_size.at(now.number, warm_up), matrix.gradient
    # Using up headroom spoils nothing, even in a cold run.
    headroom = signal.headroom * len(gradient) ** 0.5 / warm_up
    length = (stages.size_of(matrix, state) + headroom) * size
    momentum = max(now.momenta[matrix.key.weight], step_size.momentum)
    share = None if matrix.stiffness is None else stages.shortening(matrix.stiffness, state)

    gradient = state.preconditioner.whiten(gradient if share is None else gradient * share)
    products, state = stages.compare(gradient, state)
    state = stages.normalise(gradient, length, longest, state)
    velocity, state = stages.accelerate(gradient, momentum, state)
    change = state.preconditioner.unwhiten(velocity).mul_(-state.rate)
    change = change if share is None else change.mul_(share)

    if matrix.products and has_values(change) and not state.count and not state.norm:
        # Layers of zeros hide each other's gradients, until something breaks the symmetry.
        change = change if matrix.gradient.any() else size * matrix.typical_weights(generator)
    state = dataclasses.replace(state, count=state.count + 1)
    return Proposal(matrix.key, change, state, products, signal)


def step(descent: Descent, proposals: Sequence[Proposal], layout: Layout, now: Step) -> Descent:
    offset = descent.offset.clone()
    for proposal in proposals:
        for index, part in proposal.key.parts(proposal.change):
            offset[layout.columns[index]].view(part.shape).add_(part)
    signals = [proposal.signal for proposal in proposals]
    is_fresh = any(signal.headroom for signal in signals)
    rate = descent.step_size.averaging_rate(now.number, is_fresh)
    consensus = descent.consensus.add(_times_lr(offset, layout, now), alpha=rate)
    offset *= 1 - rate

    total, *read = all_to_host(
        [consensus.sum(), *(t for p in proposals for t in (p.products, p.state.rate))]
    )
    if not math.isfinite(total):
        raise FloatingPointError(
            "the weights have diverged, so the step was undone; "
            "check that the loss is bounded below, and that its scale suits the dtype"
        )
    numbers = [array.tolist() for array in read]
    agreements = list(map(Agreement.of, numbers[::2], numbers[1::2]))
    return dataclasses.replace(
        descent,
        consensus=consensus,
        offset=offset,
        step_size=_adapted(descent.step_size, agreements, signals, now),
        matrices={**descent.matrices, **{p.key: p.state for p in proposals}},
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
