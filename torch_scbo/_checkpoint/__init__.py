"""Checkpoints: `saving` for a run, the `codec` for its state, and `migrations` for old ones."""
