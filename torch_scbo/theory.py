"""The paper's conditions and bounds, as functions. They cover `method="paper"` only."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from ._common import checks

__all__ = [
    "Constants",
    "ErrorBound",
    "Report",
    "annealing_is_slow_enough",
    "constants",
    "corollary",
    "error_bound",
    "gamma",
    "reaches_consensus",
    "report",
    "spread_decay",
]


@dataclass(frozen=True)
class Constants:
    """A smoothing function's bounds: |∂f̃/∂μ| ≤ κ μ^(−q) and ‖∇²f̃‖ ≤ η μ^(−q−1)."""

    kappa: float
    eta: float
    q: float = 0.0

    def __post_init__(self) -> None:
        checks.number("kappa", self.kappa, positive=True)
        checks.number("eta", self.eta, positive=True)
        if checks.number("q", self.q) >= 1:
            raise ValueError(f"q must be below 1, got {self.q}")

    def gap(self, mu: float) -> float:
        """The bound κ μ^(1−q) / (1 − q) on |f̃ − f|. The paper omits the divisor."""
        return self.kappa * mu ** (1 - self.q) / (1 - self.q)


def constants(kernel: str = "softplus", p: float = 1.0, terms: int = 1) -> Constants:
    """The paper's κ, η and q for a sum of `terms` smoothed |x|^p, with 0 < p ≤ 1."""
    checks.choice("kernel", kernel, ("softplus", "sqrt"))
    p = checks.number("p", p, positive=True, at_most=1)
    scale = checks.integer("terms", terms) * p
    if kernel == "softplus":
        ln4 = math.log(4)
        kappa, eta = ln4**p, 2 * ln4 ** (p - 1) + (1 - p) * ln4 ** (p - 2)
    else:
        kappa, eta = 2**p, 8 * (8 / (2 - p) + 4) ** ((p - 4) / 2) + 2 ** (p - 2)
    return Constants(scale * kappa, scale * eta, 1 - p)


def reaches_consensus(lam: float, sigma: float) -> bool:
    """Whether 2λ > σ², so that the swarm contracts in mean square."""
    return _rate(lam, sigma) > 0


def annealing_is_slow_enough(lam: float, sigma: float, alpha: float, q: float = 0.0) -> bool:
    """Whether (q + 1) α < 2λ − σ², so that the swarm contracts faster than f̃ sharpens."""
    return (q + 1) * checks.number("alpha", alpha) < _rate(lam, sigma)


def gamma(lam: float, sigma: float, alpha: float, mu: float, q: float = 0.0) -> float:
    """γ = ∫₀^∞ e^(−(2λ − σ²)t) μ(t)^(−q−1) dt for μ(t) = `mu` e^(−αt); infinite if it diverges."""
    if checks.number("mu", mu) == 0 or not annealing_is_slow_enough(lam, sigma, alpha, q):
        return math.inf
    return _exp(-(q + 1) * math.log(mu)) / (_rate(lam, sigma) - (q + 1) * alpha)


def spread_decay(lam: float, sigma: float, t: float, dt: float | None = None) -> float:
    """E‖xⁱ − xʲ‖² at time `t` over its first value: in continuous time, or in steps of `dt`."""
    rate = _rate(lam, sigma)
    if dt is not None:
        rate = 2 * lam - math.log1p(sigma**2 * checks.number("dt", dt, positive=True)) / dt
    return _exp(-rate * checks.number("t", t))


@dataclass(frozen=True)
class ErrorBound:
    """The error theorem for one set-up: if `holds`, ess inf f(x∞) ≤ f_min + `error`.

    Attributes:
        log_left, log_right: the logarithms of the condition's sides, both times e^(β f_min).
        error: E(β). It is only a bound where the condition holds.
        least_error: E(β) at ε = 1, below which no ε or μ₀ can bring it.
    """

    mu: float
    log_epsilon: float
    log_left: float
    log_right: float
    error: float
    least_error: float

    @property
    def holds(self) -> bool:
        return self.log_left >= self.log_right

    def __str__(self) -> str:
        verdict = "holds" if self.holds else "cannot be met, so E(β) bounds nothing"
        return (
            f"μ₀ = {self.mu:.3g}, ε = {_exp(self.log_epsilon):.6g}, E(β) = {self.error:.3g}; "
            f"ln left = {self.log_left:.3g}, ln right = {self.log_right:.3g}: {verdict}"
        )


def error_bound(
    fun: Callable[[Tensor], Tensor],
    swarms: Tensor,
    constants: Constants,
    *,
    beta: float,
    lam: float,
    sigma: float,
    alpha: float,
    mu: float,
    epsilon: float | None = None,
    f_min: float = 0.0,
) -> ErrorBound:
    """Estimate the error theorem's condition and E(β) by Monte Carlo, in log space.

    Args:
        fun: the exact objective, from `(..., d)` to `(...)`.
        swarms: independent first swarms, shaped `(draws, N, d)`.
        epsilon: by default the largest that the condition allows, which gives the best bound.
    """
    theorem = _Theorem(fun, swarms, constants, beta, lam, sigma, alpha, f_min)
    if epsilon is None:
        return theorem.at(mu, theorem.largest_log_epsilon(mu))
    return theorem.at(mu, math.log(checks.number("epsilon", epsilon, positive=True, at_most=1)))


