"""A run as plain tensors and numbers, which `torch.load(weights_only=True)` accepts."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

from torch import Tensor

from .._closures.evaluator import Evaluator, Plan
from .._common import checks
from .._methods.base import Options, Start, maximizes
from .._particles.bounds import Limits, bounds_of
from .._particles.layout import Groups, Layout
from .._particles.team import Team
from .._step import Run
from . import codec, migrations

FORMAT = 5


def save(run: Run, groups: Groups) -> dict[str, Any]:
    params, plan = _all(groups), run.evaluator.plan
    index = {p: i for i, p in enumerate(params)}
    return {
        "format": FORMAT,
        "swarm": run.method.save(run.state),
        "options": codec.encode(run.method.options),
        "seed": run.method.seed,
        "steps": run.steps,
        "mu": run.mu,
        "shapes": [list(p.shape) for p in params],
        "trained": [index[p] for p in run.layout.params],
        "limits": {-1 if p is None else index[p]: list(b) for p, b in run.limits.items()},
        "chunks": [plan.chunk_size, plan.largest_input, list(plan.audited)],
    }


def packed(saved: dict[str, Any], torchs: dict[str, Any]) -> dict[str, Any]:
    """`saved` beside torch's own entries.

    `torch.distributed.checkpoint` keeps only `state` and `param_groups`, and wants a state for each
    trained parameter. So the first one's refers to `saved` too, which costs a file no space.
    """
    ids = [i for group in torchs["param_groups"] for i in group["params"]]
    first, *others = (ids[index] for index in saved["trained"])
    return {**torchs, **saved, "state": {first: {"run": saved}, **{i: {} for i in others}}}


def read(run: Run, groups: Groups, entries: dict[str, Any]) -> tuple[Groups, Callable[[], None]]:
    """Check a `state_dict()`. Give its groups, and a function that puts the rest into `run`."""
    if entries.keys() == {"state", "param_groups"}:
        entries = next((s["run"] for s in entries["state"].values() if "run" in s), {}) | entries
    checks.checkpoint_format(entries.get("format"), FORMAT, "an SCBO")
    with _blaming_the_checkpoint():
        misfit = _misfit(run, groups, entries)
    if misfit is not None:
        raise ValueError(
            f"the checkpoint has {misfit}; build it as it was built when saved, "
            "or load the model's weights alone"
        )
    with _blaming_the_checkpoint():
        saved = migrations.optimizer(entries)
        for group in saved["param_groups"]:
            run.method.check_group(dict(group))
        maximizes(saved["param_groups"])
        checks.finite_values("swarm", saved["swarm"])
        return saved["param_groups"], _restorer(run, groups, saved)


def _restorer(run: Run, groups: Groups, saved: dict[str, Any]) -> Callable[[], None]:
    params, kind = _all(groups), type(run.method)
    options = Options.checked(defaults=kind.defaults, **saved["options"])
    kind.check(options)
    layout = Layout([params[i] for i in saved["trained"]])
    limits: Limits = {
        None if i < 0 else params[i]: (low.cpu(), high.cpu())
        for i, (low, high) in saved["limits"].items()
    }
    if not all((low <= high).all() for low, high in limits.values()):
        raise ValueError("its bounds are no box")
    seed, steps = (checks.integer(name, saved[name], at_least=0) for name in ("seed", "steps"))
    mu = checks.number("mu", saved["mu"])
    method = kind(options, layout, bounds_of(limits, layout), run.team, seed)
    state = method.load(saved["swarm"])
    size, largest, audited = saved["chunks"]
    size = None if size is None else checks.integer("the chunk size", size)
    plan = Plan(run.evaluator.plan.loop_reason, size, int(largest), list(audited))

    def commit() -> None:
        run.adopt(method, state)
        run.limits, run.steps, run.mu, run.outcome = limits, steps, mu, None
        run.evaluator.plan = plan

    return commit


@contextlib.contextmanager
def _blaming_the_checkpoint() -> Iterator[None]:
    try:
        yield
    except (KeyError, IndexError, AttributeError, TypeError, ValueError) as error:
        cause = f"it lacks {error}" if isinstance(error, KeyError) else error
        raise ValueError(
            f"the checkpoint is damaged: {cause}. Load another, or the model's weights alone"
        ) from error


def pickled(run: Run, groups: Groups) -> dict[str, Any]:
    """The checkpoint and the evaluation's settings, so that a pickle names no private class."""
    if run.team.group is not None:
        raise TypeError("a process group cannot be copied or pickled; save state_dict() instead")
    how = run.evaluator
    evaluation = [how.vectorize, how.chunk_size, how.plan.loop_reason, how.catch]
    return {**save(run, groups), "evaluation": evaluation}


def unpickled(saved: dict[str, Any], groups: Groups) -> Run:
    checks.checkpoint_format(saved.get("format"), FORMAT, "an SCBO")
    options, params = Options(**saved["options"]), _all(groups)
    vectorize, chunk_size, loop_reason, catch = saved["evaluation"]
    evaluator = Evaluator(vectorize, chunk_size, catch)
    evaluator.plan.loop_reason = loop_reason
    layout = Layout([params[i] for i in saved["trained"]])
    team = Team(None, "particles", options.num_particles, group_size=1)
    run = Run(layout, options, team, evaluator, Start(), mu=0, seed=0)
    _restorer(run, groups, migrations.optimizer(saved))()
    return run


def _all(groups: Groups) -> list[Tensor]:
    return [p for group in groups for p in group["params"]]


def _misfit(run: Run, groups: Groups, saved: dict[str, Any]) -> str | None:
    options = Options(**saved["options"])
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
            return f"{name} {theirs!r}, but this optimizer has {ours!r}"
    return None
