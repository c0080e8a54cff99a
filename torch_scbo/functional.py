"""Smoothed nonsmooth functions and losses.

Each takes the smoothing parameter `mu` and a `kernel`, the function φ(s, μ) that stands for |s|:

- `"softplus"`: μ ln(2 + e^(−s/μ) + e^(s/μ)), at most μ ln 4 above |s|;
- `"sqrt"`: √(s² + 4μ²), at most 2μ above |s|;
- the result of `density_kernel(ρ)`: ∫ |s − μu| ρ(u) du.

`mu=0` gives the exact function, and `mu > 0` a twice differentiable one. Inputs in half
precision are computed in float32. Losses take `mu`, `kernel` and `reduction` as keywords.
"""

from ._smoothing.functions import (
    density_kernel,
    mollify,
    smooth_abs,
    smooth_abs_pow,
    smooth_clamp,
    smooth_max,
    smooth_maximum,
    smooth_minimum,
    smooth_relu,
)
from ._smoothing.losses import hinge_loss, l1_loss, lp_loss, lp_penalty, quantile_loss

__all__ = [
    "density_kernel",
    "hinge_loss",
    "l1_loss",
    "lp_loss",
    "lp_penalty",
    "mollify",
    "quantile_loss",
    "smooth_abs",
    "smooth_abs_pow",
    "smooth_clamp",
    "smooth_max",
    "smooth_maximum",
    "smooth_minimum",
    "smooth_relu",
]

for _name in __all__:  # for pickles
    globals()[_name].__module__ = __name__
