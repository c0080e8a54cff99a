"""A run as plain tensors and numbers, which `torch.load(weights_only=True)` accepts."""

import dataclasses
from typing import Any

from torch import Tensor

from . import _checks
from ._bounds import Limits, bounds_of
from ._dynamics.registry import METHODS
from ._evaluation.evaluator import Evaluator, Plan
from ._layout import Groups, Layout
from ._options import Options
from ._run import Run
from ._team import Team

FORMAT = 1


def save(run: Run, groups: Groups) -> dict[str, Any]:
    params = _all(groups)
    index = {p: i for i, p in enumerate(params)}
    plan = run.evaluator.plan
    return {
        "format": FORMAT,
        "options": dataclasses.asdict(run.method.options),
        "seed": run.method.seed,
        "steps": run.steps,
        "mu": run.mu,
        "shapes": [list(p.shape) for p in params],
        "trained": [index[p] for p in run.layout.params],
        "limits": {-1 if p is None else index[p]: list(b) for p, b in run.limits.items()},
        "swarm": run.method.save(run.state),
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
        method = type(run.method)(
            options, layout, bounds_of(limits, layout), run.team, saved["seed"]
        )
        state = method.load(saved["swarm"])
        size, largest, audited = saved["chunks"]
        steps, mu = saved["steps"], saved["mu"]
    except KeyError as missing:
        raise ValueError(f"the checkpoint is damaged: it lacks {missing}") from missing
    run.adopt(method, state)
    run.limits, run.steps, run.mu, run.outcome = limits, steps, mu, None
    run.evaluator.plan = Plan(run.evaluator.plan.loop_reason, size, largest, list(audited))


def pickled(run: Run, groups: Groups) -> dict[str, Any]:
    """The checkpoint and the evaluation's settings, so that a pickle names no private class."""
    if run.team.group is not None:
        raise TypeError("a process group cannot be copied or pickled; save state_dict() instead")
    evaluator = run.evaluator
    settings = [evaluator.vectorize, evaluator.chunk_size, evaluator.plan.loop_reason]
    return {**save(run, groups), "evaluation": settings}


def unpickled(saved: dict[str, Any], groups: Groups) -> Run:
    _checks.checkpoint_format(saved.get("format"), FORMAT, "an SCBO")
    options, params = Options(**saved["options"]), _all(groups)
    vectorize, chunk_size, loop_reason = saved["evaluation"]
    evaluator = Evaluator(vectorize, chunk_size)
    evaluator.plan.loop_reason = loop_reason
    layout = Layout([params[i] for i in saved["trained"]])
    team = Team(None, "particles", options.num_particles, unit=1)
    run = Run(layout, options, team, evaluator, mu=0, seed=0)
    load(run, groups, {**saved, "param_groups": groups})
    return run


def from_pickled_objects(run: Run, groups: Groups) -> dict[str, Any]:
    """What `pickled` gives, from the private objects that release 0.1.0 pickled instead.

    Those pickles find `Run`, `Outcome`, `Options`, `Layout`, `Team`, `Evaluator`, `Plan`,
    `Swarm`, `Cloud` and `Pairs` by module and name, so these must stay importable from there.
    """
    old = vars(run)
    options = old["options"]
    run.method = METHODS[options.method](
        options, old["layout"], old["bounds"], run.team, old["seed"]
    )
    return pickled(run, groups)


def _all(groups: Groups) -> list[Tensor]:
    return [p for group in groups for p in group["params"]]


def _check_fit(run: Run, groups: Groups, saved: dict[str, Any], options: Options) -> None:
    comparisons = {
        "method": (options.method, run.method.options.method),
        "num_particles": (options.num_particles, run.method.options.num_particles),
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
