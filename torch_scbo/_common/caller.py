"""Finds the user's own code among the frames of a call."""

import sys
import traceback
import warnings
from collections.abc import Iterable, Iterator
from types import FrameType

_NOT_THE_USER = {
    *("torch_scbo", "torch", "numpy", "contextlib", "copy", "functools"),
    *("lightning", "pytorch_lightning", "lightning_fabric", "accelerate", "skorch", "transformers"),
}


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
    warnings.warn(message, stacklevel=next(users, 1))


def line(error: BaseException | None = None) -> str:
    """Names the user's line that is running now, or the last that `error` passed through."""
    trace: Iterable[tuple[FrameType, int]] = ((frame, frame.f_lineno) for frame in frames())
    if error is not None:
        trace = reversed(list(traceback.walk_tb(error.__traceback__)))
    for frame, number in trace:
        if is_users(frame):
            return f" at {frame.f_code.co_filename}:{number}"
    return ""
