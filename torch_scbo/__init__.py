"""Smoothing consensus-based optimization: a gradient-free optimizer for PyTorch."""

import importlib
from types import ModuleType

from ._blackbox.modules import BlackBox, BlackBoxLoss
from ._common.checks import SCBOWarning
from ._minimize import Result, minimize
from ._optimizer import SCBO
from ._smoothing.context import smoothing
from ._smoothing.schedulers import ExponentialMu, LambdaMu, PolynomialMu
from ._smoothing.sparsify import sparsify

__version__ = "0.2.0"

__all__ = [
    "SCBO",
    "BlackBox",
    "BlackBoxLoss",
    "ExponentialMu",
    "LambdaMu",
    "PolynomialMu",
    "Result",
    "SCBOWarning",
    "minimize",
    "smoothing",
    "sparsify",
]

# Pickles then name them as users do, so that private modules can move.
for _name in __all__:
    globals()[_name].__module__ = __name__


def __getattr__(name: str) -> ModuleType:
    """A public module is imported on first use, since TensorBoard is slow to load."""
    if name not in ("baselines", "functional", "problems", "tensorboard", "theory"):
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return importlib.import_module(f"{__name__}.{name}")
