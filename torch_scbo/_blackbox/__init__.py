"""`BlackBox`, `BlackBoxLoss` and the estimator that they share."""
