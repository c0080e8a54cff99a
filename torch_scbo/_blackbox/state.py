"""What a black box remembers, and how that lies in its buffers.

Loaders expect each key of a `state_dict()` to be a buffer of a fixed shape, and `DataParallel`
keeps only what a replica writes in place. The buffers hold integers, which no cast rounds.
"""

import struct
from collections.abc import Mapping
from typing import Any, NamedTuple

from torch import Tensor

from .._common import checks, seeds
from .balance import Balance
from .spread import Spread

FORMAT = 2
_ADAPTED = 9  # numbers
_ANY_DEPTH = 64  # the most axes that a tensor can have


class State(NamedTuple):
    seed: int
    calls: int = 0  # that have estimated a gradient
    depth: int = _ANY_DEPTH  # how many leading axes may still be independent
    is_plain: bool = False  # whether one pair may serve until the next survey
    spread: Spread = Spread()


def numbers(state: State) -> dict[str, Any]:
    """For each buffer. `adapted` has the depth, the bits of the spread's floats, and a checksum."""
    *floats, balance = vars(state.spread).values()
    adapted = [
        state.depth,
        int(state.is_plain),
        *struct.unpack("6q", struct.pack("6d", *floats, *balance)),
    ]
    adapted.append(seeds.derive(state.seed, *adapted))
    return {"format": FORMAT, "seed": state.seed, "calls": state.calls, "adapted": adapted}


def of(numbers: Mapping[str, Any], rules: type[Spread]) -> State:
    depth, is_plain, *bits, _ = numbers["adapted"]
    size, scale, age, silence, *balance = struct.unpack("6d", struct.pack("6q", *bits))
    spread = rules(size, scale, age, silence, Balance(*balance))
    return State(numbers["seed"], numbers["calls"], depth, bool(is_plain), spread)


def read(buffers: Mapping[str, Any], rules: type[Spread]) -> State | None:
    """None unless the checksum holds."""
    if buffers["adapted"].is_meta:
        return None
    held: dict[str, Any] = {name: buffers[name].tolist() for name in ("seed", "calls", "adapted")}
    *adapted, checksum = held["adapted"] if buffers["adapted"].shape == (_ADAPTED,) else [None]
    return of(held, rules) if checksum == seeds.derive(held["seed"], *adapted) else None


def check(saved: Mapping[str, Tensor], prefix: str, owner: str) -> None:
    """Torch itself reports keys that are missing."""
    if prefix + "format" in saved and not saved[prefix + "format"].is_meta:
        checks.checkpoint_format(int(saved[prefix + "format"]), FORMAT, owner)
        own: dict[str, Any] = {
            name: saved.get(prefix + name) for name in ("seed", "calls", "adapted")
        }
        if None not in own.values() and read(own, Spread) is None:
            raise ValueError(f"the checkpoint of {owner} is damaged: its checksum is wrong")
