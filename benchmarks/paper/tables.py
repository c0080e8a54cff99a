"""The second example's tables, and the search for why the published rates are higher."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

from scipy.stats import binomtest

from torch_scbo.problems import f1, f2, f3, f4, f5

from ..report import table
from . import published
from .runs import Cell, Setup, cell, f_max

PROBLEMS = (f1, f2, f3, f4, f5)
Columns = dict[str, Setup]

BY_COUNT = {f"N = {n}": Setup(count=n) for n in published.COUNTS}
BY_BETA = {f"β = {beta}": Setup(beta=beta) for beta in published.BETAS}
_GENTLE = Setup(count=90, beta=40, sigma=0.5, kernel="sqrt", mu=0.05)


def _with_and_without_smoothing(columns: Columns) -> Columns:
    plain = {f"CBO, {name}": replace(setup, mu=0) for name, setup in columns.items()}
    return plain | {f"SCBO, {name}": setup for name, setup in columns.items()}


COMPARED_BY_COUNT = _with_and_without_smoothing(
    {f"N = {n}": replace(_GENTLE, count=n) for n in published.COMPARED_COUNTS}
)
COMPARED_BY_BETA = _with_and_without_smoothing(
    {f"β = {beta}": replace(_GENTLE, beta=beta) for beta in published.COMPARED_BETAS}
)
SHIFTED = _with_and_without_smoothing(
    {
        "σ = 1, N = 80": Setup(count=80, shifted=True),
        "σ = 0.5, N = 100": replace(_GENTLE, count=100, shifted=True),
        "σ = 0.5, N = 200": replace(_GENTLE, count=200, shifted=True),
    }
)
SUSPECTS = {
    "as printed": Setup(count=80),
    "stop at t = 3": Setup(count=80, steps=300),
    "stop at t = 24": Setup(count=80, steps=2400),
    "μ₀ = 0.01": Setup(count=80, mu=0.01),
    "μ₀ = 0": Setup(count=80, mu=0),
    "σ = 0.5": Setup(count=80, sigma=0.5),
    "independent noise": Setup(count=80, noise="independent"),
    "isotropic noise": Setup(count=80, noise="isotropic"),
}


def every_setup() -> Iterator[Setup]:
    for columns in (BY_COUNT, BY_BETA, COMPARED_BY_COUNT, COMPARED_BY_BETA, SHIFTED, SUSPECTS):
        yield from columns.values()


def interval(result: Cell) -> tuple[float, float, float]:
    """The success rate and its 95% Wilson interval, in percent."""
    test = binomtest(int(result.successes.sum()), len(result.successes))
    low, high = test.proportion_ci(method="wilson")
    return 100 * test.statistic, 100 * low, 100 * high


def _rate(result: Cell) -> str:
    return "{:.0f} [{:.0f}, {:.0f}]".format(*interval(result))


def rates(columns: Columns, runs: int, paper: Sequence[Sequence[int]] | None = None) -> str:
    rows = []
    for i, problem in enumerate(PROBLEMS):
        cells = [cell(problem, setup, runs) for setup in columns.values()]
        rows.append([f"**{problem.name}** success, %", *map(_rate, cells)])
        if paper is not None:
            rows.append(["published", *paper[i]])
            rows.append(["mean f(x∞)", *(f"{c.values.mean():.1e}" for c in cells)])
            rows.append(["mean ‖x∞ − x*‖²", *(f"{c.errors.mean():.1e}" for c in cells)])
    return table(["", *columns], rows)


def suspects(runs: int) -> str:
    rows: list[list[object]] = [["published", *(row[2] for row in published.RATES_BY_COUNT)]]
    for name, setup in SUSPECTS.items():
        rows.append([name, *(_rate(cell(problem, setup, runs)) for problem in PROBLEMS)])
    needed = []
    for problem, paper in zip(PROBLEMS, published.RATES_BY_COUNT, strict=True):
        value = cell(problem, SUSPECTS["as printed"], runs).values.quantile(paper[2] / 100)
        needed.append(f"{value / 0.005 / f_max(problem):.1f}×")
    rows.append(["f_max that would give the published rate", *needed])
    return table(["N = 80", *(problem.name for problem in PROBLEMS)], rows)
