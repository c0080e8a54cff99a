"""Sets the smallest weights to exactly 0, as far as that lowers the exact objective."""

import functools
import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import torch
from torch import Tensor

from ._common.generators import Generators
from ._common.modes import FunctionMode
from ._evaluation.closure import Closure, Replay, Traits
from ._evaluation.probe import watch
from ._evaluation.results import LossPerSample
from ._particles.layout import Layout
from ._smoothing.losses import penalty_sum

_REFINED = 4  # of the largest tensors, which get a threshold of their own


@torch.no_grad()
def sparsify(params: Tensor | Iterable[Tensor], closure: Callable[[], Any]) -> int:
    """Set the smallest weights to exactly 0, as far as that lowers `closure()`.

    Under a penalty with p ≤ 1, training leaves many weights near 0, and zeroing those lowers the
    objective. This searches for the best threshold. The groups of an `lp_penalty` go together.

    It never raises the objective, and changes nothing if the closure raises. It calls the closure
    about 40 times for one tensor of 100,000 weights, and up to six times as often for several.
    Dropout is replayed, and BatchNorm's statistics stay as they were.

    Args:
        params: the tensors that may be changed.
        closure: gives the exact objective, with `mu=0` and always on the same data.

    Returns:
        How many of the weights are 0 afterwards.

    Examples:
        >>> weights = torch.tensor([1.0, 0.001, -0.002])
        >>> sparsify(weights, lambda: (weights.sum() - 1) ** 2 + 0.1 * weights.abs().sum())
        2
        >>> weights
        tensor([1., 0., 0.])
    """
    layout = Layout([params] if isinstance(params, Tensor) else list(dict.fromkeys(params)))
    point, generators = layout.read(), Generators(0, layout.device)
    # Every call meets the same dropout, and none changes BatchNorm's statistics.
    with Replay(Closure(closure), LossPerSample(), Traits(), generators, 0, ()) as replay:

        def objective(zeroed: Tensor) -> float:
            layout.write(point.masked_fill(zeroed, 0))
            return float(replay.call().mean())

        try:
            watch(replay, layout, groups := _GroupSizes(layout))
            zeroed = _best_zeros(objective, groups.of_weights(), layout)
        finally:
            layout.write(point)
            replay.restore()
    layout.write(point.masked_fill_(zeroed, 0))
    return int((point == 0).sum())


class _GroupSizes(FunctionMode):
    """Learns from the closure's penalties which weights belong together."""

    def __init__(self, layout: Layout) -> None:
        super().__init__()
        self._layout, self._sizes = layout, dict[int, Tensor]()

    def intercept(self, func: Any, args: Sequence[Any], kwargs: dict[str, Any]) -> Any:
        for tensor in args[0] if func is penalty_sum else ():
            size = args[1].sizes(tensor.to(self._layout.dtype)).abs()
            self._sizes[id(tensor)] = size.minimum(self._sizes.get(id(tensor), size))
        return func(*args, **kwargs)

    def of_weights(self) -> list[Tensor]:
        """For each tensor, the size of each weight's smallest group, or else its own."""
        sizes = (self._sizes.get(id(p), p.abs()).expand_as(p) for p in self._layout.params)
        return [size.flatten().to(self._layout.dtype) for size in sizes]


def _best_zeros(
    objective: Callable[[Tensor], float], sizes: list[Tensor], layout: Layout
) -> Tensor:
    """One threshold for all tensors, as they are or at a common scale; then one for a few alone."""
    plain = torch.cat(sizes)
    zeroed = torch.zeros_like(plain, dtype=torch.bool)
    if not math.isfinite(first := objective(zeroed)):
        raise ValueError(f"sparsify needs a finite objective, but the closure returned {first}")
    searches, lowest = [(slice(None), plain)], first
    if len(sizes) > 1:
        searches.append((slice(None), torch.cat([(s / s.max()).nan_to_num() for s in sizes])))
        largest = sorted(range(len(sizes)), key=lambda index: -layout.sizes[index])[:_REFINED]
        searches += [(layout.columns[index], sizes[index]) for index in largest]
    # Zeroing a tiny weight may change the objective by rounding alone.
    slack = 4 * torch.finfo(layout.dtype).eps * abs(first)
    for columns, keys in searches:
        candidate = functools.partial(_with_part, zeroed, columns, keys)
        threshold, value = _best_threshold(objective, candidate, keys, slack, first)
        is_sparser = candidate(threshold).sum() > zeroed.sum()
        if value < lowest - slack or (value <= min(lowest + slack, first) and is_sparser):
            zeroed, lowest = candidate(threshold), value
    return zeroed


def _with_part(zeroed: Tensor, columns: slice, sizes: Tensor, threshold: float) -> Tensor:
    zeroed = zeroed.clone()
    zeroed[columns] = sizes <= threshold
    return zeroed


def _best_threshold(
    objective: Callable[[Tensor], float],
    candidate: Callable[[float], Tensor],
    sizes: Tensor,
    slack: float,
    most: float,
) -> tuple[float, float]:
    """The highest whose objective is within `slack` of the best and at `most` that, with its value.

    A grid over the sizes' ranks is narrowed around its best point, by half for every two calls.
    """
    thresholds, values = torch.cat([sizes.new_full((1,), -1), sizes.unique()]), dict[int, float]()
    step = 2 ** max(0, len(thresholds).bit_length() - 3)
    ranks = [*range(0, len(thresholds), step), len(thresholds) - 1]
    while True:
        for rank in ranks:
            if 0 <= rank < len(thresholds) and rank not in values:
                value = objective(candidate(float(thresholds[rank])))
                values[rank] = math.inf if math.isnan(value) else value
        lowest = min(values.values())
        limit = max(lowest, min(lowest + slack, most))
        best = max(rank for rank, value in values.items() if value <= limit)
        if not (step := step // 2):
            return float(thresholds[best]), values[best]
        ranks = [best - step, best + step]
