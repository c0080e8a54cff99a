"""The default method: the paper's step, with a spread that is restored instead of lost."""

from .pairs import Pairs

__all__ = ["Pairs"]  # pickles of format 1 look for it here
