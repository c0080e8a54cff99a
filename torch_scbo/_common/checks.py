"""Argument checks that name the cause and the cure, and warnings that point at the user's line."""

import math
import numbers
import sys
import traceback
import warnings
from collections.abc import Collection, Iterable, Iterator
from types import FrameType
from typing import Any

import torch

_MOST_PARTICLES = 10**6
_NOT_THE_USER = {
    *("torch_scbo", "torch", "numpy", "contextlib", "copy", "functools"),
    *("lightning", "pytorch_lightning", "lightning_fabric", "accelerate", "skorch", "transformers"),
}


def number(name: str, value: Any, *, positive: bool = False, at_most: float = math.inf) -> float:
    """Return `value` as a finite float that is at least 0, or above it if `positive`."""
    if isinstance(value, torch.Tensor) and value.numel() == 1:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a number, got {value!r}")
    result = float(value)
    if not (math.isfinite(result) and 0 <= result <= at_most) or (positive and result == 0):
        limit = f" and at most {at_most:g}" if at_most < math.inf else ""
        raise ValueError(
            f"{name} must be finite, {'above' if positive else 'at least'} 0{limit}, got {value!r}"
        )
    return result


def integer(name: str, value: Any, *, at_least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be an integer, got {value!r}")
    if int(value) < at_least:
        raise ValueError(f"{name} must be at least {at_least}, got {value}")
    return int(value)


def particle_count(value: Any, *, at_least: int) -> int:
    """For methods that would run out of memory or time only slowly."""
    if (count := integer("num_particles", value, at_least=at_least)) > _MOST_PARTICLES:
        raise ValueError(
            f"num_particles must be at most {_MOST_PARTICLES:,}, got {count:,}; each one costs a "
            "call of your function, and a few dozen are usual"
        )
    return count


def choice(name: str, value: Any, allowed: Collection[Any]) -> None:
    if not any(isinstance(value, type(option)) and value == option for option in allowed):
        raise ValueError(f"{name} must be one of {', '.join(map(repr, allowed))}, got {value!r}")


def checkpoint_format(found: Any, newest: int, owner: str) -> None:
    if not isinstance(found, int) or found < 1:
        raise ValueError(f"this is not the state_dict() of {owner}: it has no format version")
    if found > newest:
        raise ValueError(
            f"the checkpoint has format {found}, and this release reads up to {newest}; "
            "upgrade torch_scbo"
        )


def exception_types(name: str, value: Any) -> tuple[type[Exception], ...]:
    types = tuple(value) if isinstance(value, tuple | list | set) else (value,)
    if not all(isinstance(kind, type) and issubclass(kind, Exception) for kind in types):
        raise TypeError(f"{name} must be exception types, such as (ValueError,); got {value!r}")
    return types


def positive_vector(name: str, value: Any, dim: int) -> torch.Tensor:
    vector = (
        value
        if torch.is_tensor(value)
        else torch.as_tensor(value, dtype=torch.float64, device="cpu")
    )
    if vector.shape != (dim,) or not ((vector > 0) & vector.isfinite()).all():
        raise ValueError(
            f"{name} must be a number, or {dim} finite numbers above 0, one for each trained "
            f"coordinate; got {vector}"
        )
    return vector.detach()


def finite_values(name: str, value: Any) -> None:
    """Of tensors and numbers in any nest of dicts and lists. A number may be infinite."""
    if isinstance(value, dict | list):
        for key, item in value.items() if isinstance(value, dict) else ((name, v) for v in value):
            finite_values(key, item)
    elif (isinstance(value, float) and math.isnan(value)) or (
        isinstance(value, torch.Tensor) and not value.isfinite().all()
    ):
        raise ValueError(f"its {name} is not finite")


class SCBOWarning(UserWarning):
    """The category of every warning that torch_scbo gives.

    Examples:
        >>> import warnings
        >>> with warnings.catch_warnings(action="ignore", category=SCBOWarning):
        ...     optimizer = SCBO([torch.nn.Parameter(torch.zeros(2))], lr=1e-3)
    """


class WarnOnce(set[str]):
    """Gives each warning, or each topic's, once."""

    def __call__(self, message: str, topic: str | None = None) -> None:
        if (topic or message) not in self:
            warn(message)
            self.add(topic or message)


def frames() -> Iterator[FrameType]:
    """From the caller outwards."""
    frame: FrameType | None = sys._getframe(1)
    while frame is not None:
        yield frame
        frame = frame.f_back


def package(frame: FrameType) -> str:
    return str(frame.f_globals.get("__name__")).partition(".")[0]


def is_users(frame: FrameType) -> bool:
    return package(frame) not in _NOT_THE_USER


def warn(message: str) -> None:
    """Warn at the user's line, however many frames of ours or a trainer's lie between."""
    users = (n for n, frame in enumerate(frames()) if is_users(frame))
    warnings.warn(message, SCBOWarning, stacklevel=next(users, 1))


def line(error: BaseException | None = None) -> str:
    """Names the user's line that is running now, or the last that `error` passed through."""
    trace: Iterable[tuple[FrameType, int]] = ((frame, frame.f_lineno) for frame in frames())
    if error is not None:
        trace = reversed(list(traceback.walk_tb(error.__traceback__)))
    for frame, number in trace:
        if is_users(frame):
            return f" at {frame.f_code.co_filename}:{number}"
    return ""
