"""The `torch.optim` face of a run."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.optim.optimizer import Optimizer, ParamsT

from . import _trainers
from ._checkpoint import migrations, saving
from ._closures.evaluator import Evaluator
from ._common import checks, seeds
from ._common.checks import WarnOnce, warn
from ._common.modes import scope, unsmoothed, within
from ._methods import METHODS
from ._methods.base import SMALL_LR, SMALL_LR_ADVICE, Options, Start, maximizes
from ._particles.layout import Layout, check_parameter, trained
from ._particles.team import Team
from ._step import Run


@dataclass(frozen=True)
class _Told:
    """Carries `tell`'s losses through `step`, where hooks and LR schedulers listen."""

    losses: Any


class SCBO(Optimizer):
    """Smoothing consensus-based optimization: training from loss values alone.

    Each step scores N particles, which are copies of the parameters, and moves towards their
    consensus: a mean in which the lowest losses weigh most.

    Args:
        params: parameters, named parameters or groups. A group may set `lr`, `momentum` and
            `weight_decay`. All must agree on `maximize`.
        num_particles: N, the number of losses a step needs.
        method: `"sustained"` suits any loss. `"samplewise"` trains larger nets, from a mean or a
            sum over samples; it refuses `lam`, `sigma`, `noise`, `init`, `init_spread`, `bounds`,
            `particles`, `ask` and `tell`. `"paper"` is the published algorithm, exactly.
        lr: scales the step, except for `"paper"`. Its natural value is 1. LR schedulers drive it.
        momentum: of the step, except for `"paper"`. `"samplewise"` may add more of its own.
        weight_decay: adds `weight_decay / 2 · ‖θ‖²` to the objective, but not to reported losses.
        maximize: seek the closure's highest value. Reported values keep its sign.
        catch: exception types that mark one particle as failed, rather than end the step.
        lam: the drift λ towards the consensus. By default 300, or 1 for `"paper"`.
        sigma: the noise σ. By default 100, or 1 for `"paper"`.
        beta: how sharply the consensus prefers low losses. By default it goes by their ranks,
            or is 50 for `"paper"`. For `"samplewise"`, a large one favours the easy samples.
        dt: the time step h, for λ, σ and the μ schedulers.
        mu: the first smoothing parameter. Closures read it as `optimizer.mu`.
        noise: for `"paper"`: `"shared"`, `"independent"` or `"isotropic"`.
        init: `None` for particles around the parameters, `(low, high)` for a uniform box, or
            the `(N, d)` particles themselves.
        init_spread: the first standard deviation when `init` is `None`, as a number or `(d,)`.
            By default it follows the sizes of the weights and of their inputs, and is checked.
        bounds: `(low, high)`, each a number, None or `(d,)`; a pair for each coordinate; or
            SciPy's `Bounds`. The closure sees no point outside, and `low == high` fixes one.
        seed: seeds the swarm and the closure's random numbers. `None` draws one from torch.
        vectorize: `None` runs the closure once for many particles where it can, `True` raises
            where it cannot, and `False` always loops.
        chunk_size: particles for each vectorised call; `None` chooses from tensor sizes.
        process_group: a `torch.distributed` group whose ranks share the work.
        shard: what the ranks divide: `"particles"`, on equal batches, or `"data"`.

    Examples:
        >>> x = torch.nn.Parameter(torch.zeros(2))
        >>> optimizer = SCBO([x], seed=0)
        >>> for _ in range(100):
        ...     loss = optimizer.step(lambda: (x - 3).abs().sum())
        >>> [round(value, 2) for value in x.tolist()]
        [3.0, 3.0]
    """

    _has_stepped = False

    @unsmoothed
    def __init__(
        self,
        params: ParamsT,
        num_particles: int = 100,
        *,
        method: str = "sustained",
        lr: float = 1.0,
        momentum: float = 0.0,
        weight_decay: float = 0.0,
        maximize: bool = False,
        catch: type[Exception] | Sequence[type[Exception]] = (),
        lam: float | None = None,
        sigma: float | None = None,
        beta: float | None = None,
        dt: float = 0.01,
        mu: float = 0.1,
        noise: str = "shared",
        init: tuple[Any, Any] | Tensor | None = None,
        init_spread: float | Sequence[float] | np.ndarray | Tensor | None = None,
        bounds: Any = None,
        seed: int | None = None,
        vectorize: bool | None = None,
        chunk_size: int | None = None,
        process_group: Any = None,
        shard: str = "particles",
    ) -> None:
        spreads: Any = init_spread if _holds_several(init_spread) else None
        numbers: dict[str, Any] = {"lam": lam, "sigma": sigma, "beta": beta, "dt": dt}
        numbers["init_spread"] = init_spread if spreads is None else None
        checks.choice("method", method, METHODS)
        options = Options.checked(method, num_particles, noise, METHODS[method].defaults, **numbers)
        if (concern := METHODS[method].check(options)) is not None:
            warn(f"SCBO: {concern}")
        checks.choice("vectorize", vectorize, (None, True, False))
        checks.choice("shard", shard, ("particles", "data"))
        if chunk_size is not None:
            chunk_size = checks.integer("chunk_size", chunk_size)
        if shard == "data" and process_group is None:
            raise ValueError(
                'shard="data" needs a process_group, such as torch.distributed.group.WORLD'
            )
        if init is not None and init_spread is not None:
            raise ValueError(
                "init already sets the first spread; give init or init_spread, not both"
            )
        self._method, self._warn_once = method, WarnOnce()
        settings = {"lr": lr, "momentum": momentum, "weight_decay": weight_decay}
        super().__init__(params, {**settings, "maximize": maximize})
        layout = Layout(trained(self.param_groups))
        if spreads is not None:
            spreads = checks.positive_vector("init_spread", spreads, layout.dim)
        team = Team(process_group, shard, options.num_particles, METHODS[method].group_size)
        mu = checks.number("mu", mu)
        setup = seeds.derive(0, repr(options), team.splits_data, *layout.sizes)
        seed = team.join(self.param_groups, setup, seeds.resolve(seed) % 2**63, layout.device)
        evaluator = Evaluator(vectorize, chunk_size, checks.exception_types("catch", catch))
        start = Start(init, spreads)
        self._run = Run(layout, options, team, evaluator, start, mu=mu, seed=seed, bounds=bounds)
        self._look_initialised()

    @property
    def mu(self) -> float:
        """The current smoothing parameter."""
        return self._run.mu

    @mu.setter
    def mu(self, value: float) -> None:
        self._run.mu = checks.number("mu", value)

    @property
    @unsmoothed
    def particles(self) -> Tensor:
        """A copy of the `(N, d)` swarm, or of this rank's share of it, in parameter order."""
        return self._fitted().particles()

    @property
    @unsmoothed
    def consensus(self) -> Tensor:
        """A copy of the `(d,)` point that the parameters hold."""
        return self._fitted().current().consensus.clone()

    @property
    @unsmoothed
    def spread(self) -> Tensor:
        """The particles' root mean square distance to the consensus, as a 0-d tensor.

        Under `"samplewise"` it is the norm of the layers' spreads, and 0 before the first step.
        """
        return torch.cat(list(self._fitted().square_spreads())).sum().sqrt()

    def step(self, closure: Callable[[], Any] | None = None) -> Tensor:  # type: ignore[override]
        """Score every particle with `closure`, move the swarm, and return the model's loss.

        The closure takes no argument and returns the loss of the parameters as it finds them.
        As in `torch.optim`, the value returned is the loss of the parameters before the step.
        Under `"samplewise"` it is a mean or a sum over samples, or else a loss for each, and the
        value returned is the mean at the newest iterate, of which the parameters are an average.
        If anything raises, parameters and swarm are left as they were.
        """
        if isinstance(closure, _Told):
            return self._step(Run.tell, closure.losses)
        if not callable(closure):
            raise _trainers.missing_closure(closure)
        if not self._has_stepped:
            _trainers.warn_of_accumulation()
            self._has_stepped = True
        try:
            return self._step(Run.step, _trainers.adapted(within(scope.active, closure)))
        except _trainers.SkipBatch:
            return None  # type: ignore[return-value]

    def ask(self) -> Tensor:
        """The particles to score before `tell`."""
        return self.particles

    def tell(self, losses: Any) -> Tensor:
        """Make a step from a loss for each row of `ask()`, or None where it failed.

        It returns their weighted mean, since the model's own loss is not among them.
        """
        return self.step(_Told(losses))  # type: ignore[arg-type]

    def unflatten(self, points: Tensor | np.ndarray) -> list[Tensor]:
        """Split flat `points`, such as `ask()` gives, into a tensor for each trained parameter.

        Each has its parameter's shape and dtype, after the leading axes of `points`.
        """
        layout, flat = self._fitted().layout, torch.as_tensor(points)
        if flat.shape[-1:] != (layout.dim,):
            raise ValueError(
                f"unflatten needs points with the {layout.dim} trained values on their last axis, "
                f"as ask() gives them; got shape {tuple(flat.shape)}"
            )
        return layout.unflatten(flat)

    @unsmoothed
    def add_param_group(self, param_group: dict[str, Any]) -> None:
        count = len(self.param_groups)
        try:
            super().add_param_group(param_group)
            METHODS[self._method].check_group(self.param_groups[-1])
            for p in self.param_groups[-1]["params"]:
                if p.requires_grad:
                    check_parameter(p)
            maximizes(self.param_groups)
            # Only a new group is judged, so that a scheduler may warm up from any rate.
            if 0 < (lr := float(self.param_groups[-1]["lr"])) < SMALL_LR:
                self._warn_once(SMALL_LR_ADVICE.format(lr), "lr")
            if hasattr(self, "_run"):
                self._fitted()
        except BaseException:
            del self.param_groups[count:]
            raise

    @unsmoothed
    def state_dict(self) -> dict[str, Any]:
        """All that a resumed run needs. With a `process_group`, call it on every rank."""

        def add_run(_: Optimizer, packed: dict[str, Any]) -> dict[str, Any]:
            self._run.refit(self.param_groups)
            return saving.packed(saving.save(self._run, self.param_groups), packed)

        if not self._has_stepped:
            _trainers.warn_of_scaler()  # accelerate asks for the state as it wraps an optimizer
        # As the first post-hook, it comes after the user's pre-hooks and before their post-hooks.
        with self.register_state_dict_post_hook(add_run, prepend=True):
            return super().state_dict()

    @unsmoothed
    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Resume a run. A checkpoint that is damaged or does not fit changes nothing."""
        commits = []

        def read(_: Optimizer, packed: dict[str, Any]) -> dict[str, Any]:
            groups, commit = saving.read(self._run, self.param_groups, packed)
            commits.append(commit)
            return {"state": {}, "param_groups": groups}

        with (
            self.register_load_state_dict_pre_hook(read),
            self.register_load_state_dict_post_hook(lambda _: commits[0](), prepend=True),
        ):
            super().load_state_dict(state_dict)

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "run": saving.pickled(self._run, self.param_groups)}

    @unsmoothed
    def __setstate__(self, state: dict[str, Any]) -> None:
        state = migrations.pickled_optimizer(dict(state))
        if "run" in state:  # absent when torch's `load_state_dict` calls
            self._run = saving.unpickled(state.pop("run"), state["param_groups"])
            self._method, self._warn_once = self._run.method.options.method, WarnOnce()
        super().__setstate__(state)
        self._look_initialised()

    def _look_initialised(self) -> None:
        """`torch.distributed.checkpoint` steps an optimizer whose `state` is empty, to fill it."""
        self.state.setdefault(self._run.layout.params[0], {})

    def _fitted(self) -> Run:
        for group in self.param_groups:  # schedulers and users write to them
            self._run.method.check_group(group)
        self._run.refit(self.param_groups)
        return self._run

    @unsmoothed
    def _step(self, advance: Callable[..., None], source: Any) -> Tensor:
        with torch.no_grad():
            run = self._fitted()
            advance(run, source, self.param_groups)
        assert run.outcome is not None
        loss = run.outcome.loss if run.outcome.model_loss is None else run.outcome.model_loss
        if abs(loss) > torch.finfo(run.layout.dtype).max:  # as a Python number can be
            return torch.tensor(loss, dtype=torch.float64, device="cpu")
        return run.state.consensus.new_full((), loss)


def _holds_several(value: Any) -> bool:
    return isinstance(value, list | tuple) or math.prod(getattr(value, "shape", ())) != 1
