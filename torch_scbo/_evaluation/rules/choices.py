"""Decisions that depend on each particle's values."""

from typing import Any

from torch import Tensor

from ..._common.caller import frames, package
from ..._common.host import has_values
from ..batching import is_batched, unwrap, wrap


def truth(condition: Tensor) -> Any:
    """Torch's observers check their inputs, and as a rule all particles pass."""
    if not (is_batched(condition) and condition.numel() == 1 and has_values(unwrap(condition))):
        return NotImplemented
    asker = next(frame for frame in frames() if package(frame) != "torch_scbo")
    answers = set(unwrap(condition).bool().flatten().tolist()) if package(asker) == "torch" else ()
    return next(iter(answers)) if len(answers) == 1 else NotImplemented


def multinomial(input: Tensor, num_samples: int, replacement: bool = False, **options: Any) -> Any:
    """As torch draws: the largest odds over exponential numbers, which the particles share."""
    if not is_batched(input) or options or (replacement and num_samples > 1):
        return NotImplemented
    odds = unwrap(input)
    if has_values(odds) and not ((odds >= 0).all() & odds.isfinite().all() & odds.any(-1).all()):
        return NotImplemented
    races = odds / odds.new_empty(input.shape).exponential_()
    return wrap(
        races.argmax(-1, keepdim=True) if num_samples == 1 else races.topk(num_samples).indices
    )
