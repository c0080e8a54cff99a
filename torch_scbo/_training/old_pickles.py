"""Pickles of format 1, which hold private objects rather than a checkpoint.

They find `Run`, `Outcome`, `Options`, `Layout`, `Team`, `Swarm`, `Evaluator`, `Plan`, `Cloud` and
`Pairs` by module and name, so these must stay importable from there.
"""

import sys
from typing import Any

from torch import Tensor

from .._dynamics import options
from .._dynamics.registry import METHODS
from .._particles import layout, positions, team
from . import checkpoint, run

_MOVED = {"_run": run, "_options": options, "_layout": layout, "_team": team, "_swarm": positions}
sys.modules.update({f"torch_scbo.{name}": module for name, module in _MOVED.items()})


def converted(old: run.Run, groups: layout.Groups) -> dict[str, Any]:
    """What `checkpoint.pickled` gives."""
    held = vars(old)
    old.method = METHODS[held["options"].method](
        held["options"], held["layout"], held["bounds"], old.team, held["seed"]
    )
    fields = vars(old.state)  # of `Pairs`, or of a `Cloud` around its `Swarm`
    fields = fields if "directions" in fields else fields | vars(fields["swarm"])
    swarm = {name: v for name, v in fields.items() if isinstance(v, Tensor) or name == "factor"}
    saved = {"format": 1, "swarm": swarm, "evaluation": checkpoint.evaluation_of(old.evaluator)}
    return saved | checkpoint.settings_of(old, groups)
