"""Smoothing consensus-based optimization: a gradient-free optimizer for PyTorch."""

from ._blackbox.layer import BlackBox
from ._blackbox.loss import BlackBoxLoss
from ._minimize import minimize
from ._optimizer import SCBO
from ._smoothing.context import smoothing
from ._smoothing.schedulers import ExponentialMu, LambdaMu, PolynomialMu
from ._smoothing.sparsify import sparsify

__version__ = "0.1.0"

__all__ = [
    "SCBO",
    "BlackBox",
    "BlackBoxLoss",
    "ExponentialMu",
    "LambdaMu",
    "PolynomialMu",
    "minimize",
    "smoothing",
    "sparsify",
]
