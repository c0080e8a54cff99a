"""From slopes to the next weights.

    lead ← lead − rate · slope · M⁻¹        for each layer, with its metric M
    θ    ← θ + lr · a · lead                a is the averaging rate
    lead ← (1 − a) · lead

The iterate θ + lr · lead takes noisy steps, and the parameters θ are its running mean.
"""

import dataclasses
import math
from collections.abc import Iterator, Mapping

import torch
from torch import Tensor

from ..._common.host import has_values
from ..._evaluation.samples.credit import Credit
from ..._evaluation.samples.survey import Key
from ..._particles.layout import Layout
from ..method import Step
from ..scales import tensor_sizes
from . import fit
from .fit import Fit
from .lesson import Lesson
from .metrics import Covariance, Diagonal, Mean, Metric
from .pace import width_factors
from .search import Search
from .spread import Spread


def iterate(search: Search, layout: Layout, now: Step) -> Tensor:
    return search.consensus + _times_lr(search.lead, layout, now)


def adapt(search: Search, credit: Credit, lesson: Lesson, now: Step) -> Search:
    """The search with its new spreads and findings."""
    best, worst = min(lesson.best, search.best), max(lesson.worst, search.worst)
    solved = lesson.reached - best < 1e-6 * (worst - best)
    spreads = {
        key: spread
        for key, spread in search.spreads.items()
        if key in credit.layers or key not in credit.survey.layers
    }
    for key, seen in lesson.evidence.items():
        if key.kind != "penalty":
            spreads[key] = spreads.get(key, Spread(seen.size)).adapted(
                seen, solved, search.pace.length(now.number, lesson.noise[key])
            )
    baselines = {key: tuple(value.tolist()) for key, value in lesson.baselines.items()}
    return dataclasses.replace(
        search,
        spreads=spreads,
        baselines={**search.baselines, **baselines},
        findings=credit.findings,
        best=best,
        worst=worst,
        solved=solved,
    )


def move(
    search: Search,
    credit: Credit,
    lesson: Lesson,
    now: Step,
    mean: Mean,
    generator: torch.Generator,
) -> Search:
    layout = credit.survey.layout
    dense = [key for key in credit.layers if key.kind != "embedding" and key.weight is not None]
    factors = width_factors({key: len(layout.params[key.tensors[0]]) for key in dense})
    lead, fits, moves = search.lead.clone(), dict(search.fits), []
    for key in _groups(credit, lesson.slopes):
        noise = lesson.noise.get(key, 1.0)
        stranded = key in lesson.evidence and lesson.evidence[key].stranded
        length = search.pace.length(now.number, noise, stranded) * factors.get(key, 1.0)
        stiff = any(index in lesson.stiffness for index in key.tensors)
        step = fit.step(
            _refreshed(fits.get(key), key, credit, mean, generator),
            mean(_matrix(key, lesson.slopes, layout)),
            mean(_matrix(key, lesson.stiffness, layout)) if stiff else None,
            length=length,
            momentum=max(now.momenta[key.tensors[0]], search.pace.momentum),
        )
        fits[key], change = step.fit, step.change
        # Noise shrinks a cosine, and would otherwise keep a run cold.
        moves.append(step._replace(with_path=step.with_path * noise**0.25))
        idle = key in credit.layers and not step.power and has_values(change)
        if idle and not _weights(key, credit).any():
            # Layers of zeros hide each other's slopes, until something breaks the symmetry.
            change = length * _typical(key, change, credit, generator)
        widths = [layout.sizes[index] // len(change) for index in key.tensors]
        for index, part in zip(key.tensors, change.split_with_sizes(widths, 1), strict=True):
            lead[layout.columns[index]].view(part.shape).add_(part)

    pace = search.pace.adapted(
        sum(move.with_path for move in moves) / max(1, len(moves)),
        sum(move.with_last for move in moves) / (sum(move.power for move in moves) or math.inf),
        trust=min(1.0, max(now.lrs)),
        number=now.number,
    )
    rate = pace.averaging_rate(now.number)
    consensus = search.consensus.add(_times_lr(lead, layout, now), alpha=rate)
    if has_values(consensus) and not math.isfinite(consensus.sum()):
        raise FloatingPointError(
            "the weights have diverged, so the step was undone; "
            "check that the loss is bounded below, and that its scale suits the dtype"
        )
    return dataclasses.replace(
        search, consensus=consensus, lead=lead.mul_(1 - rate), pace=pace, fits=fits
    )


def _groups(credit: Credit, slopes: Mapping[int, Tensor]) -> Iterator[Key]:
    """Each tensor with a slope, once: with the first layer that it serves, or else alone."""
    left = set(slopes)
    for key in credit.layers:
        if key.weight is not None and left.issuperset(key.tensors):
            left.difference_update(key.tensors)
            yield key
    yield from (Key("weights", index) for index in sorted(left))


def _matrix(key: Key, flat: Mapping[int, Tensor], layout: Layout) -> Tensor:
    """A group's tensors side by side, with a row for each output; zeros for one that is missing."""
    rows = 1 if key.kind == "weights" else len(layout.params[key.tensors[0]])
    like = next(iter(flat.values()))
    parts = [flat[i] if i in flat else like.new_zeros(layout.sizes[i]) for i in key.tensors]
    return torch.cat([part.view(rows, -1) for part in parts], 1)


def _weights(key: Key, credit: Credit) -> Tensor:
    layout, centre = credit.survey.layout, credit.survey.centre
    return _matrix(key, {index: centre[layout.columns[index]] for index in key.tensors}, layout)


def _refreshed(
    old: Fit | None, key: Key, credit: Credit, mean: Mean, generator: torch.Generator
) -> Fit:
    if old and not old.is_due():
        return old
    weights = _weights(key, credit)
    new = old or _first_fit(key, weights, generator)
    new = new.measured(_observed(new, key, credit, mean, generator), weights)
    return new if old else new.started(_typical(key, weights, credit, generator))


def _first_fit(key: Key, weights: Tensor, generator: torch.Generator) -> Fit:
    metric: Metric
    if key.kind in ("weights", "embedding"):
        metric = Diagonal(weights.new_ones(len(weights), 1))
    else:
        metric = Covariance.start(weights.shape[1] - (key.bias is not None), weights, generator)
    zero = torch.zeros_like(weights)
    return Fit(metric, zero, zero, zero)


def _typical(key: Key, like: Tensor, credit: Credit, generator: torch.Generator) -> Tensor:
    """Random weights of the size that this model suggests for a group."""
    size = tensor_sizes(credit.survey.layout, credit.survey.centre)[key.tensors[0]]
    return torch.empty_like(like).normal_(generator=generator).mul_(size)


def _observed(old: Fit, key: Key, credit: Credit, mean: Mean, generator: torch.Generator) -> Metric:
    if key not in credit.layers:
        return old.metric
    parts = [call.layer.features.flatten(0, 1) for _, call, _ in credit.calls(key)]
    inputs = parts[0] if len(parts) == 1 else torch.cat(parts)
    if isinstance(old.metric, Diagonal):
        return old.metric.observed(inputs, old.count, mean)
    return old.metric.observed(
        inputs, key.bias is not None, len(old.last), old.count, mean, generator
    )


def _times_lr(vector: Tensor, layout: Layout, now: Step) -> Tensor:
    if set(now.lrs) == {1}:
        return vector
    parts = zip(vector.split_with_sizes(layout.sizes), now.lrs, strict=True)
    return torch.cat([part * lr for part, lr in parts])
