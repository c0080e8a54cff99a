"""SCBO's options, and the checks that hold under every method."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from . import _checks

_ROUNDING = 1e-6
_NOISES = ("shared", "independent", "isotropic")
_WHOLE_SWARM = {
    *("num_particles", "method", "lam", "sigma", "beta", "dt", "mu", "noise", "init"),
    *("init_spread", "bounds", "seed", "vectorize", "chunk_size", "process_group", "shard"),
}
_OTHER_OPTIMIZERS = {"weight_decay", "maximize", "betas", "eps", "nesterov", "dampening"}


@dataclass(frozen=True)
class Options:
    """The options that hold for the whole swarm and are saved with it."""

    method: str
    num_particles: int
    lam: float | None
    sigma: float | None
    beta: float | None
    dt: float
    noise: str
    init_spread: float | None

    @classmethod
    def checked(
        cls,
        method: str,
        num_particles: int,
        noise: str,
        defaults: Mapping[str, float],
        **numbers: Any,
    ) -> "Options":
        _checks.choice("noise", noise, _NOISES)
        for name, value in numbers.items():
            if value is None and name != "dt":
                numbers[name] = defaults.get(name)
            else:
                numbers[name] = _checks.number(name, value, positive=name not in ("sigma", "beta"))
        count = _checks.integer("num_particles", num_particles, at_least=2)
        return cls(method=method, num_particles=count, noise=noise, **numbers)


def check_group(group: dict[str, Any]) -> None:
    """Check a parameter group that has its defaults filled in."""
    for name in group:
        if name in _WHOLE_SWARM:
            raise ValueError(
                f"{name} holds for the whole swarm, so pass it to SCBO; "
                "only lr and momentum can differ between parameter groups"
            )
        if name in _OTHER_OPTIMIZERS:
            raise ValueError(f"SCBO has no {name}; remove it, or express it in the closure's loss")
    for name in ("lr", "momentum"):
        value = setting(group, name)
        if not isinstance(group[name], Tensor):  # a tensor's owner may change it in place
            group[name] = value


def setting(group: dict[str, Any], name: str) -> float:
    """A group's lr or momentum. A schedule that ends at 0 may miss it by a rounding error."""
    value = group[name]
    if isinstance(value, Tensor) and value.numel() == 1:
        value = value.item()
    if isinstance(value, float) and -_ROUNDING < value < 0:
        value = 0.0
    return _checks.number(name, value, at_most=0.999 if name == "momentum" else math.inf)
