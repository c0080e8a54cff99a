"""A run of the optimizer: its steps, its checkpoints, and the trainers that drive it."""
