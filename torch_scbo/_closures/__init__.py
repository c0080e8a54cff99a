"""Evaluation: the loss of every particle. It knows closures, and nothing of dynamics."""
