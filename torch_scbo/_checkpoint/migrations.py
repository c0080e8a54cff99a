"""All that the package knows of older formats. Each function gives what today's code would save."""

import math
import struct
import sys
import types
from typing import Any

import torch
from torch import Tensor, nn

from .._blackbox import state
from .._blackbox.spread import Spread
from .._methods.samplewise.descent import StepSize, sketch
from .._methods.sustained.pairs import Progress, Wins, first_peak
from .._methods.sustained.update import freedom_of
from .codec import encode

_ADDED_SETTINGS = {"weight_decay": 0.0, "maximize": False}  # in format 2
_RENAMED = {  # in format 5
    **{"warmth": "step_size", "is_scouting": "tries_wide", "lead": "offset", "held": "clamped"},
    **{"pace": "step_size", "brake": "backoff", "unit": "loss_scale", "metric": "preconditioner"},
    **{"centre": "input_mean", "reach": "extent", "held_square": "clamped_square"},
}


class _Attributes:
    """Stands in for any private class or function that an old pickle names."""

    def __init__(self, *args: Any) -> None:
        self.args = args


class _OldModule(types.ModuleType):
    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):
            raise AttributeError(name)
        return getattr(sys.modules["torch_scbo"], name, _Attributes)


for _name in (
    *("_run", "_options", "_layout", "_team", "_swarm", "_schedulers", "_search.minimize"),
    *("_dynamics.paper", "_dynamics.sustained", "_evaluation.evaluator"),
    *("_blackbox.function", "_blackbox.layer", "_blackbox.loss"),
):
    sys.modules[f"torch_scbo.{_name}"] = _OldModule(f"torch_scbo.{_name}")


def optimizer(saved: dict[str, Any]) -> dict[str, Any]:
    """A checkpoint of `SCBO`."""
    if (version := saved["format"]) >= 5:
        return saved
    swarm: Any = _renamed(saved["swarm"])
    if saved["options"]["method"] == "samplewise":
        swarm = _samplewise(swarm if version == 4 else _samplewise_4(swarm, saved["steps"]))
    elif "directions" in swarm:
        added: dict[str, Any] = {"wins": encode(Wins()), "probe": None, "layers": []}
        added |= dict.fromkeys(("is_guess", "tries_wide", "is_converging"), False)
        swarm = added | {"shapes_hidden": True} | swarm
        swarm = swarm if version > 1 else _pairs_2(swarm, saved)
    groups = [_ADDED_SETTINGS | group for group in saved.get("param_groups", ())]
    return saved | {"swarm": swarm, "param_groups": groups}


def _renamed(value: Any) -> Any:
    if isinstance(value, dict):
        return {_RENAMED.get(name, name): _renamed(item) for name, item in value.items()}
    return [*map(_renamed, value)] if isinstance(value, list) else value


def _pairs_2(swarm: dict[str, Any], saved: dict[str, Any]) -> dict[str, Any]:
    """Format 1 had no outer products, and no count of progress."""
    spread, factor = swarm["spread"], swarm["factor"]
    return swarm | {
        "peak": first_peak(spread),
        "freedom": None if factor is None else freedom_of(factor),
        "damped": spread[:0],
        "damping": spread[:0],
        "squeeze": torch.ones_like(spread) if saved["limits"] else None,
        "progress": encode(Progress()),
        "widths": [0] * len(saved["trained"]),
    }


def _samplewise_4(swarm: dict[str, Any], steps: int) -> dict[str, Any]:
    """Formats 2 and 3 had no age, and counted progress four times over."""

    def matrix(kind: str, weight: int, bias: int | None, fields: dict[str, Any]) -> list[Any]:
        fields = {"clamped_square": 0.0} | fields
        numbers = {
            k: torch.tensor(v, dtype=torch.float64) for k, v in fields.items() if type(v) is float
        }
        sketches = {name: sketch(fields[name]) for name in ("last", "path")}  # whole in format 2
        return [kind.replace("convolution", "linear"), weight, bias, fields | numbers | sketches]

    old = swarm["step_size"]
    step_size = StepSize(steps, old["progress"] / 4, old["most_progress"] / 4, 0, old["coherence"])
    added = {"clamped": None, "lrs": [], "reading": 0, "trust": [[], False], "underivable": []}
    fits = [matrix(*row) for row in swarm["fits"]]
    return added | swarm | {"step_size": encode(step_size), "fits": fits}


