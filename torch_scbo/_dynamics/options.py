"""SCBO's options, and the checks that hold under every method."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from .._common import checks

_ROUNDING = 1e-6
_NOISES = ("shared", "independent", "isotropic")
_WHOLE_SWARM = {
    *("num_particles", "method", "lam", "sigma", "beta", "dt", "mu", "noise", "init"),
    *("init_spread", "bounds", "seed", "vectorize", "chunk_size", "process_group", "shard"),
    "catch",
}
_OTHER_OPTIMIZERS = {"betas", "eps", "nesterov", "dampening"}
_NUMBERS = ("lr", "momentum", "weight_decay")
ADDED_SETTINGS = {"weight_decay": 0.0, "maximize": False}  # format 1's groups lack them
SMALL_LR = 0.05
SMALL_LR_ADVICE = (
    "SCBO's lr multiplies a step that adapts by itself, so its natural value is 1, and at {:g} it "
    "would learn next to nothing; leave lr out, or pass lr=1"
)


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
        checks.choice("noise", noise, _NOISES)
        for name, value in numbers.items():
            if value is None and name != "dt":
                numbers[name] = defaults.get(name)
            else:
                numbers[name] = checks.number(name, value, positive=name not in ("sigma", "beta"))
        if isinstance(num_particles, float) and 0 < num_particles < 1:
            advice = SMALL_LR_ADVICE.format(num_particles)
            raise TypeError(
                f"the second argument is num_particles, and must be an integer. {advice}"
            )
        count = checks.integer("num_particles", num_particles, at_least=2)
        return cls(method=method, num_particles=count, noise=noise, **numbers)


def check_group(group: dict[str, Any]) -> None:
    """Check a parameter group that has its defaults filled in."""
    for name in group:
        if name in _WHOLE_SWARM:
            raise ValueError(
                f"{name} holds for the whole swarm, so pass it to SCBO; "
                "only lr, momentum and weight_decay can differ between parameter groups"
            )
        if name in _OTHER_OPTIMIZERS:
            raise ValueError(f"SCBO has no {name}; remove it, or express it in the closure's loss")
    checks.choice("maximize", group["maximize"], (False, True))
    for name in _NUMBERS:
        value = setting(group, name)
        if not isinstance(group[name], Tensor):  # a tensor's owner may change it in place
            group[name] = value


def maximizes(groups: Sequence[dict[str, Any]]) -> bool:
    if len({group["maximize"] for group in groups}) > 1:
        raise ValueError(
            "all groups share one loss, so maximize must be the same in each; "
            "for a game, give each player an optimizer"
        )
    return bool(groups[0]["maximize"])


def setting(group: dict[str, Any], name: str) -> float:
    """One of a group's numbers. A schedule that ends at 0 may miss it by a rounding error."""
    value, most = group[name], 0.999 if name == "momentum" else math.inf
    if type(value) is float and 0 <= value < most:  # every step asks
        return value
    if isinstance(value, Tensor) and value.numel() == 1:
        value = value.item()
    if isinstance(value, float) and -_ROUNDING < value < 0:
        value = 0.0
    return checks.number(name, value, at_most=most)
