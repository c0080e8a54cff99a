"""SCBO's options: their defaults and their checks."""

import math
import warnings
from dataclasses import dataclass
from typing import Any

from . import _checks
from ._dynamics.paper import NOISES

_DEFAULTS: dict[str, dict[str, float | None]] = {
    "sustained": {"lam": 300.0, "sigma": 100.0, "beta": None},
    "paper": {"lam": 1.0, "sigma": 1.0, "beta": 50.0},
}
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
    lam: float
    sigma: float
    beta: float | None
    dt: float
    noise: str
    init_spread: float | None

    @classmethod
    def checked(cls, method: str, num_particles: int, noise: str, **numbers: Any) -> "Options":
        _checks.choice("method", method, _DEFAULTS)
        _checks.choice("noise", noise, NOISES)
        if noise != "shared" and method != "paper":
            raise ValueError(f'noise={noise!r} needs method="paper"')
        for name, value in numbers.items():
            if value is None and name != "dt":
                numbers[name] = _DEFAULTS[method].get(name)
            else:
                numbers[name] = _checks.number(name, value, positive=name not in ("sigma", "beta"))
        count = _checks.integer("num_particles", num_particles, at_least=2)
        options = cls(method=method, num_particles=count, noise=noise, **numbers)
        if (concern := options._concern()) is not None:
            warnings.warn(f"SCBO: {concern}", stacklevel=3)
        return options

    def _concern(self) -> str | None:
        if self.method == "paper":
            if 2 * self.lam > self.sigma**2:
                return None
            return (
                f"2λ ≤ σ² (lam={self.lam:g}, sigma={self.sigma:g}), so the swarm need not reach "
                "consensus in mean square; raise lam or lower sigma"
            )
        # A coordinate's sign flips when σ √h w > 1, and the mean moves 1 − e^(−λh) of the way.
        if self.sigma * math.sqrt(self.dt) < 1 or self.lam * self.dt < 0.1:
            return (
                f"lam={self.lam:g}, sigma={self.sigma:g} and dt={self.dt:g} leave the drift or the "
                "noise too weak to renew the search directions; keep sigma * sqrt(dt) and lam * dt "
                'above 1, as the defaults do, or use method="paper"'
            )
        return None


def check_group(group: dict[str, Any], method: str) -> None:
    """Check a parameter group that has its defaults filled in."""
    for name in group:
        if name in _WHOLE_SWARM:
            raise ValueError(
                f"{name} holds for the whole swarm, so pass it to SCBO; "
                "only lr and momentum can differ between parameter groups"
            )
        if name in _OTHER_OPTIMIZERS:
            raise ValueError(f"SCBO has no {name}; remove it, or express it in the closure's loss")
    group["lr"] = _checks.number("lr", group["lr"])
    group["momentum"] = _checks.number("momentum", group["momentum"], at_most=0.999)
    if method == "paper" and group["lr"] != 1:
        raise ValueError('method="paper" has no lr; its step is set by lam, sigma and dt')
