"""A run as plain tensors and numbers, which `torch.load(weights_only=True)` accepts."""

import dataclasses
from typing import Any

from torch import Tensor

from . import _checks
from ._bounds import Limits, bounds_of
from ._dynamics.paper import Cloud
from ._dynamics.sustained.pairs import Pairs, pair_rows
from ._evaluation.evaluator import Plan
from ._layout import Layout
from ._options import Options
from ._run import Groups, Run
from ._start import State
from ._swarm import Swarm

FORMAT = 1
_VECTORS = ("consensus", "spread", "signs", "velocity", "path", "ceiling")


def save(run: Run, groups: Groups) -> dict[str, Any]:
    params = _all(groups)
    index = {p: i for i, p in enumerate(params)}
    state, plan = run.state, run.evaluator.plan
    tensors: dict[str, Tensor | None]
    if isinstance(state, Cloud):
        swarm = state.swarm
        tensors = {"consensus": state.consensus, "origin": swarm.origin, "scale": swarm.scale}
        tensors["offsets"] = run.team.all_rows(swarm.offsets, per_row=1)
    else:
        tensors = {name: getattr(state, name) for name in (*_VECTORS, "directions", "factor")}
        if state.factor is None:
            tensors["directions"] = run.team.all_rows(state.directions, per_row=2)
    return {
        "format": FORMAT,
        "options": dataclasses.asdict(run.options),
        "seed": run.seed,
        "steps": run.steps,
        "mu": run.mu,
        "shapes": [list(p.shape) for p in params],
        "trained": [index[p] for p in run.layout.params],
        "limits": {-1 if p is None else index[p]: list(b) for p, b in run.limits.items()},
        "swarm": tensors,
        "chunks": [plan.chunk_size, plan.largest_input, list(plan.audited)],
    }


def load(run: Run, groups: Groups, saved: dict[str, Any]) -> None:
    """Put `saved` into `run`. Every refusal comes before the first change."""
    _checks.checkpoint_format(saved.get("format"), FORMAT, "an SCBO")
    params = _all(groups)
    try:
        options = Options(**saved["options"])
        _check_fit(run, groups, saved, options)
        layout = Layout([params[i] for i in saved["trained"]])
        limits: Limits = {
            None if i < 0 else params[i]: (low.cpu(), high.cpu())
            for i, (low, high) in saved["limits"].items()
        }
        bounds = bounds_of(limits, layout)
        state = _state(run, saved["swarm"], layout, bounds)
        size, largest, audited = saved["chunks"]
        counters = saved["seed"], saved["steps"], saved["mu"]
    except KeyError as missing:
        raise ValueError(f"the checkpoint is damaged: it lacks {missing}") from missing
    run.adopt(state)
    run.options, run.layout, run.limits, run.bounds = options, layout, limits, bounds
    run.seed, run.steps, run.mu = counters
    run.outcome, run.tied_steps = None, 0
    run.evaluator.plan = Plan(run.evaluator.plan.loop_reason, size, largest, list(audited))


def _all(groups: Groups) -> list[Tensor]:
    return [p for group in groups for p in group["params"]]


def _check_fit(run: Run, groups: Groups, saved: dict[str, Any], options: Options) -> None:
    comparisons = {
        "method": (options.method, run.options.method),
        "num_particles": (options.num_particles, run.options.num_particles),
        "parameter shapes": (saved["shapes"], [list(p.shape) for p in _all(groups)]),
        "parameter group sizes": tuple(
            [len(group["params"]) for group in side] for side in (saved["param_groups"], groups)
        ),
    }
    for name, (theirs, ours) in comparisons.items():
        if theirs != ours:
            raise ValueError(
                f"the checkpoint has {name} {theirs!r}, but this optimizer has {ours!r}; build it "
                "as it was built when saved, or load the model's weights alone"
            )


def _state(run: Run, tensors: dict[str, Any], layout: Layout, bounds: Any) -> State:
    def placed(name: str, rows: slice = slice(None)) -> Tensor:
        if tensors[name].shape[-1] != layout.dim:
            raise ValueError(f"the checkpoint is damaged: its {name} has the wrong size")
        return tensors[name][rows].to(layout.device, layout.dtype, copy=True)

    share, count = run.team.share, run.options.num_particles
    if "offsets" in tensors:
        offsets = placed("offsets", slice(share.start, share.stop))
        swarm = Swarm(placed("origin"), placed("scale"), offsets, len(share), bounds=bounds)
        return Cloud(swarm, placed("consensus"))
    whole = tensors["factor"] is not None
    return Pairs(
        **{name: placed(name) for name in _VECTORS},
        directions=placed("directions", slice(None) if whole else pair_rows(share)),
        factor=placed("factor") if whole else None,
        share=share,
        num_particles=count,
        bounds=bounds,
    )
