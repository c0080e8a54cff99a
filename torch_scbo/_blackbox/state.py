"""What a black box remembers, and how that is stored in its buffers.

Loaders expect each key of a `state_dict()` to be a buffer of a fixed shape, and `DataParallel`
keeps only what a replica writes in place. The buffers hold plain float32 numbers, and sizes as
logarithms, so that the mean of two states is a state too.
"""

import math
import struct
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._common import checks
from .scales import Votes
from .spread import Spread

FORMAT = 3
BUFFERS = ("format", "seed", "calls", "adapted")
_EXACT = 2**24  # float32 cannot count further, so `calls` then starts again
_LARGEST_LOG = 700.0


class State(NamedTuple):
    seed: float
    calls: int = 0  # that have estimated a gradient
    ndim: int = 0  # of the input that `depth` was found for
    depth: int = 0  # how many of its leading axes are independent
    is_plain: bool = False  # whether one pair may serve until the next survey
    spread: Spread = Spread()

    def knows(self, ndim: int) -> bool:
        """Whether `depth` holds for such an input. An elementwise function stays so with fewer."""
        return ndim == self.ndim or ndim < self.ndim == self.depth


def encoded(state: State) -> dict[str, Tensor]:
    spread = state.spread
    log_scale = math.log(spread.scale) if spread.scale else -_LARGEST_LOG
    adapted = [math.log(spread.size), log_scale, spread.annealing, spread.silence, *spread.votes]
    adapted += [state.ndim, state.depth, state.is_plain]
    values = FORMAT, state.seed, state.calls % _EXACT, adapted
    tensors = (torch.tensor(value, dtype=torch.float32, device="cpu") for value in values)
    return dict(zip(BUFFERS, tensors, strict=True))


def decoded(numbers: Sequence[float], rules: type[Spread]) -> State | None:
    """From the buffers' numbers in a row. None if they are no state, as in unfilled memory."""
    format, seed, calls, *adapted = numbers
    if len(adapted) != 9 or not all(map(math.isfinite, [format, *adapted])):
        return None
    if round(format) == 2:  # `from_pretrained` fills the buffers without `load_state_dict`
        return _of_format_2(seed, int(calls), adapted, rules)
    log_size, log_scale, annealing, silence, small, large, *whole = adapted
    is_in_range = max(abs(log_size), abs(log_scale)) < 1.01 * _LARGEST_LOG and annealing > 0
    if round(format) != FORMAT or not is_in_range:
        return None
    size, scale, votes = math.exp(log_size), math.exp(log_scale), Votes(small, large)
    ndim, depth, is_plain = (max(0, round(value)) for value in whole)
    spread = rules(size, scale, min(annealing, 1.0), silence, votes)
    return State(seed, int(calls) if 0 <= calls < _EXACT else 0, ndim, depth, is_plain > 0, spread)


def upgrade(saved: dict[str, Any], prefix: str, rules: type[Spread], owner: str) -> None:
    """Bring a box's part of a `state_dict()` to today's format. Torch reports missing keys."""
    if (format := saved.get(prefix + "format")) is None or format.is_meta:
        return
    checks.checkpoint_format(found := round(float(format)), FORMAT, owner)
    keys = [prefix + name for name in (_FORMAT_1 if found == 1 else BUFFERS)]
    if all(key in saved for key in keys):
        numbers = [number for key in keys for number in saved[key].flatten().tolist()]
        state = _of_format_1(numbers, rules) if found == 1 else decoded(numbers, rules)
        if state is None:
            raise ValueError(f"the checkpoint of {owner} is damaged: its state is out of range")
        device = format.device
        for key in keys:
            del saved[key]
        saved.update({prefix + name: value.to(device) for name, value in encoded(state).items()})


_FORMAT_1 = ("format", "seed", "calls", "spread", "columns")


def _of_format_1(numbers: Sequence[float], rules: type[Spread]) -> State | None:
    """It kept a factor for each column, as a logarithm. Those now come from the input."""
    if len(numbers) <= 10 or not all(map(math.isfinite, numbers)) or numbers[3] <= 0:
        return None
    (_, seed, calls, size, age), columns = numbers[:5], numbers[10:]
    size *= math.sqrt(sum(math.exp(2 * column) for column in columns) / len(columns))
    return State(seed, int(calls), spread=rules(size, silence=0.0).aged(age))


def _of_format_2(
    seed: float, calls: int, adapted: Sequence[float], rules: type[Spread]
) -> State | None:
    """It kept the bits of doubles as integers. The independent axes are found anew."""
    bits = (int(number) % 2**63 for number in adapted[2:6])
    size, scale, age, silence = struct.unpack("4d", struct.pack("4q", *bits))
    if not (size > 1e-300 and math.isfinite(size + scale + age + silence)):
        return None
    return State(seed, calls, spread=rules(size, scale, silence=silence).aged(age))


def upgraded_pickle(held: dict[str, Any], rules: type[Spread]) -> dict[str, Any]:
    """The attributes of a pickled box. Formats 1 and 2 held private objects."""
    if (function := held.pop("_function", None)) is None:
        return held
    if "_spread" in held:
        old, seed = held.pop("_spread"), held["_seed"]
        numbers = [1, seed, old.calls, old.size, old.age, *[0] * 5, *old.columns.flatten().tolist()]
        state = _of_format_1(numbers, rules)
        held |= {"_num_particles": 2 * held.pop("_pairs") + 2, "_batch_dims": None}
        for name in ("_state_dict_hooks", "_load_state_dict_pre_hooks"):  # it saved through two
            for key, hook in list(held[name].items()):
                if getattr(hook, "hook", hook).__module__.startswith("torch_scbo."):
                    del held[name][key]
    else:
        seed, buffers = held.pop("_first")["seed"], held["_buffers"]
        state = decoded([n for name in BUFFERS for n in buffers[name].flatten().tolist()], rules)
    device = next((buffer.device for buffer in held["_buffers"].values()), "cpu")
    state = state or State(float(seed), spread=rules())
    held["_buffers"] |= {name: value.to(device) for name, value in encoded(state).items()}
    (held["_modules"] if isinstance(function.fun, torch.nn.Module) else held)["fun"] = function.fun
    options = {"_numpy": function.numpy, "_catch": function.catch, "_init_spread": None}
    return held | options | {"_seed": seed, "_workers": held["_workers"].option}
