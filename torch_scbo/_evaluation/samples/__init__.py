"""Closures with one loss a sample: where their layers are, and particles that shift outputs."""
