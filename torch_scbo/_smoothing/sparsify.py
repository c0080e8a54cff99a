"""Sets the smallest weights to exactly 0, as far as that lowers the exact objective."""

import contextlib
import functools
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from .._closures.probe import watch
from .._closures.replay import Closure, LossPerSample, Replay, Traits
from .._common.modes import FunctionMode
from .._common.seeds import Generators
from .._particles.layout import Layout
from .losses import penalty_sum

_REFINED = 4  # of the largest tensors, which get a threshold of their own
_RECOMPUTED = (
    "sparsify cannot change a tensor that the closure computes anew or never reads, such as the "
    "weight of a pruned or weight-normed layer. Pass the parameter that it is computed from, or "
    "first make it one, with prune.remove or parametrize.remove_parametrizations."
)


@torch.no_grad()
def sparsify(
    params: Tensor | Iterable[Tensor | tuple[str, Tensor]], closure: Callable[[], Any]
) -> int:
    """Set the smallest weights to exactly 0, as far as that lowers `closure()`.

    Under a penalty with p ≤ 1, training leaves many weights near 0, and zeroing those lowers the
    objective. This searches for the best threshold. The groups of an `lp_penalty` go together,
    and weights that the closure does not depend on stay.

    It never raises the objective, and changes nothing if the closure raises. It calls the closure
    about 40 times for one tensor of 100,000 weights, and up to six times as often for several.
    Dropout is replayed, and BatchNorm's statistics stay as they were.

    Args:
        params: the tensors that may be changed, with or without their names.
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
    layout = Layout(_tensors(params))
    point, groups = layout.read(), _GroupSizes(layout)
    # Every call meets the same dropout, and none changes BatchNorm's statistics.
    generators = Generators(0, layout.device)
    with Replay(Closure(closure), LossPerSample(), Traits(), generators, 0, ()) as replay:

        def objective(zeroed: Tensor) -> float:
            layout.write(point.masked_fill(zeroed, 0))
            return float(replay.call().mean())

        try:
            watch(replay, layout, groups)
            if not math.isfinite(first := objective(torch.zeros_like(point, dtype=torch.bool))):
                raise ValueError(f"sparsify needs a finite objective, but the closure gave {first}")
            is_flat = _has_no_gradient(replay, layout, point, groups)
            unused = _unused(is_flat & (point != 0), lambda z: objective(z) == first, layout)
            if _is_stale(unused | (point == 0), point, layout):
                raise ValueError(_RECOMPUTED)
            sizes = groups.of_weights(point).masked_fill_(unused, math.inf)
            zeroed = _best_zeros(objective, first, sizes, layout)
        finally:
            layout.write(point)
            replay.restore()
    layout.write(point.masked_fill_(zeroed, 0))
    return int((point == 0).sum())


def _tensors(params: Tensor | Iterable[Any]) -> list[Tensor]:
    given = [params] if isinstance(params, Tensor) else params
    tensors = [item[-1] if isinstance(item, tuple) else item for item in given]
    for tensor in tensors:
        if not isinstance(tensor, Tensor):
            raise TypeError(
                "sparsify needs tensors, as from parameters() or named_parameters(), but got "
                f"{type(tensor).__name__}"
            )
        if not tensor.is_leaf and not _is_view_of_a_leaf(tensor):
            raise ValueError(_RECOMPUTED)
    return list(dict.fromkeys(tensors))


def _is_view_of_a_leaf(tensor: Tensor) -> bool:
    node: Any = tensor.grad_fn
    while node is not None and node.next_functions:
        node = node.next_functions[0][0]
    leaf = getattr(node, "variable", None)
    return leaf is not None and leaf.untyped_storage() is tensor.untyped_storage()


def _is_stale(is_unused: Tensor, point: Tensor, layout: Layout) -> bool:
    """As a weight that was recomputed without gradients is."""
    is_own = any(isinstance(p, torch.nn.Parameter) for p in layout.params)
    return not is_own and bool(point.any() and is_unused.all())


def _has_no_gradient(
    replay: Replay, layout: Layout, point: Tensor, groups: "_GroupSizes"
) -> Tensor:
    """For each weight. It is taken at half the weights, since at an optimum all terms cancel."""
    closure, params = replay.closure, layout.params
    gradients, frozen = [torch.zeros_like(point)], [p for p in params if not p.requires_grad]

    @torch.enable_grad()
    def differentiated() -> Tensor:
        loss = closure.quiet().sum()
        parts = torch.autograd.grad(loss, params, materialize_grads=True)
        gradients[0] = torch.cat([part.to_dense().flatten() for part in parts])
        return loss.detach()

    layout.write(point / 2)
    replay.closure, groups.factor = Closure(differentiated), 2.0
    try:
        with contextlib.suppress(Exception):  # the closure need not allow gradients
            for p in frozen:
                p.requires_grad_()
            watch(replay, layout, groups)
    finally:
        replay.closure = closure
        for p in frozen:
            p.requires_grad_(False)
    return gradients[0] == 0


def _unused(suspects: Tensor, is_harmless: Callable[[Tensor], bool], layout: Layout) -> Tensor:
    """The `suspects` of each tensor, if zeroing them leaves the objective exactly as it is."""
    if not suspects.any() or is_harmless(suspects):
        return suspects
    unused = torch.zeros_like(suspects)
    for columns in layout.columns:
        own = torch.zeros_like(suspects)
        own[columns] = suspects[columns]
        if own.any() and is_harmless(own):
            unused |= own
    return unused


class _GroupSizes(FunctionMode):
    """Learns from the closure's penalties which weights belong together."""

    def __init__(self, layout: Layout) -> None:
        super().__init__()
        self.factor = 1.0  # by which the true weights exceed those of this call
        self._layout, self._sizes = layout, dict[int, Tensor]()

    def intercept(self, func: Any, args: Sequence[Any], kwargs: dict[str, Any]) -> Any:
        for tensor in args[0] if func is penalty_sum else ():
            sizes = args[1].sizes(tensor.detach().to(self._layout.dtype)).abs() * self.factor
            for index, own in self._by_parameter(tensor, sizes.expand_as(tensor)):
                self._sizes[index] = own.fmin(self._sizes.get(index, own))
        return func(*args, **kwargs)

    def _by_parameter(self, tensor: Tensor, sizes: Tensor) -> Iterator[tuple[int, Tensor]]:
        """The sizes of the weights that `tensor` views or copies, with NaN for the others."""
        params, memory = self._layout.params, tensor.untyped_storage()
        if viewed := [i for i, p in enumerate(params) if p.untyped_storage() is memory]:
            shadow = sizes.new_full((memory.nbytes() // tensor.itemsize,), math.nan)
            _laid_out_as(tensor, shadow).copy_(sizes)
            yield from ((index, _laid_out_as(params[index], shadow)) for index in viewed)
        elif tensor.requires_grad and all(p.requires_grad for p in params):
            uses, pulled = (
                torch.autograd.grad(tensor, params, weights, retain_graph=True, allow_unused=True)
                for weights in (torch.ones_like(sizes), sizes)
            )
            for index, (count, own) in enumerate(zip(uses, pulled, strict=True)):
                if count is not None:
                    yield index, own.where(count == 1, math.nan)

    def of_weights(self, point: Tensor) -> Tensor:
        """The size of each weight's smallest group, or else its own."""
        sizes = point.abs()
        for index, own in self._sizes.items():
            columns = self._layout.columns[index]
            sizes[columns] = own.flatten().where(~own.flatten().isnan(), sizes[columns])
        return sizes


def _laid_out_as(tensor: Tensor, memory: Tensor) -> Tensor:
    return memory.as_strided(tensor.shape, tensor.stride(), tensor.storage_offset())


def _best_zeros(
    objective: Callable[[Tensor], float], first: float, plain: Tensor, layout: Layout
) -> Tensor:
    """One threshold for all tensors, as they are or at a common scale; then one for a few alone.

    `plain` has the weights' sizes, and is infinite for those that must stay.
    """
    zeroed, sizes = torch.zeros_like(plain, dtype=torch.bool), plain.split(layout.sizes)
    searches, lowest = [(slice(None), plain)], first
    if len(sizes) > 1:
        scaled = (s / s.nan_to_num(posinf=0).max().clamp(min=1e-30) for s in sizes)
        searches.append((slice(None), torch.cat([*scaled])))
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
    thresholds, values = (
        torch.cat([sizes.new_full((1,), -1), sizes[sizes.isfinite()].unique()]),
        dict[int, float](),
    )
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
