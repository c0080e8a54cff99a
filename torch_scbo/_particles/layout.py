"""How a list of parameters maps to one flat vector."""

import contextlib
import itertools
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

Groups = Sequence[dict[str, Any]]
_DTYPES = (torch.float16, torch.bfloat16, torch.float32, torch.float64)


class Layout:
    """The parameters being trained, in order, and the columns that each takes in the swarm."""

    def __init__(self, params: Sequence[Tensor]) -> None:
        _check(params)
        self.params = list(params)
        self.index = {id(p): i for i, p in enumerate(params)}
        self.traits = [(p.shape, p.dtype, p.device) for p in params]
        self.sizes = [p.numel() for p in params]
        ends = list(itertools.accumulate(self.sizes))
        self.columns = [slice(end - size, end) for size, end in zip(self.sizes, ends, strict=True)]
        self.dim = ends[-1]
        self.device = params[0].device
        wide = any(p.dtype == torch.float64 for p in params)
        self.dtype = torch.float64 if wide else torch.float32
        self.is_coarse = any(p.dtype != self.dtype for p in params)

    def describes(self, params: Sequence[Tensor]) -> bool:
        return len(params) == len(self.params) and all(
            p is mine and (p.shape, p.dtype, p.device) == traits
            for p, mine, traits in zip(params, self.params, self.traits, strict=True)
        )

    def kept_from(self, old: "Layout") -> dict[int, int]:
        """The old index and the new one of each parameter whose state can be carried over."""
        before = {p: i for i, p in enumerate(old.params)}
        return {
            before[p]: i
            for i, p in enumerate(self.params)
            if p in before and old.sizes[before[p]] == self.sizes[i]
        }

    def memory_test(self) -> Callable[[Tensor], bool]:
        """Tells whether a tensor lies in the memory that the parameters have now."""
        storages = {p.untyped_storage() for p in self.params}
        return lambda t: (
            t.untyped_storage() in storages and any(_overlap(t, p) for p in self.params)
        )

    def read(self) -> Tensor:
        point = torch.cat([p.data.flatten() for p in self.params])
        return point.to(self.dtype) if self.is_coarse else point

    def write(self, point: Tensor) -> None:
        with torch.no_grad() if torch.is_grad_enabled() else contextlib.nullcontext():
            for p, part in zip(self.params, point.split_with_sizes(self.sizes), strict=True):
                p.copy_(part if p.ndim == 1 else part.view_as(p))
        torch.clear_autocast_cache()  # it holds casts of the values just replaced

    def unflatten(self, points: Tensor) -> list[Tensor]:
        """What the parameters hold after `write`, for each of some points."""
        parts = zip(self.params, points.split_with_sizes(self.sizes, -1), strict=True)
        return [part.reshape(points.shape[:-1] + p.shape).to(p.dtype) for p, part in parts]

    def rounded(self, point: Tensor) -> Tensor:
        """What `read` gives after `write(point)`."""
        return torch.cat([part.flatten().to(self.dtype) for part in self.unflatten(point)])


def trained(groups: Groups) -> list[Tensor]:
    """The parameters that a step moves. A tied one counts once."""
    params = {id(p): p for group in groups for p in group["params"]}
    return [p for p in params.values() if p.requires_grad and p.numel()]


def _overlap(a: Tensor, b: Tensor) -> bool:
    """Whether the memory spans of two strided tensors meet."""

    def span(t: Tensor) -> tuple[int, int]:
        last = sum((size - 1) * step for size, step in zip(t.shape, t.stride(), strict=True))
        first = int(t.storage_offset())
        return first * t.element_size(), (first + last + 1) * t.element_size()

    if a.untyped_storage() is not b.untyped_storage() or not (a.numel() and b.numel()):
        return False
    (a_start, a_end), (b_start, b_end) = span(a), span(b)
    return a_start < b_end and b_start < a_end


def check_parameter(p: Tensor) -> None:
    if torch.nn.parameter.is_lazy(p):
        raise ValueError("a lazy parameter has no shape yet: run one forward pass before SCBO")
    if p.is_meta:
        raise ValueError("a parameter on the meta device has no values: load them before SCBO")
    if p.layout != torch.strided:
        raise TypeError("SCBO cannot train sparse parameters; convert them with .to_dense()")
    if p.is_complex():
        raise TypeError(
            "SCBO cannot train complex parameters; store them with torch.view_as_real "
            "and use torch.view_as_complex in the forward pass"
        )
    if p.dtype not in _DTYPES:
        raise TypeError(
            f"SCBO cannot train {p.dtype} parameters; keep a floating-point parameter and "
            "round it in the forward pass, or leave this one out"
        )


def _check(params: Sequence[Tensor]) -> None:
    if not params:
        raise ValueError(
            "SCBO has nothing to train: every parameter is frozen or empty. "
            "Call requires_grad_() on those it should move, or wrap them in nn.Parameter"
        )
    devices = {str(p.device) for p in params}
    if len(devices) > 1:
        raise ValueError(
            f"SCBO keeps its swarm on one device, but the parameters are on {sorted(devices)}; "
            "move the model to one, or use one optimizer for each"
        )
    by_storage: dict[object, list[Tensor]] = {}
    for p in params:
        check_parameter(p)
        neighbours = by_storage.setdefault(p.untyped_storage(), [])
        if any(_overlap(p, other) for other in neighbours):
            raise ValueError(
                "two parameters share memory; tie them by using one Parameter in both places, "
                "as in b.weight = a.weight"
            )
        neighbours.append(p)
