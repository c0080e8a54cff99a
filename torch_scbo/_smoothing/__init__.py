"""Smoothing: it knows neither swarms nor closures."""
