"""Pickles of format 1, which hold private objects rather than a checkpoint."""

import sys
import types
from typing import Any

from torch import Tensor

from .._blackbox import call
from .._closures import evaluator
from .._methods import METHODS, base, paper
from .._methods.sustained import pairs
from .._particles import layout, swarms, team
from .._step import Run
from . import saving

_MOVED: dict[str, Any] = {
    "_run": types.SimpleNamespace(Run=Run, Outcome=base.Outcome),
    "_options": base,
    "_layout": layout,
    "_team": team,
    "_swarm": swarms,
    "_dynamics.paper": paper,
    "_dynamics.sustained": pairs,
    "_evaluation.evaluator": evaluator,
    "_blackbox.function": call,
}
sys.modules.update({f"torch_scbo.{name}": module for name, module in _MOVED.items()})


def converted(old: Run, groups: layout.Groups) -> dict[str, Any]:
    """What `checkpoint.pickled` gives."""
    held = vars(old)
    old.method = METHODS[held["options"].method](
        held["options"], held["layout"], held["bounds"], old.team, held["seed"]
    )
    fields = vars(old.state)  # of `Pairs`, or of a `Cloud` around its `Swarm`
    fields = fields if "directions" in fields else fields | vars(fields["swarm"])
    swarm = {name: v for name, v in fields.items() if isinstance(v, Tensor) or name == "factor"}
    saved = {"format": 1, "swarm": swarm, "evaluation": saving.evaluation_of(old.evaluator)}
    return saved | saving.settings_of(old, groups)