def _samplewise(swarm: dict[str, Any]) -> dict[str, Any]:
    """Its tables had rows of a kind, a weight, a bias and a value."""

    def table(name: str, label: str = "kind") -> list[Any]:
        return [
            [{label: kind, "weight": weight, "bias": bias}, value]
            if kind != "weights" or label != "kind"
            else [{"index": weight}, value]
            for kind, weight, bias, value in swarm[name]
        ]

    exclusions = {
        "arrangements": [row for row in table("findings") if "kind" in row[0]],
        "hidden": [key["index"] for key, _ in table("findings") if "index" in key],
        "reading": swarm["reading"],
    }
    return swarm | {
        "spreads": table("spreads"),
        "matrices": table("fits", "orientation"),
        "control_variates": table("baselines"),
        "exclusions": exclusions,
        "tests": dict(zip(("passed", "has_failed"), swarm["trust"], strict=True)),
    }


def pickled_optimizer(held: dict[str, Any]) -> dict[str, Any]:
    """The attributes of a pickled `SCBO`. Format 1 had private objects in place of a checkpoint."""
    for settings in (*held["param_groups"], held.get("defaults", {})):
        settings.update(_ADDED_SETTINGS | settings)
    if (run := held.pop("_run", None)) is None:
        return held
    params = [p for group in held["param_groups"] for p in group["params"]]
    index, plan = {p: i for i, p in enumerate(params)}, run.evaluator.plan
    fields = vars(run.state)
    fields = fields if "directions" in fields else fields | vars(fields["swarm"])
    saved = {
        "format": 1,
        "swarm": {
            name: v for name, v in fields.items() if isinstance(v, Tensor) or name == "factor"
        },
        "options": vars(run.options),
        "trained": [index[p] for p in run.layout.params],
        "limits": {-1 if p is None else index[p]: list(sides) for p, sides in run.limits.items()},
        "chunks": [plan.chunk_size, plan.largest_input, list(plan.audited)],
        "evaluation": [*run.evaluator.args, plan.loop_reason, ()],
    }
    return held | {"run": saved | {"seed": run.seed, "steps": run.steps, "mu": run.mu}}


def journal(header: dict[str, Any]) -> dict[str, Any]:
    """The header of a checkpoint of `minimize`. Format 1 had no noisy searches."""
    return {"noisy": False} | header


def box_numbers(numbers: list[float]) -> list[float]:
    """The numbers in a black box's buffers, which `from_pretrained` fills as they were saved.

    Format 1 had the logarithm of a factor for each column, and format 2 the bits of doubles.
    """
    version, seed, calls, *rest = numbers
    if version not in (1, 2) or len(rest) < 8 or not all(map(math.isfinite, numbers)):
        return numbers
    if version == 1:
        (size, age), columns, scale, silence = rest[:2], rest[7:], 0.0, 0.0
        size *= math.sqrt(sum(math.exp(2 * column) for column in columns) / len(columns))
    else:
        bits = struct.pack("4q", *(int(number) % 2**63 for number in rest[2:6]))
        size, scale, age, silence = struct.unpack("4d", bits)
    if not (size > 0 and age >= 0):
        return numbers
    spread = Spread(size, scale, silence=silence).aged(age)
    return torch.hstack(
        [*state.encoded(state.BoxState(seed, int(calls), spread=spread)).values()]
    ).tolist()


def box_keys(saved: dict[str, Any], prefix: str, fun: Any) -> list[str]:
    """Those of a box in a `state_dict()`. Format 1 left out a `fun` that is a module."""
    if prefix + "columns" not in saved:
        return [prefix + name for name in state.BUFFERS]
    if isinstance(fun, nn.Module):
        saved.update(fun.state_dict(prefix=prefix + "fun.") | saved)
    return [prefix + name for name in ("format", "seed", "calls", "spread", "columns")]


def pickled_box(held: dict[str, Any]) -> dict[str, Any]:
    """The attributes of a pickled box. Formats 1 and 2 had private objects among them."""
    if (function := held.pop("_function", None)) is None:
        return held
    if old := held.pop("_spread", None):
        rest = [old.size, old.age, *[0] * 5, *old.columns.flatten().tolist()]
        values = (torch.tensor(v, dtype=torch.float64) for v in (1, held["_seed"], old.calls, rest))
        held["_buffers"] = dict(zip(state.BUFFERS, values, strict=True))
        held |= {"_num_particles": 2 * held.pop("_pairs") + 2, "_batch_dims": None}
        for hooks in (held["_state_dict_hooks"], held["_load_state_dict_pre_hooks"]):
            for key in [
                k for k, hook in hooks.items() if getattr(hook, "hook", hook) is _Attributes
            ]:
                del hooks[key]
    else:
        held["_seed"] = held.pop("_first")["seed"]
    (held["_modules"] if isinstance(function.fun, nn.Module) else held)["fun"] = function.fun
    options = {"_numpy": function.numpy, "_catch": function.catch, "_init_spread": None}
    return held | options | {"_workers": held["_workers"].option}
