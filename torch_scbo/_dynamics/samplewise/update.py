"""From gradients to the next weights: preconditioned descent with polynomial-decay averaging.

    offset ← offset + change      for each matrix, by the chain of stages in `propose`
    θ      ← θ + a · offset       a is the averaging rate
    offset ← (1 − a) · offset

The iterate θ + offset takes noisy steps, and the parameters θ are its running mean.
"""

import dataclasses
import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..._common.host import all_to_host, has_values
from ..._particles.layout import Layout
from ..method import Step
from . import stages
from .descent import Descent
from .matrices import Matrix, MatrixKey
from .stages import MatrixState, Stride
from .step_size import Agreement

_CLIP = 2.0  # the longest move, in usual ones, as in Adafactor. A spike would set off further ones.


def at_rates(descent: Descent, layout: Layout, lrs: Sequence[float]) -> Descent:
    """Where a learning rate has fallen, the iterate draws nearer to its mean in proportion."""
    pairs = zip(lrs, descent.lrs or [1.0] * len(lrs), strict=True)
    shares, offset = [new / old if new < old else 1.0 for new, old in pairs], descent.offset
    if min(shares) < 1:
        parts = zip(offset.split_with_sizes(layout.sizes), shares, strict=True)
        offset = torch.cat([part * share for part, share in parts])
    return dataclasses.replace(descent, offset=offset, lrs=list(lrs))


class Proposal(NamedTuple):
    """A matrix's move. It refers neither to the trace nor to the gradient, as both are large."""

    key: MatrixKey
    change: Tensor
    state: MatrixState
    products: Tensor


def propose(
    matrix: Matrix,
    state: MatrixState,
    is_on_plateau: bool,
    descent: Descent,
    now: Step,
    generator: torch.Generator,
) -> Proposal:
    pace, metric, index = descent.step_size, state.preconditioner, matrix.key.weight
    # A layer on a plateau has nothing to lose, and needs neither warming up nor clipping.
    warm_up, longest = (1.0, math.inf) if is_on_plateau else (pace.warm_up, _CLIP)
    lrs = [now.lrs[i] for i in matrix.key.tensors]
    # A step's noise partly cancels over a layer's units, so a narrow one takes shorter steps.
    size = max(lrs) * pace.full * warm_up * matrix.width**0.5
    stride = Stride(size * stages.size_of(matrix, state), longest, pace.age)
    held = None if descent.held is None else matrix.part_of(descent.held).sign_()

    freedom = stages.freedom(matrix.stiffness, held, state)
    free = metric.whiten(matrix.gradient if freedom is None else matrix.gradient * freedom)
    free = stages.slow_down(free, [math.sqrt(lr) for lr in lrs], state)
    whole = free if held is None else free + metric.whiten(matrix.gradient * held)
    products, state = stages.compare(whole, free, state)
    state = stages.normalise(free, stride, state)
    velocity, state = stages.accelerate(free, max(now.momenta[index], pace.momentum), state)
    change = metric.unwhiten(stages.slow_down(velocity, lrs, state)).mul_(-state.rate)
    change = change if freedom is None else change.mul_(freedom)
    if held is not None:
        push, state = stages.push_held(matrix.gradient, held, stride, state)
        change += push if len(set(lrs)) == 1 else push * (lrs[0] / max(lrs))

    is_zero = matrix.products and not state.count and has_values(change) and not state.norm
    if is_zero and not matrix.gradient.any():
        # Layers of zeros hide each other's gradients, until something breaks the symmetry.
        change = size * matrix.typical_weights(generator)
    state = dataclasses.replace(state, count=state.count + 1)
    return Proposal(matrix.key, change, state, products)


def step(descent: Descent, proposals: Sequence[Proposal], layout: Layout) -> tuple[Descent, float]:
    """Also gives the norm that the parameters had."""
    offset = descent.offset.clone()
    for proposal in proposals:
        for index, part in proposal.key.parts(proposal.change):
            offset[layout.columns[index]].view(part.shape).add_(part)
    rate = descent.step_size.averaging_rate
    consensus = descent.consensus.add(offset, alpha=rate)
    offset *= 1 - rate
    held = None if descent.held is None else (descent.held - 1).clamp_(min=0)

    totals = [consensus.sum(), descent.consensus @ descent.consensus]
    totals.append(offset[:0] if held is None else held.max())
    numbers = [torch.cat([p.products, p.state.rate[None]]) for p in proposals]
    total, square, is_held, *read = all_to_host([*totals, *numbers])
    if not math.isfinite(total):
        raise FloatingPointError(
            "the weights have diverged, so the step was undone; "
            "check that the loss is bounded below, and that its scale suits the dtype"
        )
    lrs = [max(descent.lrs[index] for index in p.key.tensors) for p in proposals]
    agreements = [Agreement.of(row.tolist(), lr) for row, lr in zip(read, lrs, strict=True)]
    following = dataclasses.replace(
        descent,
        consensus=consensus,
        offset=offset,
        held=held if is_held.any() else None,
        step_size=descent.step_size.adapted(agreements),
        matrices={**descent.matrices, **{p.key: p.state for p in proposals}},
    )
    return following, math.sqrt(square)
