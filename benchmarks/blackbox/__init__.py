"""`BlackBoxLoss` beside the losses that people use in its place."""