def corollary(
    fun: Callable[[Tensor], Tensor],
    swarms: Tensor,
    constants: Constants,
    *,
    delta: float,
    beta: float,
    lam: float,
    sigma: float,
    alpha: float,
    f_min: float = 0.0,
) -> ErrorBound:
    """Choose μ₀, and the corollary's ε for it, so that E(β) ≤ `delta`.

    Returns the choice that comes closest to the condition, or clears it by most.
    Its `holds` is false when no μ₀ will do. The arguments are those of `error_bound`.
    """
    theorem = _Theorem(fun, swarms, constants, beta, lam, sigma, alpha, f_min)
    slack = beta * checks.number("delta", delta, positive=True)
    power = 1 - constants.q
    choices = []
    for log_gap in torch.linspace(-40, 3, 861).tolist():  # ln(β · gap); above 0 nothing holds
        mu = _exp((log_gap + math.log(power / (beta * constants.kappa))) / power)
        gap = math.exp(log_gap)
        choices.append(theorem.at(mu, -gap - _log_add(0.0, log_gap + gap + slack)))
    return max(choices, key=lambda bound: bound.log_left - min(bound.log_right, 1e6))


@dataclass(frozen=True)
class Report:
    """Every check of one set-up. Print it."""

    constants: Constants
    rate: float
    reaches_consensus: bool
    annealing_is_slow_enough: bool
    gamma: float
    bound: ErrorBound
    delta: float
    corollary: ErrorBound

    def __str__(self) -> str:
        answer, c = {True: "yes", False: "no"}, self.constants
        lines = {
            "smoothing": f"κ = {c.kappa:.3g}, η = {c.eta:.3g}, q = {c.q:.3g}",
            "2λ > σ²": answer[self.reaches_consensus],
            "mean square gap": f"changes as exp({-self.rate:.3g} t)",
            "(q + 1)α < 2λ − σ²": answer[self.annealing_is_slow_enough],
            "γ": f"{self.gamma:.3g}",
            "error theorem": str(self.bound),
            "least E(β)": f"{self.bound.least_error:.3g}",
            f"corollary, δ = {self.delta:g}": str(self.corollary),
        }
        return "\n".join(f"{name:<22}{text}" for name, text in lines.items())


def report(
    fun: Callable[[Tensor], Tensor],
    swarms: Tensor,
    constants: Constants,
    *,
    beta: float,
    lam: float,
    sigma: float,
    alpha: float,
    mu: float,
    delta: float = 0.01,
    f_min: float = 0.0,
) -> Report:
    """Gather every check. The arguments are those of `error_bound` and `corollary`."""
    shared = {"beta": beta, "lam": lam, "sigma": sigma, "alpha": alpha, "f_min": f_min}
    return Report(
        constants,
        _rate(lam, sigma),
        reaches_consensus(lam, sigma),
        annealing_is_slow_enough(lam, sigma, alpha, constants.q),
        gamma(lam, sigma, alpha, mu, constants.q),
        error_bound(fun, swarms, constants, mu=mu, **shared),
        delta,
        corollary(fun, swarms, constants, delta=delta, **shared),
    )


class _Theorem:
    """The condition (e^(−βg) − ε) E[e^(−β(f − f_min))] ≥ β e^(βg) (g + γ (2λ + σ²) η D).

    Here g is `Constants.gap` at μ₀, and D = Σ_l E[max_i (xⁱ_l − x̄_l)²] over first swarms.
    """

    def __init__(
        self,
        fun: Callable[[Tensor], Tensor],
        swarms: Tensor,
        constants: Constants,
        beta: float,
        lam: float,
        sigma: float,
        alpha: float,
        f_min: float,
    ) -> None:
        if swarms.ndim != 3:
            raise ValueError(f"swarms must be shaped (draws, N, d), got {tuple(swarms.shape)}")
        swarms = swarms.double()
        excess = fun(swarms) - f_min
        if excess.shape != swarms.shape[:2] or not excess.min() >= -1e-9:
            raise ValueError("fun must give one value a particle, none of them NaN or below f_min")
        self.beta = checks.number("beta", beta, positive=True)
        self.constants, self.lam, self.sigma, self.alpha = constants, lam, sigma, alpha
        self.log_mass = (-beta * excess).flatten().logsumexp(0).item() - math.log(excess.numel())
        offsets = swarms - swarms.mean(1, keepdim=True)
        self.dispersion = offsets.square().amax(1).sum(-1).mean().item()

    def log_right(self, mu: float) -> float:
        c = self.constants
        integral = gamma(self.lam, self.sigma, self.alpha, mu, c.q)
        if integral == math.inf:
            return math.inf
        curvature = integral * (2 * self.lam + self.sigma**2) * c.eta * self.dispersion
        return self.beta * c.gap(mu) + math.log(self.beta * (c.gap(mu) + curvature))

    def largest_log_epsilon(self, mu: float) -> float:
        room = self.log_right(mu) - self.log_mass + 1e-9  # rounding must not tip the condition
        return _log_subtract(-self.beta * self.constants.gap(mu), room)

    def at(self, mu: float, log_epsilon: float) -> ErrorBound:
        log_left = _log_subtract(-self.beta * self.constants.gap(mu), log_epsilon) + self.log_mass
        least = -self.log_mass / self.beta
        error = least - log_epsilon / self.beta
        return ErrorBound(mu, log_epsilon, log_left, self.log_right(mu), error, least)


def _rate(lam: float, sigma: float) -> float:
    return 2 * checks.number("lam", lam, positive=True) - checks.number("sigma", sigma) ** 2


def _exp(x: float) -> float:
    return math.exp(x) if x < 709 else math.inf


def _log_add(a: float, b: float) -> float:
    return max(a, b) + math.log1p(math.exp(-abs(a - b)))


def _log_subtract(a: float, b: float) -> float:
    return a + math.log(-math.expm1(b - a)) if b < a else -math.inf
