"""Schedules for the smoothing parameter μ, used like torch's learning-rate schedulers."""

import math
from collections.abc import Callable
from typing import Any

from torch.optim.lr_scheduler import LRScheduler

from .._common import checks
from .._optimizer import SCBO

_FORMAT = 1


class _MuScheduler(LRScheduler):
    """An `LRScheduler` so that trainers step and save it, though it leaves `lr` alone."""

    optimizer: SCBO
    _saved: tuple[str, ...] = ()

    def __init__(self, optimizer: SCBO) -> None:
        if not isinstance(optimizer, SCBO):
            raise TypeError(f"a μ scheduler needs an SCBO, got {type(optimizer).__name__}")
        self.optimizer = optimizer
        self.initial_mu = optimizer.mu
        self.last_epoch = 0

    def _mu_after(self, steps: int) -> float:
        raise NotImplementedError

    def step(self) -> None:  # type: ignore[override]
        self.optimizer.mu = self._mu_after(self.last_epoch + 1)
        self.last_epoch += 1

    def get_last_mu(self) -> float:
        return self._mu_after(self.last_epoch)

    def get_last_lr(self) -> list[Any]:
        return [group["lr"] for group in self.optimizer.param_groups]

    def state_dict(self) -> dict[str, Any]:
        fields = {name: getattr(self, name) for name in ("initial_mu", "last_epoch", *self._saved)}
        return {"format": _FORMAT, "schedule": type(self).__name__, **fields}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        checks.checkpoint_format(state_dict.get("format"), _FORMAT, "a μ scheduler")
        if state_dict["schedule"] != type(self).__name__:
            raise ValueError(
                f"the checkpoint is of a {state_dict['schedule']}, not a {type(self).__name__}; "
                "build the scheduler as it was built when saved"
            )
        names = ("initial_mu", "last_epoch", *self._saved)
        vars(self).update({name: state_dict[name] for name in names})
        self.optimizer.mu = self.get_last_mu()


class ExponentialMu(_MuScheduler):
    """Sets μ to μ₀ e^(−α n dt) after n steps, where μ₀ is `optimizer.mu` at the start.

    Give `alpha`, or the `final_mu` to reach in `total_steps`. Like the other μ schedulers, it has
    `step()`, `get_last_mu()`, `state_dict()` and `load_state_dict()`.

    Examples:
        >>> optimizer = SCBO([torch.nn.Parameter(torch.zeros(2))], mu=0.1)
        >>> scheduler = ExponentialMu(optimizer, final_mu=0.001, total_steps=2)
        >>> scheduler.step()
        >>> round(optimizer.mu, 6)
        0.01
    """

    _saved = ("alpha", "dt")

    def __init__(
        self,
        optimizer: SCBO,
        alpha: float | None = None,
        *,
        final_mu: float | None = None,
        total_steps: int | None = None,
    ) -> None:
        super().__init__(optimizer)
        self.dt = optimizer._run.method.options.dt
        if alpha is None and final_mu is not None and total_steps is not None:
            final_mu = checks.number("final_mu", final_mu, positive=True, at_most=self.initial_mu)
            duration = checks.integer("total_steps", total_steps) * self.dt
            alpha = math.log(self.initial_mu / final_mu) / duration
        elif alpha is None or final_mu is not None or total_steps is not None:
            raise ValueError("give ExponentialMu either alpha, or both final_mu and total_steps")
        self.alpha = checks.number("alpha", alpha)

    def _mu_after(self, steps: int) -> float:
        return self.initial_mu * math.exp(-self.alpha * steps * self.dt)


class PolynomialMu(_MuScheduler):
    """Sets μ to μ₀ (1 + n dt)^(−power) after n steps.

    Examples:
        >>> optimizer = SCBO([torch.nn.Parameter(torch.zeros(2))], mu=0.1)
        >>> scheduler = PolynomialMu(optimizer)
        >>> for _ in range(100):
        ...     scheduler.step()
        >>> optimizer.mu
        0.05
    """

    _saved = ("power", "dt")

    def __init__(self, optimizer: SCBO, power: float = 1.0) -> None:
        super().__init__(optimizer)
        self.dt = optimizer._run.method.options.dt
        self.power = checks.number("power", power)

    def _mu_after(self, steps: int) -> float:
        return self.initial_mu * (1 + steps * self.dt) ** -self.power


class LambdaMu(_MuScheduler):
    """Sets μ to μ₀ · mu_lambda(n) after n steps. As with `LambdaLR`, the function is not saved.

    Examples:
        >>> optimizer = SCBO([torch.nn.Parameter(torch.zeros(2))], mu=0.1)
        >>> scheduler = LambdaMu(optimizer, lambda step: 0.5**step)
        >>> scheduler.step()
        >>> optimizer.mu
        0.05
    """

    def __init__(self, optimizer: SCBO, mu_lambda: Callable[[int], float]) -> None:
        super().__init__(optimizer)
        if not callable(mu_lambda):
            raise TypeError(f"mu_lambda must be a function of the step count, got {mu_lambda!r}")
        self.mu_lambda = mu_lambda
        optimizer.mu = self._mu_after(0)

    def _mu_after(self, steps: int) -> float:
        return self.initial_mu * checks.number(f"mu_lambda({steps})", self.mu_lambda(steps))
