"""`BlackBox` and `BlackBoxLoss` beside what people write in their place."""
