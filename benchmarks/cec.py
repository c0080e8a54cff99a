"""Five problems of the CEC 2006 suite (Liang et al.), each with constraints g(x) ≤ 0."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np


class Problem(NamedTuple):
    fun: Callable[[np.ndarray], float]
    constraints: Callable[[np.ndarray], list[float]]
    bounds: list[tuple[float, float]]
    optimum: float


def _g01(x: np.ndarray) -> list[float]:
    a, b, c, d, e, f, g, h, i, j, k, m, _ = x
    return [
        *(2 * a + 2 * b + j + k - 10, 2 * a + 2 * c + j + m - 10, 2 * b + 2 * c + k + m - 10),
        *(j - 8 * a, k - 8 * b, m - 8 * c),
        *(j - 2 * d - e, k - 2 * f - g, m - 2 * h - i),
    ]


def _g04(x: np.ndarray) -> list[float]:
    a, b, c, d, e = x
    u = 85.334407 + 0.0056858 * b * e + 0.0006262 * a * d - 0.0022053 * c * e
    v = 80.51249 + 0.0071317 * b * e + 0.0029955 * a * b + 0.0021813 * c**2
    w = 9.300961 + 0.0047026 * c * e + 0.0012547 * a * c + 0.0019085 * c * d
    return [u - 92, -u, v - 110, 90 - v, w - 25, 20 - w]


def _f07(x: np.ndarray) -> float:
    squares = [1, 4, 1, 2, 5, 7, 2, 1] @ (x[2:] - [10, 5, 3, 1, 0, 11, 10, 7]) ** 2
    return x[0] ** 2 + x[1] ** 2 + x[0] * x[1] - 14 * x[0] - 16 * x[1] + squares + 45


def _g07(x: np.ndarray) -> list[float]:
    a, b, c, d, e, f, g, h, i, j = x
    return [
        4 * a + 5 * b - 3 * g + 9 * h - 105,
        10 * a - 8 * b - 17 * g + 2 * h,
        -8 * a + 2 * b + 5 * i - 2 * j - 12,
        3 * (a - 2) ** 2 + 4 * (b - 3) ** 2 + 2 * c**2 - 7 * d - 120,
        5 * a**2 + 8 * b + (c - 6) ** 2 - 2 * d - 40,
        a**2 + 2 * (b - 2) ** 2 - 2 * a * b + 14 * e - 6 * f,
        0.5 * (a - 8) ** 2 + 2 * (b - 4) ** 2 + 3 * e**2 - f - 30,
        -3 * a + 6 * b + 12 * (i - 8) ** 2 - 7 * j,
    ]


def _g10(x: np.ndarray) -> list[float]:
    a, b, c, d, e, f, g, h = x
    return [
        *(0.0025 * (d + f) - 1, 0.0025 * (e + g - d) - 1, 0.01 * (h - e) - 1),
        -a * f + 833.33252 * d + 100 * a - 83333.333,
        -b * g + 1250 * e + b * d - 1250 * d,
        -c * h + 1250000 + c * e - 2500 * e,
    ]


PROBLEMS = {
    "g01": Problem(
        lambda x: 5 * (x[:4] - x[:4] ** 2).sum() - x[4:].sum(),
        _g01,
        [(0, 1)] * 9 + [(0, 100)] * 3 + [(0, 1)],
        -15,
    ),
    "g04": Problem(
        lambda x: 5.3578547 * x[2] ** 2 + 0.8356891 * x[0] * x[4] + 37.293239 * x[0] - 40792.141,
        _g04,
        [(78, 102), (33, 45)] + [(27, 45)] * 3,
        -30665.539,
    ),
    "g06": Problem(
        lambda x: (x[0] - 10) ** 3 + (x[1] - 20) ** 3,
        lambda x: [
            100 - (x[0] - 5) ** 2 - (x[1] - 5) ** 2,
            (x[0] - 6) ** 2 + (x[1] - 5) ** 2 - 82.81,
        ],
        [(13, 100), (0, 100)],
        -6961.814,
    ),
    "g07": Problem(_f07, _g07, [(-10, 10)] * 10, 24.3062),
    "g10": Problem(
        lambda x: x[:3].sum(),
        _g10,
        [(100, 10000)] + [(1000, 10000)] * 2 + [(10, 1000)] * 5,
        7049.248,
    ),
}
