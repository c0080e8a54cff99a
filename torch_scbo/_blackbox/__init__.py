"""`BlackBoxLoss` and its parts."""
